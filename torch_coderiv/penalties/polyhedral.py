"""The weighted l1 norm and the box, whose generalized Hessian is a mask of free coordinates.

Their solutions respond to a change exactly, or through a log barrier. A coordinate on a kink or a
bound stays there, and follows the one bound that it presses on.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import joined
from ..hints import Values
from ..solution import Status
from ..tolerances import precision
from .base import Penalty, converting


class Polyhedral(Penalty):
    """`sum(mu |x|)` on `lower <= x <= upper`, where any of the three may be `None`."""

    parameters = ("mu", "lower", "upper")
    separable = never_negative = sparse_solutions = True
    mu: Any
    lower: Any
    upper: Any

    @converting
    def value(self, x: Tensor) -> Tensor:
        if self.mu is None:
            return x.new_zeros(x.shape[:-1])
        return (self.mu.nan_to_num(posinf=0.0) * x.abs()).sum(-1)

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.clip(self._shrink(u, step))

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> Tensor:
        free = None if self.mu is None else u.abs() >= step * self.mu
        if self.lower is not None or self.upper is not None:
            shrunk = self._shrink(u, step)
            inside = self.clip(shrunk) == shrunk
            free = inside if free is None else free & inside
        if free is None:
            return torch.ones_like(u, dtype=torch.bool)
        if self.lower is not None and self.upper is not None:
            return free & (self.lower < self.upper)
        return free

    def faults(self) -> dict[Status, Tensor]:
        faults = {}
        if self.lower is not None or self.upper is not None:
            lower, upper = self.bounds()
            # The difference is NaN, too, if both bounds are the same infinity.
            empty = ~(upper - lower >= 0)
            if self.mu is not None:
                empty = empty | (self.mu.isposinf() & ((lower > 0) | (upper < 0)))
            faults[Status.INFEASIBLE] = empty
        if self.mu is not None:
            faults[Status.NOT_CONVEX] = ~(self.mu >= 0)
        return faults

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        if self.mu is not None:
            return gradient + (-gradient).clamp(*self.subdifferential(x))
        lower, upper = self.bounds()
        return gradient * torch.where(gradient > 0, x > lower, x < upper)

    def subdifferential(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the largest subgradient at a feasible `x`."""
        if self.mu is None:
            least = most = torch.zeros_like(x)
        else:
            down, up = -self.mu, self.mu
            least, most = torch.where(x > 0, up, down), torch.where(x < 0, down, up)
        least = least if self.lower is None else least.masked_fill(x <= self.lower, -torch.inf)
        return least, most if self.upper is None else most.masked_fill(x >= self.upper, torch.inf)

    def entry_gain(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        support = self.free_at(x) & (x != 0)
        if self.lower is None and self.upper is None and self.mu is not None:
            return gradient.abs() - self.mu, support
        (lower, upper), mu = self.bounds(), x.new_zeros(1, 1) if self.mu is None else self.mu
        up = (-gradient - torch.where(x < 0, -mu, mu)).masked_fill_(x >= upper, -torch.inf)
        down = (gradient - torch.where(x > 0, -mu, mu)).masked_fill_(x <= lower, -torch.inf)
        return torch.maximum(up, down), support

    @property
    def has_kinks_or_bounds(self) -> bool:
        """Whether the penalty is anything but zero."""
        return not (self.mu is None and self.lower is None and self.upper is None)

    def flat(self) -> "Polyhedral":
        """The bounds and kinks of a penalty on `z`. Here that is all of it."""
        return self

    def project(self, x: Tensor) -> Tensor:
        """The nearest point at which the penalty is finite."""
        return self.clip(x if self.mu is None else x.masked_fill(self.mu.isinf(), 0))

    def free_at(self, x: Tensor) -> Tensor:
        """Which coordinates of a feasible `x` are on no bound and no kink."""
        masks = [] if self.mu is None else [x.bool() | (self.mu == 0)]
        if self.lower is not None:
            masks.append(x > self.lower)
        if self.upper is not None:
            masks.append(x < self.upper)
        if not masks:
            return torch.ones_like(x, dtype=torch.bool)
        return functools.reduce(operator.and_, masks)

    def bounds(self) -> tuple[Any, Any]:
        """Both bounds, with an infinite number for one that is absent."""
        lower = -torch.inf if self.lower is None else self.lower
        return lower, torch.inf if self.upper is None else self.upper

    def _shrink(self, u: Tensor, step: Tensor) -> Tensor:
        if self.mu is None:
            return u
        threshold = step * self.mu
        return u - u.clamp(-threshold, threshold)

    def clip(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        x = x if self.lower is None else torch.maximum(x, self.lower)
        return x if self.upper is None else torch.minimum(x, self.upper)


class L1(Polyhedral):
    """`g(x) = sum(mu * |x|)`, optionally restricted to `lower <= x <= upper`.

    Args:
        mu: Weights that broadcast against `(..., n)`: one for each coordinate is `(n,)`, one for
            each problem `(batch, 1)`. Zero leaves a coordinate alone and infinity holds it at 0.
        lower: Lower bounds. `None` or an infinite entry means no bound.
        upper: Upper bounds, likewise.
    """

    def __init__(
        self, mu: Values, lower: Values | None = None, upper: Values | None = None
    ) -> None:
        if mu is None:
            raise TypeError("mu must be a number, an array or a tensor, got None")
        self.mu, self.lower, self.upper = mu, lower, upper


class Box(Polyhedral):
    """The constraint `lower <= x <= upper`.

    Args:
        lower: Lower bounds that broadcast against `(..., n)`. `None` or an infinite entry means
            no bound.
        upper: Upper bounds, likewise. Equal bounds pin a coordinate.
    """

    def __init__(self, lower: Values | None = None, upper: Values | None = None) -> None:
        self.mu, self.lower, self.upper = None, lower, upper


def on_joined(penalties: Sequence[Any], sizes: Sequence[int], like: Tensor) -> L1:
    """For a flat batch: the penalty of variables of these `sizes`, one after the other, with all
    three of its parameters."""
    given, columns = [(0.0 if g.mu is None else g.mu, *g.bounds()) for g in penalties], []
    for values in zip(*given, strict=True):
        parts = [like.new_zeros(1, size) + v for v, size in zip(values, sizes, strict=True)]
        columns.append(joined(*parts))
    return L1(*columns)


def barrier_jacobian(penalty: Polyhedral, x: Tensor, step: Tensor, smoothing: float) -> Tensor:
    """The diagonal of the prox's Jacobian at the solution `x` of the barrier problem."""
    lower, upper = penalty.bounds()
    movable = torch.zeros_like(x) + lower < upper
    if penalty.mu is not None:
        movable = movable & penalty.mu.isfinite()
    return movable / (1 + step * barrier_derivatives(penalty, x, smoothing)[0])


def sensitivities(
    penalty: Polyhedral, x: Tensor, dual: Tensor | None, step: Tensor, P: Tensor, smoothing: float
) -> list[Tensor | None]:
    """The prox's derivative in `mu`, and if `dual` is given in each bound, entry by entry."""
    if smoothing:
        slopes = barrier_derivatives(penalty, x, smoothing)[1]
    elif penalty.mu is None:
        slopes = [None] * 3
    else:  # A coordinate that is free at a kink is about to leave it, on the side of its dual.
        slopes = [(x if dual is None else torch.where(x == 0, dual, x)).sign(), None, None]
    moves = [None if slope is None else -step * P * slope for slope in slopes]
    if dual is None:
        return moves
    lower, upper = penalty.bounds()
    active = P == 0
    if penalty.mu is not None:  # At zero, the kink does the holding unless the dual exceeds mu.
        active = active & ((x != 0) | (dual.abs() >= penalty.mu) | (lower == upper))
    at_upper = (x >= upper) & ((x > lower) | (dual > 0)) & active
    at_lower = (active > at_upper) & (x <= lower)
    for place, mask in ((1, at_lower), (2, at_upper)):
        moves[place] = mask if (move := moves[place]) is None else mask + move
    return moves


def with_room(penalty: Polyhedral, room: Tensor) -> Polyhedral:
    """The same penalty, with its bounds further out by so much."""
    lower, upper = penalty.lower, penalty.upper
    lower = None if lower is None else lower - room
    return penalty.replace(lower=lower, upper=None if upper is None else upper + room)


def barrier_derivatives(
    penalty: Polyhedral, x: Tensor, weight: float
) -> tuple[Tensor, list[Tensor | None]]:
    """The derivatives of the barrier's gradient: in `x`, and in each parameter.

    A bound becomes `-weight log(slack)`. A kink becomes the least, over `t`, of
    `mu t - weight log(t - x) - weight log(t + x)`.
    """
    curvature = torch.zeros_like(x)
    slopes: list[Tensor | None] = [None, None, None]
    if penalty.mu is not None:
        mu = penalty.mu.nan_to_num(posinf=0.0)
        radius = (weight**2 + (mu * x).square()).sqrt()
        curvature = curvature + mu.square() * weight / (radius * (weight + radius))
        slopes[0] = mu * x / radius
    # Rounding may leave no slack at all, where the true one is too small to represent.
    eps, tiny, *_ = precision(x.dtype)
    least = (eps**2 * x.detach().abs()).clamp(min=tiny**0.2)
    for place, bound, sign in ((1, penalty.lower, 1), (2, penalty.upper, -1)):
        if bound is not None:
            finite = bound.isfinite()
            slack = torch.maximum(sign * (x - torch.where(finite, bound, 0)), least)
            wall = weight / torch.where(finite, slack, 1).square() * finite
            curvature, slopes[place] = curvature + wall, -wall
    return curvature, slopes
