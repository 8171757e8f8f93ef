"""The barrier problem at which `smoothing` differentiates."""

import torch
from torch import Tensor

from ..algorithms.interior_point import InteriorPoint
from ..batch import inf_norm, select
from ..methods import Options
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..penalties import Box
from ..penalties.sensitivity import barrier_derivatives
from ..problems import Constrained, Point, Problem, Statement, set_up
from ..termination.optimality import residual
from ..tolerances import Tolerances, precision
from .convexity import checked_for_convexity
from .job import chunk_length
from .presolve import presolve

# A product of a slack and its multiplier may be off the weight by this many times the tolerance.
_CENTRING_SLACK = 100
# The steps without progress after which the method gives up.
_PATIENCE = 30


def solve_barrier_problem(given: Statement, solution: Point, weight: float) -> Results:
    """Replace each bound and kink by a barrier of this weight, and solve from the exact
    solution."""
    tolerances = Tolerances.of(None, solution.x.dtype, solution.x.dtype)
    given = presolve(given.replace(f=given.f.formed()))
    problem, origin, status = set_up(given, solution.x, tolerances, pin=False)
    results = Results.starting_at(origin, status)
    loop = Loop(results, tolerances, Options().step_limit, judge=_judge)
    problem = problem if isinstance(problem, Constrained) else problem.calibrated()
    problem, levels = checked_for_convexity(problem, results, tolerances), precision(origin.x.dtype)
    # The barrier moves `x`, as `q` does.
    bound = problem.scaling.divergence_bound + levels.growth * weight**0.5
    problem = problem.replace(scaling=problem.scaling.replace(divergence_bound=bound))
    # The depth of the start, the room that the bounds are given, and the steps. Constraints may
    # leave no interior, and then get a sliver of one.
    attempts = (
        [(1.0, 0.0, 40), (100.0, levels.half, 200)] if given.C else [(1.0, 0.0, loop.max_iter)]
    )
    for chunk in problem.index.split(chunk_length(problem)):
        for depth, room, steps in attempts:
            if part := loop.pending(problem.select(chunk), above=tolerances.acceptable_tol):
                state = InteriorPoint.start(part, select(solution, part.index), depth, weight, room)
                loop.run(state, Budget(steps, _PATIENCE))
    loop.conclude(problem.index)
    results.step = _steps(problem, results.best.x, weight)
    return results


def _judge(state: InteriorPoint, tol: float) -> tuple[Point, Tensor]:
    """Stationarity, with the barriers' gradients for the penalties', and the distance off
    centre."""
    problem, point = state.problem, state.interior
    slopes = state.by_block([barrier.subgradient() for barrier in state.barriers])
    pinned = Box(*(point.x.masked_fill(state.movable[0], side) for side in (-torch.inf, torch.inf)))
    smooth = problem.replace(f=problem.f.replace(q=problem.f.q + slopes[0]), g=pinned)
    judged = Point(point.x)
    if isinstance(smooth, Constrained):
        smooth = smooth.replace(h=Box(point.z, point.z))
        judged = Point(point.x, point.z, torch.where(state.movable[1], slopes[1], point.y))
    found = residual(smooth, judged, tol)
    for barrier in state.barriers:
        off_centre = inf_norm((barrier.products() / state.weight - barrier.exists).flatten(1))
        found = found.maximum(off_centre / _CENTRING_SLACK)
    return point, found


def _steps(problem: Problem, x: Tensor, weight: float) -> Point:
    """Those with which the derivative sees a Newton matrix of unit diagonal."""
    if isinstance(problem, Constrained):  # It keeps its equilibrated units.
        return Point(problem.scaling.step, problem.z_scale.reciprocal())
    curvature = problem.scaling.x_weight.square() + barrier_derivatives(problem.g, x, weight)[0]
    return Point(torch.where(curvature > 0, curvature, problem.scaling.scale).reciprocal_())
