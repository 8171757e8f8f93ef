"""The inequalities of the interior-point method: their protocol, bounds, and the kinks of `|x|`.

Each has a slack `s` and a multiplier `m`. On the central path of the weight `w`, `m = w centre(s)`.
A step solves the linear equation `dm + H ds = aim`, where the scaling `H` maps `s` to `m`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..batch import Batched
from ..penalties import Polyhedral

P = TypeVar("P", bound="Pairs")


class Motion(NamedTuple):
    """The changes of a barrier's slacks and multipliers."""

    slack: Tensor
    multiplier: Tensor

    def plus(self, other: "Motion | Pairs", factor: Tensor) -> "Motion":
        """This one, and each problem's `factor` times the `other`."""
        return Motion(
            torch.addcmul(self.slack, factor[:, None], other.slack),
            torch.addcmul(self.multiplier, factor[:, None], other.multiplier),
        )


@dataclass(frozen=True, eq=False)
class Pairs(Batched):
    """Slacks and multipliers, with three dimensions. Here they are numbers that stay positive.

    Attributes:
        share: Each pair's part of the barrier's weight, which is small where a value must be. It
            is zero, and so is the multiplier, where a problem has no such pair.
        degree: Each problem's `s'm` on the central path of the weight 1.
    """

    slack: Tensor
    multiplier: Tensor
    share: Tensor
    degree: Tensor

    def centre(self) -> Tensor:
        """Minus the gradient of the barrier function."""
        return self.share / self.slack

    def correction(self, affine: Motion) -> Tensor:
        """What the linear equation misses of the multipliers' change in that motion."""
        return affine.slack * affine.multiplier / self.slack

    def approach(self, motion: Motion) -> Tensor:
        """The inverse of the step that reaches the boundary. It is not positive if none does."""
        rates = torch.fmin(motion.slack / self.slack, motion.multiplier / self.multiplier)
        return -rates.flatten(1).amin(1, keepdim=True)

    def moved(self: P, t: Tensor, motion: Motion) -> P:
        """After a step of length `t`."""
        return self.replace(**Motion(self.slack, self.multiplier).plus(motion, t)._asdict())


class Barrier(Pairs, ABC):
    """The pairs of inequalities on the `values`, which are `x` and then any `z`."""

    @abstractmethod
    def subgradient(self) -> Tensor:
        """That of the penalty, which the multipliers stand for."""

    @abstractmethod
    def curvature(self) -> Tensor:
        """The derivative of `subgradient` in the values, once the slacks are eliminated."""

    @abstractmethod
    def offset(self, aim: Tensor) -> Tensor:
        """The change of `subgradient` that meets the `aim` while the values stay."""

    @abstractmethod
    def motion(self, d: Tensor, aim: Tensor, d_subgradient: Any) -> Motion:
        """That which meets the `aim` while the values change by `d`. Curved barriers are also told
        how the subgradient in `z` changes: their curvature would magnify the rounding of `d`."""

    @abstractmethod
    def rounded(self, values: Tensor, affine: Motion) -> Tensor:
        """The `values`, put on the boundary wherever the predictor is heading for it."""

    @abstractmethod
    def anchored(self, values: Tensor) -> Tensor:
        """The `values` as small slacks tell them. Else the rounding of a distant start would stay
        between the two, and move the boundary."""

    def following(self, values: Tensor) -> "Barrier":
        """With the slacks as the `values` tell them, where large ones have lost their digits."""
        return self


@dataclass(frozen=True, eq=False)
class Linear(Barrier):
    """Two linear inequalities on each value: the tensors are `(problems, 2, values)`. The slack of
    one that is absent stays 1. A slack under `small` has more digits than its value."""

    small: Tensor

    def _vanishing(self, affine: Motion) -> Tensor:
        """Tapia's indicators, which do not depend on any scale: the predictor takes the slack of an
        active inequality to zero, and the multiplier of any other."""
        return affine.slack < self.slack / -2


@dataclass(frozen=True, eq=False)
class Bounds(Linear):
    """The slacks are `v - lower` and `upper - v`. `sign` is their derivative in `v`, or zero."""

    sign: Tensor
    sides: Tensor

    @staticmethod
    def centred(g: Polyhedral, v: Tensor, margin: Tensor, level: Tensor, share: Tensor) -> "Bounds":
        """For the weight `level`, at a `v` that is `margin` inside, or pinned if that is zero."""
        sides = torch.stack(torch.broadcast_tensors(g.lower, g.upper), 1)
        exists = ((margin > 0)[:, None] & sides.isfinite()).to(v.dtype)
        sign = torch.stack([exists[:, 0], -exists[:, 1]], 1)
        slack = torch.where(exists > 0, (sign * (v[:, None] - sides)).maximum(margin[:, None]), 1)
        share = exists * share[:, None]
        multiplier, small = level[:, None] * share / slack, exists * margin[:, None]
        return Bounds(slack, multiplier, share, total(share), small, sign, sides)

    def subgradient(self) -> Tensor:
        return -(self.sign * self.multiplier).sum(1)

    def curvature(self) -> Tensor:
        return (self.multiplier / self.slack).sum(1)

    def offset(self, aim: Tensor) -> Tensor:
        return -(self.sign * aim).sum(1)

    def motion(self, d: Tensor, aim: Tensor, d_subgradient: Any) -> Motion:
        d_slack = self.sign * d[:, None]
        return Motion(d_slack, aim.addcmul(self.multiplier, d_slack / self.slack, value=-1))

    def rounded(self, values: Tensor, affine: Motion) -> Tensor:
        return _either(self._vanishing(affine), self.sides, values)

    def anchored(self, values: Tensor) -> Tensor:
        return _either(self.slack < self.small, self.sides.addcmul(self.sign, self.slack), values)


@dataclass(frozen=True, eq=False)
class Kinks(Linear):
    """The slacks split `v = plus - minus`. Their multipliers are `mu` less and plus the
    subgradient."""

    @staticmethod
    def centred(g: Polyhedral, v: Tensor, margin: Tensor, level: Tensor) -> "Kinks":
        """For the weight `level`, at any `v`, which is pinned where the `margin` is zero."""
        kinked = (margin > 0) & (g.mu > 0)
        width = level / torch.where(kinked, g.mu, 1)
        lesser = width * (1 + width / (torch.hypot(width, v) + v.abs())) / 2
        slack = torch.stack([lesser + v.clamp(min=0), lesser - v.clamp(max=0)], 1)
        exists = torch.stack([kinked, kinked], 1).to(v.dtype)
        slack = torch.where(exists > 0, slack, 1)
        multiplier, small = level[:, None] * exists / slack, exists * margin[:, None]
        return Kinks(slack, multiplier, exists, total(exists), small)

    def subgradient(self) -> Tensor:
        return self.multiplier.diff(dim=1)[:, 0] / 2

    def curvature(self) -> Tensor:
        return self.share[:, 0] / self._softness().sum(1)

    def offset(self, aim: Tensor) -> Tensor:
        return (aim * self._softness()).diff(dim=1)[:, 0] * self.curvature()

    def motion(self, d: Tensor, aim: Tensor, d_subgradient: Any) -> Motion:
        d_slope = torch.addcmul(self.offset(aim), self.curvature(), d)
        d_multiplier = torch.stack([-d_slope, d_slope], 1)
        return Motion((aim - d_multiplier) * self._softness(), d_multiplier)

    def rounded(self, values: Tensor, affine: Motion) -> Tensor:
        return values.masked_fill(self._vanishing(affine).all(1), 0)

    def anchored(self, values: Tensor) -> Tensor:
        return torch.where((self.slack < self.small).all(1), -self.slack.diff(dim=1)[:, 0], values)

    def following(self, values: Tensor) -> "Kinks":
        parts = torch.stack([values, -values], 1).relu_() * self.share
        return self.replace(slack=self.slack.amin(1, keepdim=True) + parts)

    def _softness(self) -> Tensor:
        """The inverse of the scaling, and 1 where there is no kink."""
        return (self.slack / self.multiplier).nan_to_num_(posinf=1.0)


def _either(masks: Tensor, choices: Tensor, otherwise: Tensor) -> Tensor:
    """The first or the second of the `choices`, where its mask holds."""
    second = torch.where(masks[:, 1], choices[:, 1], otherwise)
    return torch.where(masks[:, 0], choices[:, 0], second)


def total(values: Tensor) -> Tensor:
    """Each problem's sum, as `(problems, 1)`."""
    return values.flatten(1).sum(1, keepdim=True)
