"""The barrier problem at which `smoothing` differentiates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithms.centring import start_near
from ..algorithms.interior_point import InteriorPoint
from ..batch import indices_where, inf_norm, select
from ..methods import Options
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..penalties import Box
from ..penalties.sensitivity import barrier_derivatives, without_bounds
from ..problems import Constrained, Point, Problem, Statement, set_up
from ..solution import Status, has_answer
from ..termination.norms import normwise_residual
from ..termination.optimality import Verdict, cancellation, equations, largest_error
from ..tolerances import CANCELLATION, WIDENING, Tolerances, precision
from .convexity import checked_for_convexity
from .job import chunk_length
from .presolve import in_working_form
from .subgradients import Subgradients
from .ties import leaving_at_no_cost

# A product of a slack and its multiplier may be off the weight by this many times the tolerance.
_CENTRING_SLACK = 100
# The steps that nearly all problems need at most, and those without progress that end a run.
_USUAL_STEPS, _PATIENCE = 40, 30
# Each equation is taken to have this share of the typical terms. A barrier pins whatever is
# smaller, so the derivative does not depend on its last digits.
_FLOOR = 1e-4


class Attempt(NamedTuple):
    """A run of so many `steps`, with the `depth` and `room` of `start_near`."""

    steps: int
    depth: float = 1.0
    room: float = 0.0


def solve_barrier_problem(given: Statement, solution: Point, weight: float) -> Results:
    """Replace each bound and kink by a barrier of this weight, and solve from the exact solution.

    If the solutions go on without end, a barrier pushes `x` out along them for ever. In the limit
    it has no effect there, so those bounds are dropped. The results' `u` is 1 where one was.
    """
    given = in_working_form(given.replace(f=given.f.formed()))
    given = _consistent(given, solution.x) if given.C else given
    results = _solve(given, solution, weight, [Attempt(_USUAL_STEPS)])
    results.u = results.best.combined(results.best, lambda v, _: torch.zeros_like(v))
    unsolved = has_answer(results.status) & (results.status != Status.CONVERGED)
    if not len(failed := indices_where(unsolved)):
        return results
    part, start = given.select(failed), solution.take(failed)
    dropped = _receding(part, start, results.step.take(failed))
    part = part.replace(g=without_bounds(part.g, dropped[0]))
    attempts = [Attempt(Options().step_limit)]
    if given.C:  # Constraints may leave no interior, and then get a sliver of one.
        part = part.replace(h=without_bounds(part.h, dropped[1]))
        slivers = precision(start.x.dtype).half, 16 * WIDENING
        attempts = [Attempt(_USUAL_STEPS)] * any(mask.any() for mask in dropped)
        attempts += [Attempt(200, 100.0, room) for room in slivers]
    found = _solve(part, start, weight, attempts)
    found.u = Point(*[mask.to(start.x.dtype) for mask in dropped])
    results.merge(failed, found)
    return results


def _consistent(given: Statement, x: Tensor) -> Statement:
    """Equalities that conflict by their rounding are moved to where the solution has them."""
    (lower, upper), image = given.h.bounds(), given.image(x)
    terms = given.C.magnitudes.mv(x.abs()) + (0 if given.d is None else given.d.abs())
    terms = terms if given.side_terms is None else terms + given.side_terms
    # Where the terms cancel, what is left must not pass for the size of the problem.
    image = image * (image.abs() > precision(x.dtype).flat * terms)
    if given.h.lower is not None and given.h.upper is not None:
        moved = (lower == upper) & ((image - lower).abs() <= 4 * WIDENING * terms)
        lower, upper = (torch.where(moved, image, bound) for bound in (lower, upper))
        given = given.replace(h=given.h.replace(lower=lower, upper=upper))
    return given.replace(constraint_eps=0.0)


def _receding(given: Statement, solution: Point, step: Point) -> list[Tensor]:
    """For `x` and any `z`, the coordinates with one bound that can go ever further from it."""
    dual = -given.f.gradient(solution.x) - (given.C.rmv(solution.y) if given.C else 0)
    parts = [(given.g, solution.x, dual, step.x), (given.h, solution.z, solution.y, step.z)]
    blocks = []
    for g, value, multiplier, own in parts[: 2 if given.C else 1]:
        zero = torch.zeros_like(value)
        held = zero != (0 if g.mu is None else g.mu)
        below, above = ((zero + bound).isfinite() | held for bound in g.bounds())
        least, most = zero.masked_fill(below, -torch.inf), zero.masked_fill(above, torch.inf)
        blocks.append(Subgradients(value, multiplier, least, most, own.sqrt().expand_as(value)))
    return leaving_at_no_cost(given, blocks)


def _solve(given: Statement, solution: Point, weight: float, attempts: list[Attempt]) -> Results:
    tolerances = Tolerances.of(None, solution.x.dtype, solution.x.dtype)
    tolerances = tolerances.for_constraints if given.C else tolerances
    problem, origin, status = set_up(given.replace(x0=solution.x), tolerances, pin=False)
    results = Results.starting_at(origin, status)
    loop = Loop(results, tolerances, Options().step_limit, judge=_judge)
    problem = problem if isinstance(problem, Constrained) else problem.calibrated()
    problem, levels = checked_for_convexity(problem, results, tolerances), precision(origin.x.dtype)
    # The barrier moves `x`, as `q` does.
    bound = problem.scaling.divergence_bound + levels.growth * weight**0.5
    problem = problem.replace(scaling=problem.scaling.replace(divergence_bound=bound))
    for chunk in problem.index.split(chunk_length(problem)):
        for attempt in attempts:
            if part := loop.pending(problem.select(chunk), above=tolerances.acceptable_tol):
                near = select(solution, part.index)
                state = start_near(part, near, attempt.depth, weight, attempt.room)
                loop.run(state, Budget(attempt.steps, _PATIENCE))
    loop.conclude(problem.index)
    results.step = _steps(problem, results.best.x, weight)
    return results


def _judge(state: InteriorPoint, tolerances: Tolerances) -> Verdict:
    """Stationarity, with the barriers' gradients for the penalties', and the distance off
    centre."""
    problem, point = state.problem, state.interior
    slopes = state.by_block([barrier.subgradient() for barrier in state.barriers])
    pinned = Box(*(point.x.masked_fill(state.movable[0], side) for side in (-torch.inf, torch.inf)))
    smooth = problem.replace(f=problem.f.replace(q=problem.f.q + slopes[0]), g=pinned)
    if isinstance(smooth, Constrained):
        smooth = smooth.replace(h=Box(point.z, point.z), q_terms=smooth.q_terms + slopes[0].abs())
        judged = Point(point.x, point.z, torch.where(state.movable[1], slopes[1], point.y))
        found = _backward_error(smooth, smooth.tidied(judged), state.weight)
    else:
        found = normwise_residual(smooth, Point(point.x), tolerances.tol)
    for barrier in state.barriers:
        off_centre = inf_norm((barrier.products() / state.weight - barrier.exists).flatten(1))
        found = found.maximum(off_centre / _CENTRING_SLACK)
    return Verdict(point, found)


def _backward_error(problem: Constrained, point: Point, weight: float) -> Tensor:
    """The backward error with that floor. `q` holds the barriers' slopes, which may cancel it."""
    found = equations(problem, point)
    slopes = problem.q_terms + weight**0.5 * problem.scaling.root
    lost = cancellation(problem.replace(f=problem.f.replace(q=slopes)), point, found[0])
    return largest_error(problem, found, _FLOOR) + (lost > CANCELLATION)


def _steps(problem: Problem, x: Tensor, weight: float) -> Point:
    """Those with which the derivative sees a Newton matrix of unit diagonal."""
    if isinstance(problem, Constrained):  # It keeps its equilibrated units.
        return Point(problem.scaling.step, problem.z_scale.reciprocal())
    curvature = problem.scaling.x_weight.square() + barrier_derivatives(problem.g, x, weight)[0]
    return Point(torch.where(curvature > 0, curvature, problem.scaling.scale).reciprocal_())
