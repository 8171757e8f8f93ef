"""The slacks and multipliers of the interior-point method, for bounds and for the kinks of `|x|`.

A bound has the slack `x - lower` or `upper - x`. A kink splits `x = plus - minus`, with the
multipliers `mu - y` and `mu + y` for the subgradient `y`. On the central path, every slack times
its multiplier equals the barrier's weight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, inf_norm
from ..problem import Problem
from ..tolerances import INTERIOR_CAUTION, precision


@dataclass(frozen=True, eq=False)
class Slacks(Batched):
    """Slacks `s` and multipliers `z`, `(problems, kinds, n)`: plus and minus first, then bounds.

    Attributes:
        on: 1 where the constraint exists. Elsewhere `s` and `z` stay 1.
        sign: The derivative of each bound's slack in `x`, 0 where it does not exist.
        y: The kinks' subgradient, or `None` if there are none.
    """

    s: Tensor
    z: Tensor
    on: Tensor
    sign: Tensor | None
    y: Tensor | None

    def force(self) -> Tensor:
        """The subgradient of the penalty that the multipliers stand for."""
        if self.sign is None:
            return torch.zeros_like(self.s[:, 0]) if self.y is None else self.y
        walls = -(self.sign * self._bounds(self.z)).sum(1)
        return walls if self.y is None else walls + self.y

    def curvature(self) -> Tensor:
        """The derivative of `force` in `x`, once the slacks and multipliers are eliminated."""
        if self.sign is None:
            return self._kink_curvature()
        walls = self._bounds(self.on * self.z / self.s).sum(1)
        return walls if self.y is None else walls + self._kink_curvature()

    def offset(self, x: Tensor, wanted: Tensor) -> Tensor:
        """The change of `force` that changes `s z` by `wanted` while `x` stays."""
        if self.sign is None:
            return self._kink_change(x, wanted)
        walls = -(self.sign * self._bounds(wanted / self.s)).sum(1)
        return walls if self.y is None else walls + self._kink_change(x, wanted)

    def motion(self, x: Tensor, dx: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of `s` and `z` that go with `dx`."""
        ds, dz = [], []
        if self.y is not None:
            dy = self._kink_change(x, wanted).addcmul_(self._kink_curvature(), dx)
            dz.append(torch.stack([-dy, dy], dim=1))
            ds.append(torch.addcmul(wanted[:, :2], self.s[:, :2], dz[0], value=-1) / self.z[:, :2])
        if self.sign is not None:
            s, z, goal = map(self._bounds, (self.s, self.z, wanted))
            ds.append(self.sign * dx[:, None])
            dz.append(torch.addcmul(goal, z, ds[-1], value=-1).div_(s))
        return torch.cat(ds, 1).mul_(self.on), torch.cat(dz, 1).mul_(self.on)

    def max_step(self, ds: Tensor, dz: Tensor) -> Tensor:
        """The longest step that keeps `s` and `z` positive."""
        fastest = torch.minimum(ds / self.s, dz / self.z).flatten(1).amin(1, keepdim=True)
        return fastest.neg_().clamp_(min=1e-3).reciprocal_()

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the constraints that exist, kept away from zero."""
        total = (values * self.on).sum((1, 2)) / self.on.sum((1, 2)).clamp_(min=1)
        return total[:, None].clamp_(min=precision(values.dtype).tiny)

    def moved(self, t: Tensor, ds: Tensor, dz: Tensor, where: Tensor) -> "Slacks":
        """The slacks after a step of length `t`, for the problems `where`."""
        ds, dz = (torch.where(where[:, None], t[:, None] * d, 0) for d in (ds, dz))
        y = None if self.y is None else self.y + dz[:, 1]
        return self.replace(s=self.s + ds, z=self.z + dz, y=y)

    def widened(self, x: Tensor, share: float, least: Tensor) -> "Slacks":
        """The slacks of bounds that are further out, by this share of their size and `least`."""
        if self.sign is None:
            return self
        bounds, s = self.sign * x[:, None] - self._bounds(self.s * self.on), self.s.clone()
        self._bounds(s).add_(bounds.abs_().mul_(share).addcmul_(self.sign.abs(), least[:, None]))
        return self.replace(s=s)

    def _bounds(self, values: Tensor) -> Tensor:
        return values if self.y is None else values[:, 2:]

    def _kink_curvature(self) -> Tensor:
        return self.on[:, 0] / (self.s[:, :2] / self.z[:, :2]).sum(1)

    def _kink_change(self, x: Tensor, wanted: Tensor) -> Tensor:
        plus, minus = torch.addcdiv(self.s[:, :2], wanted[:, :2], self.z[:, :2]).unbind(1)
        return (x - plus).add_(minus).mul_(self._kink_curvature())


def mehrotra(
    slacks: Slacks,
    x: Tensor,
    gradient: Tensor,
    solve: Callable[[Tensor], Tensor],
    weight: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A predictor and a corrector towards the barrier `weight`: the step, and `dx`, `ds`, `dz`.

    `solve` inverts the Hessian plus the slacks' curvature. The step is NaN where that fails.
    """
    imbalance, products = gradient + slacks.force(), slacks.s * slacks.z

    def direction(wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dx = solve(-imbalance - slacks.offset(x, wanted))
        return dx, *slacks.motion(x, dx, wanted)

    _, ds, dz = direction(-products)
    t, gap = slacks.max_step(ds, dz).clamp_(max=1)[:, None], slacks.mean(products)
    predicted = slacks.mean(torch.addcmul(slacks.s, t, ds) * torch.addcmul(slacks.z, t, dz))
    target = (predicted / gap).pow_(3).clamp_(1e-6, 1).mul_(gap)
    # The corrector is scaled by the predictor's step, or a blocked one would mislead it.
    wanted = target.clamp(min=weight)[:, None] - products
    dx, ds, dz = direction(wanted - ds * dz * (t * (target > weight)[:, None]))
    return (INTERIOR_CAUTION * slacks.max_step(ds, dz)).clamp_(max=1), dx, ds, dz


def start_inside(
    problem: Problem, x: Tensor, weight: float, depth: float
) -> tuple[Tensor, Tensor, Slacks]:
    """A strictly interior point near `x`, the coordinates that can move, and centred slacks."""
    penalty, scaling = problem.polyhedral, problem.scaling
    assert penalty is not None
    lower, upper = (
        x.new_full((1, 1), absent) if bound is None else bound
        for bound, absent in ((penalty.lower, -torch.inf), (penalty.upper, torch.inf))
    )
    free = (lower < upper).expand_as(x)
    if penalty.mu is not None:
        free = free & penalty.mu.isfinite()
    root = scaling.root
    # How far x may have to travel, in the units of a unit diagonal.
    travel = scaling.x_norm(x) + inf_norm(problem.iterate(x).r * root) + weight**0.5
    margin = torch.minimum(0.1 * depth * travel / root, (upper - lower) / 4) * free
    x = x.clamp(lower + margin, upper - margin)
    point = problem.iterate(x)
    force = (point.r / scaling.step).abs()
    if penalty.mu is not None:
        force = force + torch.minimum(penalty.mu, point.gradient.abs())
    floor = max(weight, precision(x.dtype).tiny ** 0.5)
    level = (force * margin).mean(1, keepdim=True).clamp_(min=floor)
    s, on, signs, y = [], [], [], None
    if penalty.mu is not None:
        kinked = free & (penalty.mu > 0)
        mu = torch.where(kinked, penalty.mu, 1)
        radius = torch.hypot(level / mu, x)
        near = level / mu * (1 + level / mu / (radius + x.abs())) / 2
        s += [near + x.clamp(min=0), near - x.clamp(max=0)]
        on += [kinked, kinked]
        y = mu * x / (level / mu + radius) * kinked
    for bound, sign in ((penalty.lower, 1), (penalty.upper, -1)):
        if bound is not None:
            s.append(torch.maximum(sign * (x - bound), margin))
            on.append(free & bound.isfinite())
            signs.append(sign * on[-1].to(x.dtype))
    exists = torch.stack(on, 1)
    slack = torch.where(exists, torch.stack(s, 1), 1)
    multiplier = torch.where(exists, level[:, None] / slack, 1)
    sign_of = torch.stack(signs, 1) if signs else None
    slacks = Slacks(slack, multiplier, exists.to(x.dtype), sign_of, y)
    return x, free, slacks
