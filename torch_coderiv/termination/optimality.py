"""The certificate: a backward error, entry by entry, after Oettli and Prager.

A point keeps its bounds exactly, and its `y` is made a subgradient of `h` at `z`, so
complementarity is exact too. What remains are the equations `C x = z` and
`Q x + q + C'y + subgradient = 0`. Each is measured against the magnitudes of its own terms. If the
largest ratio is `e`, the point is the exact solution of a problem in which no entry of the data has
changed by more than the share `e` of itself.

No choice of units can hide an error from that, nor can a huge entry elsewhere. Two kinds of problem
have rules of their own: least squares in `least_squares.py`, and in `norms.py` those whose entries
cannot be told apart.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import dot, inf_norm, ratio
from ..problems import Constrained, FitProblem, Point, Problem
from ..tolerances import CANCELLATION, OBJECTIVE_WEIGHT, Tolerances, precision
from .least_squares import certificate
from .norms import normwise_residual


class Equations(NamedTuple):
    """By how much some equations are violated, the sum of the magnitudes of each one's terms, and
    the size that such a sum typically has in this problem."""

    violation: Tensor
    terms: Tensor
    typical: Tensor

    def error(self, floor: float) -> Tensor:
        """The largest ratio, if each equation has at least this share of the typical terms."""
        return ratio(self.violation, self.terms.add(self.typical, alpha=floor)).amax(
            1, keepdim=True
        )


def largest_error(found: list[Equations], floor: float) -> Tensor:
    """The largest `error` of them all."""
    return functools.reduce(torch.maximum, [part.error(floor) for part in found])


def equations(problem: Problem, point: Point) -> list[Equations]:
    """Those of stationarity, and then any constraints, at a point whose gradient is known."""
    typical, least = problem.scaling.typical, problem.blocks(point)[0].least_subgradient()
    stationarity = Equations(least.abs(), problem.terms(point), typical * problem.scaling.root)
    if not isinstance(problem, Constrained):
        return [stationarity]
    terms = problem.constraint_terms(point)
    violation = (problem.gap(point).abs() - 2 * problem.constraint_eps * terms).clamp(min=0)
    return [stationarity, Equations(violation, terms, typical * problem.z_scale.rsqrt())]


def backward_error(
    problem: Problem, point: Point, found: list[Equations], lost_slopes: Tensor, tol: float
) -> Tensor:
    """The certificate's residual. Beside the ratios it has two tests, which can only reject."""
    underflow = precision(point.x.dtype).negligible
    error = largest_error(found, underflow)
    if isinstance(problem, Constrained):
        # Under ill-conditioned constraints, a near miss can be far from the least objective.
        lost = ratio(dot(point.y.abs(), found[1].violation), problem.objective_terms(point))
        error = torch.where(error > tol, error.maximum(OBJECTIVE_WEIGHT * lost), error)
    return error + (lost_slopes > max(CANCELLATION, tol))


def cancellation(problem: Problem, point: Point, stationarity: Equations) -> Tensor:
    """The share of the objective's slopes that is left unknown. Huge entries of `x` or `y` that
    cancel each other would otherwise excuse any error."""
    root = problem.scaling.root
    unknown = stationarity.violation.add(stationarity.terms, alpha=precision(root.dtype).eps)
    return ratio(inf_norm(unknown / root), inf_norm(problem.slopes(point) / root))


def residual(problem: Problem, point: Point, tol: float) -> Tensor:
    """That of a feasible point, by the problem's own rule."""
    if not problem.entrywise:
        return normwise_residual(problem, point, tol)
    found = equations(problem, point := problem.tidied(point))
    return backward_error(problem, point, found, cancellation(problem, point, found[0]), tol)


def judge(problem: Problem, point: Point, tolerances: Tolerances) -> tuple[Point, Tensor]:
    """For the loop: a feasible point, which may have been tidied, and how good it is.

    That is its residual if it passes. A ratio can stay near 1 until the very last step, so points
    that fail are ranked by their errors in norm, from `tolerances.unresolved` upwards.
    """
    if isinstance(problem, FitProblem):
        return certificate(problem, point)
    if not problem.entrywise:
        return point, normwise_residual(problem, point, tolerances.tol)
    found = equations(problem, point := problem.tidied(point))
    lost_slopes = cancellation(problem, point, found[0])
    error = backward_error(problem, point, found, lost_slopes, tolerances.tol)
    in_norm = largest_error(found, 1.0)
    if isinstance(
        problem, Constrained
    ):  # Its multipliers may be huge on the way, and still improve.
        in_norm = torch.where(error > 1, in_norm.maximum(lost_slopes), in_norm)
        rank = in_norm.clamp(min=tolerances.unresolved)
    else:
        rank = in_norm.clamp(min=tolerances.unresolved) + (error > 1)
    return point, torch.where(error <= tolerances.acceptable_tol, error, rank)
