"""The certificate: a backward error, entry by entry, after Oettli and Prager.

A point keeps its bounds exactly, and its `y` is made a subgradient of `h` at `z`, so
complementarity is exact too. What remains are the equations `C x + d = z` and
`Q x + q + C'y + subgradient = 0`. Each is measured against the magnitudes of its own terms. If the
largest ratio is `e`, the point is the exact solution of a problem in which no entry of the data has
changed by more than the share `e` of itself.

No choice of units can hide an error from that, nor can a huge entry elsewhere. Least squares has
a rule of its own in `least_squares.py`. A problem whose entries cannot be told apart is judged in
norms: one with a matrix that is known by its products, or with a penalty that couples coordinates.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, ratio
from ..problems import Constrained, FitProblem, Point, Problem
from ..tolerances import (
    CANCELLATION,
    FAR_OUT,
    OBJECTIVE_WEIGHT,
    POOLED_SLACK,
    Tolerances,
    precision,
)
from .least_squares import certificate


class Equations(NamedTuple):
    """By how much some equations are violated, the sum of the magnitudes of each one's terms, and
    the size of such a sum where the scaled variables are 1."""

    violation: Tensor
    terms: Tensor
    unit: Tensor

    def less(self, forgiven: Tensor | float) -> "Equations":
        """With so much of each violation forgiven."""
        return self._replace(violation=(self.violation - forgiven).clamp_(min=0))


class Verdict(NamedTuple):
    """A feasible point, and how good it is."""

    point: Point
    residual: Tensor


def equations(problem: Problem, point: Point) -> list[Equations]:
    """Those of stationarity, and then any constraints, at a point whose gradient is known."""
    least = problem.blocks(point)[0].least_subgradient()
    stationarity = Equations(least.abs(), problem.terms(point), problem.scaling.root)
    if not isinstance(problem, Constrained):
        return [stationarity]
    terms, eps = problem.constraint_terms(point), problem.constraint_eps
    constraints = Equations(problem.gap(point).abs(), terms, problem.z_scale.rsqrt())
    return [stationarity, constraints.less(2 * eps * terms) if eps else constraints]


def largest_error(problem: Problem, found: list[Equations], floor: float) -> Tensor:
    """The largest ratio, if each equation has at least this share of the typical terms."""
    typical = problem.scaling.typical
    ratios = [ratio(v.violation, v.terms.addcmul(v.unit, typical, value=floor)) for v in found]
    return (torch.cat(ratios, 1) if len(found) > 1 else ratios[0]).amax(1, keepdim=True)


def backward_error(
    problem: Problem, point: Point, found: list[Equations], lost_slopes: Tensor, tol: float
) -> Tensor:
    """The certificate's residual. Beside the ratios it has two tests, which can only reject."""
    underflow = precision(point.x.dtype).negligible
    error = largest_error(problem, found, underflow)
    if isinstance(problem, Constrained):
        # Under ill-conditioned constraints, a near miss can be far from the least objective.
        lost = ratio(dot(point.y.abs(), found[1].violation), problem.objective_terms(point))
        error = torch.where(error > tol, error.maximum(OBJECTIVE_WEIGHT * lost), error)
        if not problem.polyhedral:
            error = error.maximum(duality_gap(problem, point, found))
    return error + (lost_slopes > max(CANCELLATION, tol))


def duality_gap(problem: Constrained, point: Point, found: list[Equations]) -> Tensor:
    """With cones or groups: the share of the objective that the point may be off by. Far out on a
    cone that flattens, as under `log(x)`, the equations alone would hold to any tolerance."""
    x, z, y, curved = point.x, point.z, point.y, problem.h.curved()
    inside = problem.h.value(z * curved)[:, None] - dot(y, z * curved)
    gap = inside.abs() + dot(x.abs(), found[0].violation) + dot(y.abs(), found[1].violation)
    return ratio(gap, problem.objective_terms(point) + problem.scaling.typical.square())


def cancellation(problem: Any, point: Point, stationarity: Equations) -> Tensor:
    """The share of the objective's slopes that is left unknown. Huge entries of `x` or `y` that
    cancel each other would otherwise excuse any error.

    Each coordinate is measured by the largest slope that is at work, or by its own cost. Another's
    cost is not at work on a bound, as it may be 1e20 to forbid a choice.
    """
    (violation, terms, root), x, Q = stationarity, point.x, problem.f.hessian
    levels, free = precision(x.dtype), problem.g.free_at(x)
    held = (point.gradient.abs() > levels.half * terms).masked_fill_(free, False)
    unknown = violation.add(terms, alpha=levels.eps).masked_fill_(held, 0) / root
    # The terms of `Q x` count for a coordinate that is held, or if there is no linear term.
    counted = torch.where(any_entry(problem.f.q.bool()), x * held, x)
    curved = Q(x).abs().maximum(Q.terms(counted)) / root
    costs = problem.costs(point) / root
    # The least cost is always at work. With none, and no curvature, any multipliers will do.
    least = costs.masked_fill(costs == 0, torch.inf).amin(1, keepdim=True)
    at_work = inf_norm(curved.maximum(costs * free)).maximum(least.nan_to_num(posinf=0.0))
    return inf_norm(unknown / costs.maximum(at_work)).masked_fill_(at_work == 0, 0)


def residual(problem: Problem, point: Point, tol: float) -> Tensor:
    """That of a feasible point, by the problem's own rule."""
    if not problem.entrywise:
        return normwise_residual(problem, point, tol)
    found = equations(problem, point := problem.tidied(point))
    return backward_error(problem, point, found, cancellation(problem, point, found[0]), tol)


def judge(problem: Problem, point: Point, tolerances: Tolerances) -> Verdict:
    """For the loop: a feasible point, which may have been tidied, and how good it is.

    That is its residual if it passes. A ratio can stay near 1 until the very last step, so points
    that fail are ranked by their errors in norm, from `tolerances.unresolved` upwards.
    """
    tol = tolerances.tol
    if isinstance(problem, FitProblem):
        return Verdict(*certificate(problem, point))
    if not problem.entrywise:
        return Verdict(point, normwise_residual(problem, point, tol))
    found = equations(problem, point := problem.tidied(point))
    constrained = isinstance(problem, Constrained)
    if not constrained and (bound := _bound_on_error(problem, point, found[0], tol)).max() <= tol:
        return Verdict(point, bound)
    lost_slopes = cancellation(problem, point, found[0])
    error = backward_error(problem, point, found, lost_slopes, tol)
    in_norm = largest_error(problem, found, 1.0)
    # Multipliers may be huge on the way, and still improve. Without a cost, all slopes may vanish.
    if constrained:
        cancels = (lost_slopes > max(CANCELLATION, tol)) & any_entry(problem.f.q.bool())
        in_norm = torch.where(cancels, in_norm.maximum(lost_slopes), in_norm)
    if isinstance(problem, Constrained) and not problem.polyhedral:
        in_norm = in_norm.maximum(duality_gap(problem, point, found))
    rank = in_norm.clamp(min=tolerances.unresolved)
    rank = rank if constrained else rank + (error > 1)
    passes = error <= tolerances.acceptable_tol
    return Verdict(point, torch.where(passes, error.minimum(rank), rank))


def _bound_on_error(problem: Problem, point: Point, stationarity: Equations, tol: float) -> Tensor:
    """In a fifth of its launches, a number that `backward_error` is under if this is under `tol`.
    It refuses terms that are far beyond both their own cost and `Q x`, as those may cancel."""
    (violation, terms, root), levels = stationarity, precision(point.x.dtype)
    growth = min(FAR_OUT, max(CANCELLATION, tol) / (tol + levels.eps) / 2)
    slopes = problem.scaling.q_size.maximum(inf_norm((point.gradient - problem.f.q) / root))
    grown = inf_norm(terms / root / slopes) > growth
    return inf_norm(violation / terms.clamp(min=levels.tiny)) + grown


def interior_error(problem: Constrained, point: Point) -> tuple[Point, Tensor]:
    """For a point whose `z` and `y` are within their cones: that point, tidied elsewhere.

    Without strict complementarity, it is far from any on their boundary that meets the equations
    as well. So it is judged as it is: by its equations in norm, and by its duality gap.
    """
    h, curved = problem.h, problem.h.curved()
    flat = problem.replace(h=h.flat()).tidied(point)
    z, y = torch.where(curved, point.z, flat.z), torch.where(curved, point.y, flat.y)
    found = equations(problem, point := problem.at(Point(point.x, z, y)))
    error = largest_error(problem, found, 1.0).maximum(duality_gap(problem, point, found))
    # Without a linear term, all slopes may vanish together, and leave none to measure by.
    q, scaling = problem.f.q, problem.scaling
    f = problem.f.replace(q=torch.where(any_entry(q != 0), q, scaling.typical * scaling.root))
    lost_slopes = cancellation(problem.replace(f=f), point, found[0])
    return point, torch.where(lost_slopes > CANCELLATION, error.maximum(lost_slopes), error)


def within_cones(problem: Constrained, point: Point) -> Point:
    """The nearest point that `interior_error` takes."""
    h, step = problem.h, problem.z_scale.reciprocal()
    z = h.prox(point.z, 0 * step + torch.finfo(step.dtype).tiny)
    y = point.y - h.prox(step * point.y, step) / step
    return point.replace(z=z, y=torch.where(h.curved(), y, point.y))


def relative_violation(
    violation: Tensor, q_size: Tensor, x_norm: Tensor, q_norm: Tensor, rounding: Tensor
) -> Tensor:
    """The rule in norms: `|violation| <= tol * (|q| + min(x_norm, q_norm) + rounding)`.

    `x` counts in full only as far as `q` reaches, or a point far out on a flat would pass.
    """
    return inf_norm(violation / (q_size + (torch.minimum(x_norm, q_norm) + rounding)))


def normwise_residual(
    problem: Problem, point: Point, tol: float, eps: float | None = None
) -> Tensor:
    """The residual at a feasible point that is known to `eps`, by default the arithmetic's own."""
    scaling, levels = problem.scaling, precision(point.x.dtype)
    point = problem.at(point) if point.gradient is None else point
    (block,) = problem.blocks(point)
    # A box would clip the step, and so hide a coordinate on the wrong bound. Once `x` is rounded
    # only the step will do, as rounding may have taken it off a bound.
    r = (
        block.step * block.least_subgradient()
        if problem.polyhedral and not eps
        else block.iterate().r
    )
    # Q x sums `lipschitz` terms of the size of x, and the step and the prox round a few more.
    per_x = (scaling.lipschitz + 4) * ((eps or levels.eps) / max(tol, levels.finest))
    violation, x_norm = r / (scaling.step * scaling.root), scaling.x_norm(point.x)
    found = relative_violation(violation, scaling.q_size, x_norm, scaling.q_norm, per_x * x_norm)
    found.add_(x_norm > scaling.divergence_bound)
    if (least := problem.unpooled_violation(point.x, point.gradient)) is None:
        return found
    # Pooling hides small columns from `r`, so each is also judged in its own units.
    root, x_norm = scaling.unpooled().root, scaling.unpooled().x_norm(point.x)
    q_size = problem.f.q.abs() / root + levels.tiny
    own = relative_violation(least / root, q_size, x_norm, x_norm, scaling.lipschitz * x_norm)
    return torch.maximum(found, own / POOLED_SLACK)
