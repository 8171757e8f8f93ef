"""For polyhedral penalties: a primal-dual interior-point method with Mehrotra's corrector.

Any active-set rule frees a degenerate chain one coordinate a step. Smoothing the bounds and kinks
moves all of them at once, so the number of steps hardly depends on the problem. Stopped at a
fixed barrier weight, the same method finds the point at which `smoothing` differentiates.
"""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg import Reduced
from ..methods.loop import State, mark
from ..problems import Block, Constrained, FitProblem, Point, Problem
from ..solution import Status
from ..tolerances import INTERIOR_CAUTION, precision
from .barriers import Barrier

Motions = list[tuple[Tensor, Tensor]]

# The method needs accurate directions, even where they are iterated for.
_PRODUCTS = 20_000
# So many steps in a row shorter than this mean that the start was too close to the boundary. With
# constraints, which a start does not meet, short steps are more usual.
_SHORT, _MOST_SHORT_STEPS = {False: 0.2, True: 0.05}, 5
# The corrector aims at no less than this share of the present barrier weight.
_LEAST_CENTRING = 1e-6
# The regularization grows by this factor whenever a factorisation fails.
_SHIFT_GROWTH = 100.0
# An entry vanishes in the limit if the predictor leaves less than this share of it.
_VANISHING = 0.1


@dataclass(frozen=True, eq=False)
class InteriorPoint(State):
    """The `interior` point, its `barriers`, and which coordinates of each block are `movable`.

    Attributes:
        weight: Where the barrier stops: 0 to solve the problem itself.
        shift: The regularization, on a unit diagonal.
        size: That of the start, in the same units.
        entrywise: Whether it goes on until even the smallest equations hold. It then leaves the
            rounding of the larger ones alone.
        rounded: The interior point, with all that the last predictor takes to a bound put there.
    """

    problem: Problem
    weight: float
    interior: Point
    movable: list[Tensor]
    barriers: list[Barrier]
    shift: Tensor
    size: Tensor
    short_steps: Tensor
    entrywise: bool = False
    rounded: Point | None = None

    @property
    def proposal(self) -> Point:  # type: ignore[override]
        """Under a barrier the point itself, and otherwise one on the face that it is nearing."""
        if self.weight:
            return self.interior
        return self.rounded or self.problem.feasible(self.interior)

    def advance(self) -> "InteriorPoint":
        problem, (t, d, motions), predictor = self.problem, *self._mehrotra()
        failed = t.isnan()
        t, d = t.masked_fill(failed, 0), d.combined(d, lambda v, _: v.masked_fill(failed, 0))
        barriers = [
            barrier.moved(t, *[v.masked_fill(failed[:, None], 0) for v in motion])
            for barrier, motion in zip(self.barriers, motions, strict=True)
        ]
        interior = problem.moved(self.interior, d, t)
        short_steps = ((t < _SHORT[isinstance(problem, Constrained)]) & ~failed) * (
            self.short_steps + 1
        )
        crawls = short_steps >= _MOST_SHORT_STEPS
        status = (
            None if self.weight or isinstance(problem, FitProblem) else mark(crawls, Status.STALLED)
        )
        if isinstance(problem, Constrained):  # It has no solution, or no interior.
            far = problem.norm(interior) * precision(t.dtype).half > 10 * self.size
            status = mark(far, Status.STALLED, status)
        shift = torch.where(failed, _SHIFT_GROWTH * self.shift, self.shift)
        if isinstance(problem, Constrained):  # A smaller weight would resolve nothing more.
            levels = precision(t.dtype)
            least = levels.eps * (levels.negligible if self.entrywise else levels.eps)
            deepest = self.level() < least * problem.scaling.typical.square()
            status = status if self.weight else mark(deepest, Status.STALLED, status)
        rounds = isinstance(problem, Constrained) and not self.weight
        return self.replace(
            rounded=self._rounded(interior, *predictor) if rounds else None,
            interior=interior,
            barriers=barriers,
            shift=shift,
            short_steps=short_steps,
            status=status,
        )

    def _rounded(self, point: Point, d: Point, motions: Motions) -> Point:
        """Tapia's indicators, which do not depend on any scale: the predictor takes the slack of an
        active bound to zero, and the multiplier of any other."""
        if self.entrywise:  # It does the same to whatever else vanishes in the limit.
            vanishing = self.interior.combined(
                d, lambda v, dv: (v + dv).abs() < _VANISHING * v.abs()
            )
            point = point.combined(
                vanishing.replace(gradient=None), lambda v, mask: v.masked_fill(mask, 0)
            )
        values, penalties = [point.x, point.z], [b.penalty for b in self.problem.blocks(point)]
        for barrier, (d_slack, _) in zip(self.barriers, motions, strict=True):
            active, place = d_slack < -barrier.slack / 2, barrier.block
            values[place] = barrier.rounded(values[place], active)
        x, z = (g.project(value) for g, value in zip(penalties, values, strict=True))
        return Point(x, z, point.y)

    def by_block(self, values: list[Tensor]) -> list[Tensor]:
        """The sums, over the barriers of each block, of one value for each barrier."""
        sums: list[Any] = [None] * len(self.movable)
        for barrier, value in zip(self.barriers, values, strict=True):
            known = sums[barrier.block]
            sums[barrier.block] = value if known is None else known + value
        return [torch.zeros_like(self.size) if v is None else v for v in sums]

    def _mehrotra(self) -> tuple[tuple[Tensor, Point, Motions], tuple[Point, Motions]]:
        """A predictor and a corrector: the step, which is NaN if there is none, and the
        direction."""
        barriers, blocks = self.barriers, self.problem.blocks(self.interior)
        products = [barrier.products() for barrier in barriers]
        gap, values = self._mean(products), [blocks[barrier.block].value for barrier in barriers]
        solve = self._newton_system(blocks, gap)
        subgradients = self.by_block([barrier.subgradient() for barrier in barriers])
        descents = [-block.gradient - s for block, s in zip(blocks, subgradients, strict=True)]
        # The rounding of a huge term would swamp the others.
        if self.entrywise or (self.weight and self.problem.entrywise):
            noise = self.problem.rounding(self.interior)
            descents = [v * (v.abs() > least) for v, least in zip(descents, noise, strict=True)]

        def direction(wanted: list[Tensor]) -> tuple[Tensor, Point, Motions]:
            each = list(zip(barriers, values, wanted, strict=True))
            offsets = self.by_block([barrier.offset(x, goal) for barrier, x, goal in each])
            d, pivot = solve([v - offset for v, offset in zip(descents, offsets, strict=True)])
            motions = [b.motion(x, (d.x, d.z)[b.block], goal) for b, x, goal in each]
            return (
                _longest_step(barriers, motions).masked_fill_(~(pivot > 0), torch.nan),
                d,
                motions,
            )

        t, d, motions = direction([-b.share * v for b, v in zip(barriers, products, strict=True)])
        predictor = d, motions
        t = t.clamp_(max=1)
        ahead = [
            barrier.moved(t, *motion) for barrier, motion in zip(barriers, motions, strict=True)
        ]
        predicted = self._mean([barrier.products() for barrier in ahead])
        target = gap * (predicted / gap).pow(3).clamp(_LEAST_CENTRING, 1)
        # The corrector is scaled by the predictor's step, or a blocked one would mislead it.
        trust = (t * (target > self.weight))[:, None]
        target = target.clamp(min=self.weight)[:, None]
        each = zip(barriers, products, motions, strict=True)
        t, d, motions = direction(
            [b.share * (target - now) - trust * ds * dm for b, now, (ds, dm) in each]
        )
        return ((INTERIOR_CAUTION * t).clamp_(max=1), d, motions), predictor

    def _newton_system(self, blocks: list[Block], gap: Tensor) -> Any:
        problem, shift = self.problem, self.shift
        wide = problem.f.hessian.rank < self.interior.x.shape[1]
        if wide and not self.weight and type(problem) is Problem:
            # The barrier would push x out along a wide design's solutions, if they have no end.
            shift = shift + gap / self.size / self.size
        curvatures = self.by_block([barrier.curvature() for barrier in self.barriers])
        parts = zip(self.movable, curvatures, blocks, strict=True)
        reduced = [Reduced(movable, curvature, block.scale) for movable, curvature, block in parts]
        levels = precision(gap.dtype)
        settings = {
            "tol": levels.eps if self.entrywise else levels.half,
            "max_products": _PRODUCTS,
            "reuse": True,
        }
        return problem.newton_system(
            self.interior, reduced, shift, beyond_rounding=self.entrywise, **settings
        )

    def level(self) -> Tensor:
        """The mean product of a slack and its multiplier."""
        return self._mean([barrier.products() for barrier in self.barriers])

    def _mean(self, products: list[Tensor]) -> Tensor:
        total = sum(v.sum((1, 2)) for v in products)
        mean: Any = total / self._count
        return mean[:, None].clamp_(min=precision(mean.dtype).tiny)

    @property
    def _count(self) -> Tensor:
        return torch.stack([v.exists.sum((1, 2)) for v in self.barriers]).sum(0).clamp_(min=1)


def _longest_step(barriers: list[Barrier], motions: Motions) -> Tensor:
    """That which keeps every slack and multiplier positive, or 2 if it is longer."""
    rates = [
        torch.minimum(d_slack / barrier.slack, d_multiplier / barrier.multiplier).amin((1, 2))
        for barrier, (d_slack, d_multiplier) in zip(barriers, motions, strict=True)
    ]
    return -1 / functools.reduce(torch.minimum, rates).clamp(max=-0.5)[:, None]
