"""The slacks and multipliers of the interior-point method, for bounds and for the kinks of `|x|`.

On the central path, every slack times its multiplier equals the barrier's weight.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..batch import Batched
from ..penalties import Polyhedral


@dataclass(frozen=True, eq=False)
class Barrier(Batched, ABC):
    """Inequalities on the variable of one `block`. The tensors are `(problems, kinds, n)`.

    `exists` is 1 where the inequality does. Elsewhere its slack and its multiplier stay 1.
    `share` is its part of the barrier's weight, which is small where the variable must be.
    """

    block: int
    slack: Tensor
    multiplier: Tensor
    exists: Tensor
    share: Tensor | float = field(default=1.0, kw_only=True)

    @abstractmethod
    def subgradient(self) -> Tensor:
        """That of the penalty, which the multipliers stand for."""

    @abstractmethod
    def curvature(self) -> Tensor:
        """The derivative of `subgradient` in `x`, once the slacks are eliminated."""

    @abstractmethod
    def offset(self, x: Tensor, wanted: Tensor) -> Tensor:
        """The change of `subgradient` that changes the products by `wanted` while `x` stays."""

    @abstractmethod
    def motion(self, x: Tensor, dx: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the slacks and the multipliers that go with `dx`."""

    @abstractmethod
    def rounded(self, x: Tensor, active: Tensor) -> Tensor:
        """`x`, put where the `active` slacks are zero."""

    def products(self) -> Tensor:
        """Each slack times its multiplier, over its share, or zero where there is none."""
        return self.slack * self.multiplier * self.exists / self.share

    def moved(self, t: Tensor, d_slack: Tensor, d_multiplier: Tensor) -> "Barrier":
        """After a step of length `t`."""
        return self.replace(
            slack=torch.addcmul(self.slack, t[:, None], d_slack),
            multiplier=torch.addcmul(self.multiplier, t[:, None], d_multiplier),
        )


@dataclass(frozen=True, eq=False)
class Bounds(Barrier):
    """The slacks are `x - lower` and `upper - x`. `sign` is their derivative in `x`, or zero."""

    sign: Tensor
    sides: list[Tensor]

    @staticmethod
    def centred(block: int, g: Polyhedral, x: Tensor, margin: Tensor, level: Tensor) -> "Bounds":
        """At an `x` that is `margin` inside, or pinned if that is zero, with products of
        `level`."""
        sides = [
            (bound, sign) for bound, sign in ((g.lower, 1), (g.upper, -1)) if bound is not None
        ]
        slack = torch.stack([(sign * (x - bound)).maximum(margin) for bound, sign in sides], 1)
        signs = torch.stack([sign * ((margin > 0) & bound.isfinite()) for bound, sign in sides], 1)
        exists, signs = signs != 0, signs.to(x.dtype)
        slack, multiplier = (torch.where(exists, v, 1) for v in (slack, level[:, None] / slack))
        return Bounds(block, slack, multiplier, signs.abs(), signs, [bound for bound, _ in sides])

    def subgradient(self) -> Tensor:
        return -(self.sign * self.multiplier).sum(1)

    def curvature(self) -> Tensor:
        return (self.exists * self.multiplier / self.slack).sum(1)

    def offset(self, x: Tensor, wanted: Tensor) -> Tensor:
        return -(self.sign * wanted / self.slack).sum(1)

    def motion(self, x: Tensor, dx: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        d_slack = self.sign * dx[:, None]
        return d_slack, self.exists * (wanted - self.multiplier * d_slack) / self.slack

    def rounded(self, x: Tensor, active: Tensor) -> Tensor:
        for bound, mask in zip(self.sides, active.unbind(1), strict=True):
            x = torch.where(mask, bound, x)
        return x

    def confined(self, share: Tensor) -> "Bounds":
        """With that `share` of the weight, for each coordinate."""
        multiplier = torch.where(self.exists > 0, self.multiplier * share[:, None], 1)
        return self.replace(multiplier=multiplier, share=share[:, None])

    def widened(self, room: Tensor) -> "Bounds":
        """With each bound further out by so much."""
        return self.replace(slack=self.slack + self.exists * room[:, None])


@dataclass(frozen=True, eq=False)
class Kinks(Barrier):
    """The slacks split `x = plus - minus`. Their multipliers are `mu` less and plus the
    subgradient, which is kept apart as `slope`, since it may be far smaller than they are."""

    slope: Tensor

    @staticmethod
    def centred(block: int, g: Polyhedral, x: Tensor, margin: Tensor, level: Tensor) -> "Kinks":
        """At any `x`, which is pinned where the `margin` is zero, with products of `level`."""
        kinked = (margin > 0) & (g.mu > 0)
        mu = torch.where(kinked, g.mu, 1)
        width = level / mu
        radius = torch.hypot(width, x)
        lesser = width * (1 + width / (radius + x.abs())) / 2
        slack = torch.stack([lesser + x.clamp(min=0), lesser - x.clamp(max=0)], 1)
        exists = torch.stack([kinked, kinked], 1)
        slack, multiplier = (torch.where(exists, v, 1) for v in (slack, level[:, None] / slack))
        return Kinks(
            block, slack, multiplier, exists.to(x.dtype), kinked * mu * x / (width + radius)
        )

    def rounded(self, x: Tensor, active: Tensor) -> Tensor:
        return x.masked_fill(active.all(1), 0)

    def subgradient(self) -> Tensor:
        return self.slope

    def curvature(self) -> Tensor:
        return self.exists[:, 0] / (self.slack / self.multiplier).sum(1)

    def offset(self, x: Tensor, wanted: Tensor) -> Tensor:
        plus, minus = torch.addcdiv(self.slack, wanted, self.multiplier).unbind(1)
        return (x - plus + minus) * self.curvature()

    def motion(self, x: Tensor, dx: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        d_slope = torch.addcmul(self.offset(x, wanted), self.curvature(), dx)
        d_multiplier = torch.stack([-d_slope, d_slope], 1)
        return self.exists * (wanted - self.slack * d_multiplier) / self.multiplier, d_multiplier

    def moved(self, t: Tensor, d_slack: Tensor, d_multiplier: Tensor) -> Barrier:
        moved = super().moved(t, d_slack, d_multiplier)
        return moved.replace(slope=torch.addcmul(self.slope, t, d_multiplier[:, 1]))
