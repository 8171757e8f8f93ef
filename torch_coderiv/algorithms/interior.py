"""A point inside the barriers, and Newton's directions from it."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, dot, joined
from ..linalg import Reduced
from ..penalties.jacobian import Frame, Spectral
from ..problems import Point, Problem
from .barriers import Barrier, Motion, Pairs, total
from .curved import Curved

# The method needs accurate directions, even where they are iterated for.
_PRODUCTS = 20_000
# The regularization grows by the first factor whenever a factorisation fails, and the damping of
# `Q`'s rounding by the second whenever a direction is inaccurate.
_SHIFT_GROWTH, _DAMPING_GROWTH = 100.0, 10.0
# After so many inaccurate directions, the matrix is too ill-conditioned for more steps to help.
_MOST_MISSES = 8


class Direction(NamedTuple):
    """A change of the point and of each barrier. It is zero for a problem whose factor `failed`.

    Attributes:
        rise: That of the duality gap, less the part that is in proportion to the residuals.
        missed: Whether it is far less accurate than was asked for.
    """

    point: Point
    motions: list[Motion]
    rise: Tensor
    failed: Tensor
    missed: Tensor

    def plus(self, other: "Direction", factor: Tensor) -> "Direction":
        """This one, and each problem's `factor` times the `other`."""
        point = self.point.combined(other.point, lambda a, b: torch.addcmul(a, factor, b))
        motions = [a.plus(b, factor) for a, b in zip(self.motions, other.motions, strict=True)]
        rise = self.rise + factor * other.rise
        return Direction(point, motions, rise, self.failed | other.failed, self.missed)


# From the share of the residuals that is to go, and each barrier's aim.
Directions = Callable[[Tensor | float, list[Tensor]], Direction]


@dataclass(frozen=True, eq=False)
class Interior(Batched):
    """A `point` that need not meet its equations, its `barriers`, and the values that are
    `movable`.

    Attributes:
        gap: The sum of the products of all slacks and multipliers.
        degree: That sum on the central path of the weight 1.
        shift: The regularization, on a unit diagonal.
        tol: How closely directions are solved for.
        misses: How many steps have fallen far short of that.
    """

    point: Point
    barriers: list[Barrier]
    movable: Tensor
    gap: Tensor
    degree: Tensor
    shift: Tensor
    tol: float
    misses: Tensor

    def pairs(self) -> Sequence[Pairs]:
        """All slacks and multipliers."""
        return self.barriers

    def paired(self, d: Direction) -> list[Motion]:
        """The motion of each of those."""
        return d.motions

    def weight(self) -> Tensor:
        """That of the central point with the same gap."""
        return (self.gap / self.degree).nan_to_num_(0)

    def has_ended(self, least_weight: Tensor) -> Tensor:
        """Where the path is followed no further."""
        return (self.weight() < least_weight) | (self.misses >= _MOST_MISSES)

    def subgradient(self) -> Tensor:
        """That of the penalties at the values."""
        return summed(b.subgradient() for b in self.barriers)

    def closing(self, affine: Direction, length: Tensor, centring: Tensor) -> Tensor | float:
        """The share of the residuals that the corrector takes away, after this predictor."""
        return 1.0

    def to_boundary(self) -> list[Tensor]:
        """The aims of the weight zero."""
        return [-v.multiplier for v in self.pairs()]

    def corrected(self, affine: Direction, weight: Tensor, trust: Tensor) -> list[Tensor]:
        """The aims of this `weight`, with the share `trust` of Mehrotra's correction."""
        return [
            weight[:, None] * v.centre() - v.multiplier - trust[:, None] * v.correction(motion)
            for v, motion in zip(self.pairs(), self.paired(affine), strict=True)
        ]

    def longest_step(self, d: Direction) -> Tensor:
        """That which reaches the boundary, and zero for a problem that has no direction."""
        rates = (v.approach(motion) for v, motion in zip(self.pairs(), self.paired(d), strict=True))
        rate = functools.reduce(torch.maximum, rates)
        return torch.where(rate > 0, rate.reciprocal(), torch.inf).masked_fill(d.failed, 0)

    def moved(self, problem: Problem, t: Tensor, d: Direction) -> "Interior":
        """After a step of length `t`."""
        barriers = [b.moved(t, v) for b, v in zip(self.barriers, d.motions, strict=True)]
        point = problem.moved(self.point, d.point, t)
        values = values_of(point)
        for barrier in barriers:
            values = barrier.anchored(values)
        point = problem.with_values(point, apart(values, point))
        barriers = [barrier.following(values) for barrier in barriers]
        shift = torch.where(d.failed, _SHIFT_GROWTH * self.shift, self.shift)
        gap, misses = products(barriers), self.misses + d.missed
        return self.replace(point=point, barriers=barriers, gap=gap, shift=shift, misses=misses)

    def factor(self, problem: Problem) -> Directions:
        """Factorise the Newton matrix. The rounding of a huge term would swamp the other
        residuals, so it is left alone."""
        blocks, gaps = problem.blocks(self.point), problem.gaps(self.point, beyond_rounding=True)
        stationarity = joined(*[block.gradient for block in blocks]) + self.subgradient()
        significant = stationarity.abs() > joined(*problem.rounding(self.point))
        stationarity = stationarity * (significant & self.movable)

        curvature = summed(b.curvature() for b in self.barriers)
        movable = apart(self.movable, self.point)
        parts = zip(movable, apart(curvature, self.point), blocks, strict=True)
        reduced = [Reduced(free, own, block.scale) for free, own, block in parts]
        if curved := [b for b in self.barriers if isinstance(b, Curved)]:
            reduced[1] = _with_blocks(reduced[1], curved)
        settings = {"tol": self.tol, "max_products": _PRODUCTS, "reuse": True}
        damping = _DAMPING_GROWTH**self.misses - 1
        newton = problem.newton_system(self.point, reduced, self.shift, damping=damping, **settings)

        def solve(share: Tensor | float, aims: list[Tensor]) -> Direction:
            each = list(zip(self.barriers, aims, strict=True))
            descent = -share * stationarity - summed(b.offset(aim) for b, aim in each)
            d, pivot, rough = newton([*apart(descent, self.point), *[-share * gap for gap in gaps]])
            failed = ~(pivot > 0)
            d = d.combined(d, lambda v, _: v.masked_fill(failed, 0))
            values = values_of(d)
            rise = summed([dot(values, stationarity), *[total(b.slack * aim) for b, aim in each]])
            rise = rise - dot(d.y, gaps[0]) if gaps else rise
            d_subgradient = d.y - share * apart(stationarity, d)[1] if curved else None
            motions = [b.motion(values, aim, d_subgradient) for b, aim in each]
            return Direction(d, motions, rise, failed, failed | rough)

        return solve


def _with_blocks(on_z: Reduced, barriers: list[Curved]) -> Reduced:
    """With the curvature of these too, each in its own basis."""
    curvature = Spectral(on_z.diagonal_shift, Frame((), []))
    for barrier in barriers:
        curvature = barrier.curved(curvature)
    movable = curvature.replace(diagonal=on_z.free)
    return on_z.replace(diagonal_shift=curvature.diagonal, coupling=movable)


def products(pairs: Iterable[Pairs | Motion]) -> Tensor:
    """The sum of those of the slacks and their multipliers."""
    return summed(total(v.slack * v.multiplier) for v in pairs)


def summed(parts: Iterable[Tensor]) -> Tensor:
    """The sum of one tensor or more."""
    return functools.reduce(torch.add, parts)


def values_of(point: Point) -> Tensor:
    """`x`, and then any `z`."""
    return point.x if point.z is None else torch.cat([point.x, point.z], 1)


def apart(values: Tensor, like: Point) -> Sequence[Tensor]:
    """The parts that belong to `x` and to any `z`."""
    return [values] if like.z is None else values.tensor_split([like.x.shape[1]], 1)
