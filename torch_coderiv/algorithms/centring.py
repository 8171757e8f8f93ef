"""The well-centred points from which the interior-point method starts."""

import functools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..batch import inf_norm
from ..linalg import Reduced
from ..problems import Block, Constrained, Point, Problem
from ..tolerances import precision
from .barriers import Barrier, Bounds, Kinks
from .interior_point import InteriorPoint

P = TypeVar("P", bound=Problem)

# A start keeps this share of the distance that it may have to travel between it and each bound.
_MARGIN = 0.1
# From this depth on, the multipliers of a start are larger than the typical gradient, by its cube.
_DEEP = 100.0
# Constraints give way by this much at a start, or a conflict would make its multipliers huge.
_GIVE = 1e-4
# A cost this many times the typical one is first taken to keep its variable on a bound.
_PROHIBITIVE = 1e4


def start_near(
    problem: Problem,
    near: Point,
    depth: float = 1.0,
    weight: float = 0.0,
    room: float = 0.0,
    entrywise: bool = False,
) -> InteriorPoint:
    """The state at a point that is `depth` times as far inside as seems due.

    With a barrier's `weight`, the point `near` is the exact solution. With constraints, the
    bounds are moved out by the share `room` of the point's size.
    """
    near = problem.at(near)
    point = _inside(problem, near, margins := _margins(problem, near, depth, weight))
    level = _level(problem.blocks(point), margins)
    level = level.clamp_(min=max(weight, precision(level.dtype).tiny ** 0.5))
    size, shares = problem.norm(point) + problem.scaling.q_norm, None
    if isinstance(problem, Constrained):  # The multipliers may far exceed the gradient.
        deepest = problem.norm(Point(margins[0], margins[1], 0 * margins[1]))
        level = level.maximum((depth / _DEEP) ** 3 * problem.scaling.typical * deepest)
        if entrywise:
            point, shares = _confined(problem, point)
            margins = [margin * share for margin, share in zip(margins, shares, strict=True)]
    usual = margins
    if weight:
        each = zip(problem.blocks(near), margins, strict=True)
        margins = [_under_pressure(block, margin, level) for block, margin in each]
        point = _inside(problem, near, margins)
    barriers = list[Barrier]()
    for place, (block, margin) in enumerate(zip(problem.blocks(point), margins, strict=True)):
        g = block.penalty
        if g.mu is not None:
            barriers.append(Kinks.centred(place, g, block.value, margin, level))
        if g.lower is not None or g.upper is not None:
            bounds = Bounds.centred(place, g, block.value, margin, level)
            if room:  # A prohibitive cost would use up the room on its own bound.
                unit = block.scale.rsqrt() * (margin == usual[place])
                bounds = bounds.widened(room * (_size(problem, near, weight) + weight**0.5) * unit)
            barriers.append(bounds.confined(shares[place]) if shares else bounds)
    zero, movable = torch.zeros_like(size), [margin > 0 for margin in margins]
    shift = zero + problem.least_regularization()
    state = InteriorPoint(problem, weight, point, movable, barriers, shift, size, zero, entrywise)
    return state.replace(descends=entrywise)


def start_from_scratch(problem: Constrained, depth: float, entrywise: bool) -> InteriorPoint:
    """The state at a start of the method's own."""
    return start_near(problem, _least_squares_point(problem), depth, entrywise=entrywise)


def without_forbidden(problem: P, near: Tensor | None) -> tuple[P, Tensor]:
    """The problem in which each variable of prohibitive cost is pinned to its bound, and a mask of
    those. Any point `near` the answer must be on that bound."""
    q, limit = problem.f.q, _PROHIBITIVE * problem.scaling.typical * problem.scaling.root
    lower, upper = (torch.zeros_like(q) + bound for bound in problem.g.bounds())
    bound = torch.where(q > 0, lower, upper)
    reachable = bound.isfinite() if near is None else near == bound
    if not (forbidden := (q.abs() > limit) & reachable & (lower < upper)).any():
        return problem, forbidden
    g = problem.g.replace(
        lower=torch.where(forbidden, bound, lower), upper=torch.where(forbidden, bound, upper)
    )
    return problem.replace(g=g, f=problem.f.replace(q=q.masked_fill(forbidden, 0))), forbidden


def forbidding(
    problem: P, start: Callable[[P], InteriorPoint], near: Tensor | None = None
) -> InteriorPoint:
    """The `start` in which a prohibitive cost has no say, but for keeping its own variable so near
    to a bound that the multiplier is right."""
    pinned, forbidden = without_forbidden(problem, near)
    if pinned is problem:
        return start(problem)
    state, q, bound, (lower, upper) = start(pinned), problem.f.q, pinned.g.lower, problem.g.bounds()
    level, x = state.level(), state.interior.x
    margin = torch.where(forbidden, (level / q.abs()).clamp(max=(upper - lower) / 4), 0)
    x = torch.where(forbidden, bound + q.sign() * margin, x)
    return state.replace(
        problem=problem,
        interior=problem.at(state.interior.replace(x=x)),
        movable=[state.movable[0] | forbidden, *state.movable[1:]],
        barriers=[*state.barriers, Bounds.centred(0, problem.g, x, margin, level)],
    )


def _size(problem: Problem, point: Point, weight: float) -> Tensor:
    """The norm of the point. The multipliers of an exact solution can be huge, and do not count."""
    if weight and isinstance(problem, Constrained):
        return problem.norm(point.replace(y=torch.zeros_like(point.y))) + problem.scaling.typical
    return problem.norm(point)


def _margins(problem: Problem, near: Point, depth: float, weight: float) -> list[Tensor]:
    """How far each block should keep from its bounds. It is zero for what cannot move."""
    blocks, margins = problem.blocks(near), []
    steps = [inf_norm(block.iterate().r * block.scale.sqrt()) for block in blocks]
    # How far the point may have to travel, in the units of a unit diagonal.
    travel = _size(problem, near, weight) + functools.reduce(torch.maximum, steps) + weight**0.5
    travel = torch.where(travel > 0, travel, 1)
    for block in blocks:
        g = block.penalty
        lower, upper = (block.value.new_zeros(1, 1) + bound for bound in g.bounds())
        margin = torch.minimum(_MARGIN * depth * travel * block.scale.rsqrt(), (upper - lower) / 4)
        margins.append(margin if g.mu is None else margin * g.mu.isfinite())
    return margins


def _under_pressure(block: Block, margin: Tensor, level: Tensor) -> Tensor:
    """Where the solution's gradient is prohibitive, the margin whose multiplier matches it."""
    matching = level / block.gradient.abs()
    return torch.where(margin > _PROHIBITIVE * matching, matching, margin)


def _inside(problem: Problem, near: Point, margins: list[Tensor]) -> Point:
    """The nearest point that keeps these margins."""
    values = []
    for block, margin in zip(problem.blocks(near), margins, strict=True):
        lower, upper = block.penalty.bounds()
        values.append(block.penalty.project(block.value).clamp(lower + margin, upper - margin))
    return problem.at(problem.with_values(near, values))


def _confined(problem: Constrained, point: Point) -> tuple[Point, list[Tensor]]:
    """The point, drawn towards zero where a constraint has only a tiny mass to share out among
    variables that cannot be negative. Also the factors, for `x` and for `z`.

    With the barrier's weights in the same proportion, such a tail is solved along with the rest.
    """
    C, ones = problem.C, torch.ones_like(point.x)
    floored, (lower, upper) = ones * (problem.g.bounds()[0] == 0), problem.h.bounds()
    sums, magnitudes = C.mv(floored), C.magnitudes.mv(ones)
    mass = torch.where(sums > 0, torch.zeros_like(sums) + upper, -lower).masked_fill(
        sums.abs() < magnitudes, torch.inf
    )
    mass = mass.masked_fill(mass <= 0, torch.inf)
    of_x = (C.magnitudes.rmv(mass.reciprocal()) * point.x).reciprocal().abs().clamp(max=1)
    of_z = (mass * problem.z_scale.sqrt() / problem.scaling.typical).clamp(max=1)
    z = torch.where((of_z < 1) & (upper - lower == torch.inf), 0, point.z)
    return problem.at(Point(point.x * of_x, z, point.y)), [of_x, of_z]


def _level(blocks: list[Block], margins: list[Tensor]) -> Tensor:
    """A barrier weight whose multipliers are about as large as the gradient."""
    products = []
    for block, margin in zip(blocks, margins, strict=True):
        g = block.penalty
        slope = (block.iterate().r / block.step).abs()
        slope = slope if g.mu is None else slope + torch.minimum(g.mu, block.gradient.abs())
        products.append(slope * margin)
    return torch.cat(products, 1).mean(1, keepdim=True)


def _least_squares_point(problem: Constrained) -> Point:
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
    d = problem.newton_system(origin, reduced, _GIVE, tol=1e-3)(descents)[0]
    return origin + d.combined(d, lambda v, _: v.nan_to_num(0, 0, 0))
