"""The certificate: a backward error, entry by entry, after Oettli and Prager.

A point keeps its bounds exactly, and its `y` is made a subgradient of `h` at `z`, so
complementarity is exact too. What remains are the equations `C x + d = z` and
`Q x + q + C'y + subgradient = 0`. Each is measured against the magnitudes of its own terms. If the
largest ratio is `e`, the point is the exact solution of a problem in which no entry of the data has
changed by more than the share `e` of itself.

No choice of units can hide an error from that, nor can a huge entry elsewhere. Two kinds of problem
have rules of their own: least squares in `least_squares.py`, and in `norms.py` those whose entries
cannot be told apart.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, ratio
from ..problems import Constrained, FitProblem, Point, Problem
from ..tolerances import CANCELLATION, FAR_OUT, OBJECTIVE_WEIGHT, Tolerances, precision
from .least_squares import certificate
from .norms import normwise_residual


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
    """A feasible point, how good it is, and whether the host knows that every problem passes."""

    point: Point
    residual: Tensor
    passed: bool = False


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
        error = normwise_residual(problem, point, tol)
        return Verdict(point, error, error.max().item() <= tol)
    found = equations(problem, point := problem.tidied(point))
    constrained = isinstance(problem, Constrained)
    if not constrained:
        bound = _bound_on_error(problem, point, found[0], tol)
        if bound.max().item() <= tol:
            return Verdict(point, bound, passed=True)
    lost_slopes = cancellation(problem, point, found[0])
    error = backward_error(problem, point, found, lost_slopes, tol)
    in_norm = largest_error(problem, found, 1.0)
    if constrained:  # Its multipliers may be huge on the way, and still improve.
        in_norm = torch.where(error > 1, in_norm.maximum(lost_slopes), in_norm)
    if isinstance(problem, Constrained) and not problem.polyhedral:
        in_norm = in_norm.maximum(duality_gap(problem, point, found))
    rank = in_norm.clamp(min=tolerances.unresolved)
    rank = rank if constrained else rank + (error > 1)
    return Verdict(
        point, torch.where(error <= tolerances.acceptable_tol, error.minimum(rank), rank)
    )


def _bound_on_error(problem: Problem, point: Point, stationarity: Equations, tol: float) -> Tensor:
    """In a fifth of its launches, a number that `backward_error` is under if this is under `tol`.

    No equation gets a floor. Terms that are far beyond both their own cost and `Q x` are refused,
    so nothing can be lost in their cancellation, and the point is not far out on a ray.
    """
    violation, terms, root = stationarity
    levels = precision(terms.dtype)
    growth = min(FAR_OUT, max(CANCELLATION, tol) / (tol + levels.eps) / 2)
    slopes = problem.scaling.q_size.maximum(inf_norm((point.gradient - problem.f.q) / root))
    grown = inf_norm(terms / root / slopes) > growth
    return inf_norm(violation / terms.clamp(min=levels.tiny)) + grown
