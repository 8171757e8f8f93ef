"""The barrier problem at which `smoothing` differentiates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithms.centring import start_near
from ..algorithms.interior_point import InteriorPoint
from ..batch import inf_norm, select
from ..methods import Options
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..penalties import Box
from ..penalties.sensitivity import barrier_derivatives
from ..problems import Constrained, Point, Problem, Statement, set_up
from ..termination.norms import normwise_residual
from ..termination.optimality import judge
from ..tolerances import WIDENING, Tolerances, precision
from .convexity import checked_for_convexity
from .job import chunk_length
from .presolve import in_working_form

# A product of a slack and its multiplier may be off the weight by this many times the tolerance.
_CENTRING_SLACK = 100
# The steps without progress after which the method gives up.
_PATIENCE = 30


class Attempt(NamedTuple):
    """A run of so many `steps`, with the `depth` and `room` of `start_near`."""

    steps: int
    depth: float = 1.0
    room: float = 0.0
    constraint_eps: float = 0.0


def solve_barrier_problem(given: Statement, solution: Point, weight: float) -> Results:
    """Replace each bound and kink by a barrier of this weight, and solve from the exact
    solution."""
    given = in_working_form(given.replace(f=given.f.formed()))
    tolerances = Tolerances.of(None, solution.x.dtype, solution.x.dtype)
    problem, origin, status = set_up(given, solution.x, tolerances, pin=False)
    results = Results.starting_at(origin, status)
    loop = Loop(results, tolerances, Options().step_limit, judge=_judge)
    problem = problem if isinstance(problem, Constrained) else problem.calibrated()
    problem, levels = checked_for_convexity(problem, results, tolerances), precision(origin.x.dtype)
    # The barrier moves `x`, as `q` does.
    bound = problem.scaling.divergence_bound + levels.growth * weight**0.5
    problem = problem.replace(scaling=problem.scaling.replace(divergence_bound=bound))
    for chunk in problem.index.split(chunk_length(problem)):
        for attempt in _attempts(given, loop.max_iter):
            if part := loop.pending(problem.select(chunk), above=tolerances.acceptable_tol):
                part = part.replace(constraint_eps=attempt.constraint_eps) if given.C else part
                near = select(solution, part.index)
                state = start_near(part, near, attempt.depth, weight, attempt.room)
                loop.run(state, Budget(attempt.steps, _PATIENCE))
    loop.conclude(problem.index)
    results.step = _steps(problem, results.best.x, weight)
    return results


def _attempts(given: Statement, max_iter: int) -> list[Attempt]:
    """Constraints may leave no interior, and then get a sliver of one. If they conflict by their
    rounding, that must be wider."""
    if given.C is None:
        return [Attempt(max_iter)]
    sliver, eps = precision(given.f.q.dtype).half, given.constraint_eps
    return [
        Attempt(40, constraint_eps=eps),
        Attempt(150, 100.0, sliver),
        Attempt(150, 100.0, max(sliver, 16 * WIDENING), max(eps, WIDENING)),
    ]


def _judge(state: InteriorPoint, tolerances: Tolerances) -> tuple[Point, Tensor]:
    """Stationarity, with the barriers' gradients for the penalties', and the distance off
    centre."""
    problem, point = state.problem, state.interior
    slopes = state.by_block([barrier.subgradient() for barrier in state.barriers])
    pinned = Box(*(point.x.masked_fill(state.movable[0], side) for side in (-torch.inf, torch.inf)))
    smooth = problem.replace(f=problem.f.replace(q=problem.f.q + slopes[0]), g=pinned)
    if isinstance(smooth, Constrained):
        smooth = smooth.replace(h=Box(point.z, point.z), q_terms=smooth.q_terms + slopes[0].abs())
        judged = Point(point.x, point.z, torch.where(state.movable[1], slopes[1], point.y))
        found = judge(smooth, judged, tolerances)[1]
    else:
        found = normwise_residual(smooth, Point(point.x), tolerances.tol)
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
