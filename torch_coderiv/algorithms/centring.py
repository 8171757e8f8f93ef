"""The well-centred points from which the interior-point method starts."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..batch import any_entry, inf_norm, joined
from ..linalg import Reduced
from ..penalties import L1, Conic
from ..penalties.polyhedral import on_joined
from ..problems import Block, Constrained, Point, Problem
from ..tolerances import PROHIBITIVE, precision
from .barriers import Barrier, Bounds, Kinks
from .curved import centred_blocks
from .interior import Interior, apart, products, summed

P = TypeVar("P", bound=Problem)

# Constraints give way by this much at a start, or a conflict would make its multipliers huge.
_GIVE = 1e-4
# Multipliers start at no less than this share of the typical slope, as the start's own may be zero.
_LEAST_SLOPE = 0.1
# A problem has a tail if one of its masses is under this share of the typical size.
_TAIL = 1e-8


class Spacing(NamedTuple):
    """How far each value keeps from its bounds, which is zero if it cannot move; the barrier's
    weight; and each value's `share` of that."""

    margin: Tensor
    level: Tensor
    share: Tensor


def spacing_near(problem: Problem, near: Point, depth: float, size: Tensor) -> Spacing:
    """With margins that are `depth` times the distance that the point may have to travel, and
    multipliers about as large as the gradient. That distance is at least `size`."""
    block = joined_block(problem, near := problem.at(near))
    g, root = block.penalty, block.scale.sqrt()
    travel = size + inf_norm(block.iterate().r * root)
    travel = torch.where(travel > 0, travel, 1)
    margin = torch.minimum(depth * travel / root, (g.upper - g.lower) / 4) * g.mu.isfinite()
    block = joined_block(problem, _inside(problem, near, margin))
    slope = (block.iterate().r / block.step).abs() + torch.minimum(g.mu, block.gradient.abs())
    level = (slope * margin).mean(1, keepdim=True)
    level = level.maximum(_LEAST_SLOPE * problem.scaling.typical * inf_norm(margin * root))
    least = precision(level.dtype).tiny ** 0.5
    return Spacing(margin, level.clamp(min=least), torch.ones_like(margin))


def centred(problem: Problem, near: Point, spacing: Spacing, tol: float) -> Interior:
    """The nearest point with this spacing. Its directions are solved for to within `tol`."""
    margin, level, share = spacing
    block = joined_block(problem, point := _inside(problem, near, margin))
    barriers: list[Barrier] = [Bounds.centred(block.penalty, block.value, margin, level, share)]
    if block.penalty.mu.any():
        barriers.append(Kinks.centred(block.penalty, block.value, margin, level))
    if isinstance(problem, Constrained) and not problem.polyhedral:
        barriers += centred_blocks(problem.h, point, level)
    shift = torch.full_like(level, problem.least_regularization())
    sums = products(barriers), summed(barrier.degree for barrier in barriers)
    return Interior(point, barriers, margin > 0, *sums, shift, tol, torch.zeros_like(level))


def joined_block(problem: Problem, point: Point) -> Block:
    """`x` and any `z` as one variable, under their bounds and kinks."""
    penalties, *vectors = zip(*problem.blocks(point), strict=True)
    g = on_joined([v.flat() for v in penalties], [v.shape[1] for v in vectors[0]], point.x)
    return Block(g, *[joined(*parts) for parts in vectors])


def without_forbidden(problem: P, near: Tensor | None) -> tuple[P, Tensor]:
    """The problem in which each variable of prohibitive cost or weight is pinned where that drives
    it, and those costs, or else zero. Any point `near` the answer must be there too."""
    g, q = on_joined([problem.g], [problem.f.q.shape[1]], problem.f.q), problem.f.q
    target = torch.where(q.abs() > g.mu, torch.where(q > 0, g.lower, g.upper), g.clip(0 * q))
    costs = (q.abs() - g.mu).abs()
    usual = problem.scaling.typical * problem.scaling.root
    forbidden = (costs > PROHIBITIVE * usual) & (g.lower < g.upper)
    forbidden &= costs.isfinite() & (target.isfinite() if near is None else near == target)
    if not forbidden.any():
        return problem, torch.zeros_like(q)
    g = L1(g.mu.masked_fill(forbidden, 0), *[torch.where(forbidden, target, v) for v in g.bounds()])
    pinned = problem.replace(g=g, f=problem.f.replace(q=q.masked_fill(forbidden, 0)))
    return pinned, costs.masked_fill(~forbidden, 0)


def forbidding(problem: Problem, costs: Tensor, spacing: Spacing) -> Spacing:
    """From the spacing without the variables that have these `costs`. Those have no say, but for
    keeping their own variables so near to a bound that the multipliers are right."""
    lower, upper = problem.g.bounds()
    of_x, of_z = spacing.margin.tensor_split([costs.shape[1]], 1)
    matching = (spacing.level / costs).clamp(max=(upper - lower) / 4)
    return spacing._replace(margin=torch.cat([torch.where(costs > 0, matching, of_x), of_z], 1))


def under_pressure(spacing: Spacing, force: Tensor) -> Spacing:
    """Where the `force` that holds a value is prohibitive, the margin that matches it."""
    margin, matching = spacing.margin, spacing.level / force.abs()
    return spacing._replace(margin=torch.where(margin > PROHIBITIVE * matching, matching, margin))


def confined(problem: Constrained, near: Point, spacing: Spacing) -> tuple[Point, Spacing]:
    """The point and the margins, drawn towards zero where a constraint has only a small mass to
    share out among variables that cannot be negative.

    With the barrier's weights in the same proportion, such a tail is solved along with the rest.
    """
    point = _inside(problem, near, spacing.margin)
    C, ones = problem.C, torch.ones_like(point.x)
    floored, (lower, upper) = ones * (problem.g.bounds()[0] == 0), problem.h.bounds()
    sums, magnitudes = C.mv(floored), C.magnitudes.mv(ones)
    mass = torch.where(sums > 0, torch.zeros_like(sums) + upper, -lower)
    mass = mass.masked_fill((sums.abs() < magnitudes) | (mass <= 0), torch.inf)
    has_tail = any_entry(mass * problem.z_scale.sqrt() < _TAIL * problem.scaling.typical)
    mass = mass.masked_fill(~has_tail, torch.inf)
    of_x = (C.magnitudes.rmv(mass.reciprocal()) * point.x).reciprocal().abs().clamp(max=1)
    of_z = (mass * problem.z_scale.sqrt() / problem.scaling.typical).clamp(max=1)
    z = torch.where((of_z < 1) & (upper - lower == torch.inf), 0, point.z)
    share = torch.cat([of_x, of_z], 1)
    return Point(point.x * of_x, z, point.y), Spacing(spacing.margin * share, spacing.level, share)


def least_squares_point(problem: Constrained) -> Point:
    """A point that nearly meets the constraints, as near to the bounds as `q` allows."""
    y = problem.f.q.new_zeros(len(problem.index), problem.C.shape[0])
    zero = Point(torch.zeros_like(problem.f.q), y, y)
    blocks = problem.blocks(problem.at(zero))
    origin = problem.with_values(zero, [b.penalty.prox(b.value, b.step) for b in blocks])
    reduced, descents = [], []
    for block in problem.blocks(origin):
        lower, upper = block.penalty.bounds()
        movable = torch.zeros_like(block.value) + lower < upper
        reduced.append(Reduced(movable, block.scale, block.scale))
        descents.append(-block.gradient)
    solve = problem.newton_system(origin, reduced, _GIVE, tol=1e-3)
    d = solve([*descents, -problem.gap(origin)]).d
    return origin + d.combined(d, lambda v, _: v.nan_to_num(0, 0, 0))


def _inside(problem: Problem, near: Point, margin: Tensor) -> Point:
    """The nearest point that keeps this margin."""
    blocks, values = problem.blocks(near), []
    for block, own in zip(blocks, apart(margin, near), strict=True):
        g = block.penalty.flat()
        lower, upper = g.bounds()
        value = g.project(block.value).clamp(lower + own, upper - own)
        has_cones = isinstance(block.penalty, Conic)
        values.append(block.penalty.inside(value, own) if has_cones else value)
    return problem.at(problem.with_values(near, values))
