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

from ..batch import inf_norm
from ..linalg import Reduced
from ..methods.loop import State, mark
from ..problems import Block, Constrained, FitProblem, Point, Problem
from ..solution import Status
from ..tolerances import INTERIOR_CAUTION, precision
from .barriers import Barrier, Bounds, Kinks

Motions = list[tuple[Tensor, Tensor]]

# The method needs accurate directions, even where they are iterated for.
_PRODUCTS = 20_000
# So many steps in a row shorter than this mean that the start was too close to the boundary.
_SHORT, _MOST_SHORT_STEPS = 0.2, 5
# A start keeps this share of the distance that it may have to travel between it and each bound.
_MARGIN = 0.1
# The corrector aims at no less than this share of the present barrier weight.
_LEAST_CENTRING = 1e-6
# The regularization grows by this factor whenever a factorisation fails.
_SHIFT_GROWTH = 100.0


@dataclass(frozen=True, eq=False)
class InteriorPoint(State):
    """The `interior` point, its `barriers`, and which coordinates of each block are `movable`.

    Attributes:
        weight: Where the barrier stops: 0 to solve the problem itself.
        shift: The regularization, on a unit diagonal.
        size: That of the start, in the same units.
    """

    problem: Problem
    weight: float
    interior: Point
    movable: list[Tensor]
    barriers: list[Barrier]
    shift: Tensor
    size: Tensor
    short_steps: Tensor

    @staticmethod
    def start(
        problem: Problem, near: Point, depth: float = 1.0, weight: float = 0.0, room: float = 0.0
    ) -> "InteriorPoint":
        """The state at a well-centred point, `depth` times as far inside as seems due.

        With constraints, the bounds are moved out by the share `room` of the point's size.
        """
        point, margins = _inside(problem, problem.at(near), depth, weight)
        blocks, barriers = problem.blocks(point), list[Barrier]()
        level = _level(blocks, margins).clamp_(min=max(weight, precision(near.x.dtype).tiny ** 0.5))
        size = problem.norm(point) + problem.scaling.q_norm
        for place, (block, margin) in enumerate(zip(blocks, margins, strict=True)):
            g = block.penalty
            if g.mu is not None:
                barriers.append(Kinks.centred(place, g, block.value, margin, level))
            if g.lower is not None or g.upper is not None:
                bounds = Bounds.centred(place, g, block.value, margin, level)
                if isinstance(problem, Constrained):
                    least = room * size * block.scale.rsqrt()
                    bounds = bounds.widened(block.value, problem.constraint_eps, least)
                barriers.append(bounds)
        zero, movable = torch.zeros_like(size), [margin > 0 for margin in margins]
        shift = zero + problem.least_regularization()
        return InteriorPoint(problem, weight, point, movable, barriers, shift, size, zero)

    @property
    def proposal(self) -> Point:  # type: ignore[override]
        """Under a barrier the point itself, and otherwise one forward-backward step from it."""
        return self.interior if self.weight else self.problem.feasible(self.interior)

    def advance(self) -> "InteriorPoint":
        problem, (t, d, motions) = self.problem, self._mehrotra()
        failed = t.isnan()
        t, d = t.masked_fill(failed, 0), d.combined(d, lambda v, _: v.masked_fill(failed, 0))
        barriers = [
            barrier.moved(t, *[v.masked_fill(failed[:, None], 0) for v in motion])
            for barrier, motion in zip(self.barriers, motions, strict=True)
        ]
        interior = problem.moved(self.interior, d, t)
        short_steps = ((t < _SHORT) & ~failed) * (self.short_steps + 1)
        crawls = short_steps >= _MOST_SHORT_STEPS
        status = (
            None if self.weight or isinstance(problem, FitProblem) else mark(crawls, Status.STALLED)
        )
        if isinstance(problem, Constrained):  # It has no solution, or no interior.
            far = problem.norm(interior) * precision(t.dtype).half > 10 * self.size
            status = mark(far, Status.STALLED, status)
        shift = torch.where(failed, _SHIFT_GROWTH * self.shift, self.shift)
        return self.replace(
            interior=interior,
            barriers=barriers,
            shift=shift,
            short_steps=short_steps,
            status=status,
        )

    def by_block(self, values: list[Tensor]) -> list[Tensor]:
        """The sums, over the barriers of each block, of one value for each barrier."""
        sums: list[Any] = [None] * len(self.movable)
        for barrier, value in zip(self.barriers, values, strict=True):
            known = sums[barrier.block]
            sums[barrier.block] = value if known is None else known + value
        return [torch.zeros_like(self.size) if v is None else v for v in sums]

    def _mehrotra(self) -> tuple[Tensor, Point, Motions]:
        """A predictor and a corrector: the step, which is NaN if there is none, and the
        direction."""
        barriers, blocks = self.barriers, self.problem.blocks(self.interior)
        products = [barrier.products() for barrier in barriers]
        gap, values = self._mean(products), [blocks[barrier.block].value for barrier in barriers]
        solve = self._newton_system(blocks, gap)
        subgradients = self.by_block([barrier.subgradient() for barrier in barriers])
        descents = [-block.gradient - s for block, s in zip(blocks, subgradients, strict=True)]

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

        t, _, motions = direction([-v for v in products])
        t = t.clamp_(max=1)
        ahead = [
            barrier.moved(t, *motion) for barrier, motion in zip(barriers, motions, strict=True)
        ]
        predicted = self._mean([barrier.products() for barrier in ahead])
        target = gap * (predicted / gap).pow(3).clamp(_LEAST_CENTRING, 1)
        # The corrector is scaled by the predictor's step, or a blocked one would mislead it.
        share, target = (
            (t * (target > self.weight))[:, None],
            target.clamp(min=self.weight)[:, None],
        )
        pairs = zip(products, motions, strict=True)
        t, d, motions = direction([target - now - share * ds * dm for now, (ds, dm) in pairs])
        return (INTERIOR_CAUTION * t).clamp_(max=1), d, motions

    def _newton_system(self, blocks: list[Block], gap: Tensor) -> Any:
        problem, shift = self.problem, self.shift
        wide = problem.f.hessian.rank < self.interior.x.shape[1]
        if wide and not self.weight and type(problem) is Problem:
            # The barrier would push x out along a wide design's solutions, if they have no end.
            shift = shift + gap / self.size / self.size
        curvatures = self.by_block([barrier.curvature() for barrier in self.barriers])
        parts = zip(self.movable, curvatures, blocks, strict=True)
        reduced = [Reduced(movable, curvature, block.scale) for movable, curvature, block in parts]
        settings = {"tol": precision(gap.dtype).half, "max_products": _PRODUCTS, "reuse": True}
        return problem.newton_system(self.interior, reduced, shift, **settings)

    def _mean(self, products: list[Tensor]) -> Tensor:
        total = sum(v.sum((1, 2)) for v in products)
        mean: Any = total / self._count
        return mean[:, None].clamp_(min=precision(mean.dtype).tiny)

    @functools.cached_property
    def _count(self) -> Tensor:
        return torch.stack([v.exists.sum((1, 2)) for v in self.barriers]).sum(0).clamp_(min=1)


def _longest_step(barriers: list[Barrier], motions: Motions) -> Tensor:
    """That which keeps every slack and multiplier positive, or 2 if it is longer."""
    rates = [
        torch.minimum(d_slack / barrier.slack, d_multiplier / barrier.multiplier).amin((1, 2))
        for barrier, (d_slack, d_multiplier) in zip(barriers, motions, strict=True)
    ]
    return -1 / functools.reduce(torch.minimum, rates).clamp(max=-0.5)[:, None]


def _inside(
    problem: Problem, near: Point, depth: float, weight: float
) -> tuple[Point, list[Tensor]]:
    """A strictly interior point, and its margins, which are zero for what cannot move."""
    blocks, values, margins = problem.blocks(near), [], []
    steps = [inf_norm(block.iterate().r * block.scale.sqrt()) for block in blocks]
    # How far the point may have to travel, in the units of a unit diagonal.
    travel = problem.norm(near) + functools.reduce(torch.maximum, steps) + weight**0.5
    travel = torch.where(travel > 0, travel, 1)
    for block in blocks:
        g = block.penalty
        lower, upper = (block.value.new_zeros(1, 1) + bound for bound in g.bounds())
        margin = torch.minimum(_MARGIN * depth * travel * block.scale.rsqrt(), (upper - lower) / 4)
        margins.append(margin if g.mu is None else margin * g.mu.isfinite())
        values.append(g.project(block.value).clamp(lower + margins[-1], upper - margins[-1]))
    return problem.at(problem.with_values(near, values)), margins


def _level(blocks: list[Block], margins: list[Tensor]) -> Tensor:
    """A barrier weight whose multipliers are about as large as the gradient."""
    products = []
    for block, margin in zip(blocks, margins, strict=True):
        g = block.penalty
        slope = (block.iterate().r / block.step).abs()
        slope = slope if g.mu is None else slope + torch.minimum(g.mu, block.gradient.abs())
        products.append(slope * margin)
    return torch.cat(products, 1).mean(1, keepdim=True)


def least_squares_start(problem: Constrained) -> Point:
    """A point that nearly meets the constraints, as near to the bounds as `q` allows."""
    zero = Point(
        torch.zeros_like(problem.f.q), y=0 * problem.z_scale.expand(len(problem.index), -1)
    )
    blocks = problem.blocks(problem.at(zero.replace(z=zero.y)))
    origin = problem.with_values(zero, [b.penalty.prox(b.value, b.step) for b in blocks])
    reduced, descents = [], []
    for block in problem.blocks(origin):
        g = block.penalty
        lower, upper = g.bounds()
        reduced.append(
            Reduced(torch.zeros_like(block.value) + lower < upper, block.scale, block.scale)
        )
        descents.append(-block.gradient)
    d = problem.newton_system(origin, reduced, 0.0, tol=1e-3)(descents)[0]
    return origin + d.combined(d, lambda v, _: v.nan_to_num(0, 0, 0))
