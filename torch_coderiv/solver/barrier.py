"""The barrier problem at which `smoothing` differentiates."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..algorithms.centring import centred, joined_block, spacing_near, under_pressure
from ..algorithms.curved import Curved
from ..algorithms.interior import Direction, apart
from ..algorithms.interior_point import InteriorPoint
from ..batch import indices_where, inf_norm, select
from ..methods import Options
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..penalties import Box, Conic
from ..penalties.polyhedral import barrier_derivatives, with_room
from ..problems import Constrained, Point, Problem, Statement, set_up
from ..solution import Status, has_answer
from ..termination import optimality
from ..tolerances import CANCELLATION, WIDENING, Tolerances, precision
from .presolve import in_working_form
from .staged import checked_for_convexity, chunk_length
from .ties import Subgradients, leaving_at_no_cost

# A product of a slack and its multiplier may be off the weight by this many times the tolerance.
_CENTRING_SLACK = 100
# The steps that nearly all problems need at most, and those without progress that end a run.
_USUAL_STEPS, _PATIENCE = 40, 30
# The start keeps this share of the solution's size from each bound.
_DEPTH = 0.1
# A slack under the first share of the root of the weight has been squeezed to nothing. For the
# derivative it gets the second, which is stiff, but lets the constraints move it.
_SQUEEZED, _ROOM = 1e-5, 1e-4
# Each equation is taken to have this share of the typical terms. A barrier pins whatever is
# smaller, so the derivative does not depend on its last digits.
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Centring(InteriorPoint):
    """The interior-point method, stopped on the central path at this `weight`."""

    weight: float

    def aims(self, affine: Direction, length: Tensor, centring: Tensor) -> list[Tensor]:
        weight = centring * self.interior.weight()
        trust = length * (weight > self.weight)
        return self.interior.corrected(affine, weight.clamp(min=self.weight), trust)

    def proposed(self, point: Point, affine: Direction) -> Point:
        return point

    def judged(self, tolerances: Tolerances) -> optimality.Verdict:
        return _judge(self, tolerances)


def solve_barrier_problem(given: Statement, solution: Point, weight: float) -> Results:
    """Replace each bound and kink by a barrier of this weight, and solve from the exact solution.

    Two kinds of problem have no solution under a barrier, and get the limit of those that have. If
    the solutions go on without end, it pushes `x` out along them for ever, so those bounds are
    dropped. If the constraints leave no interior, what they squeeze is pinned. The results' `u` is
    how far the derivative must take each bound to have moved out.
    """
    given = in_working_form(given.replace(f=given.f.formed()))
    given = _consistent(given, solution.x) if given.C else given
    results = _solve(given, solution, weight, _USUAL_STEPS)
    results.u = results.best.combined(results.best, lambda v, _: torch.zeros_like(v))
    unsolved = has_answer(results.status) & (results.status != Status.CONVERGED)
    if not len(failed := indices_where(unsolved)):
        return results
    part, start = given.select(failed), solution.take(failed)
    latest, step = results.latest.take(failed), results.step.take(failed)
    rooms = [torch.where(v, torch.inf, 0).to(start.x) for v in _receding(part, start, step)]
    part = part.replace(g=with_room(part.g, rooms[0]))
    if given.C:
        g, of_x = _pinned(part.g, latest.x, start.x, (weight * step.x).sqrt())
        h = with_room(part.h, rooms[1])
        h, of_z = _pinned(h, latest.z, part.image(start.x), (weight * step.z).sqrt())
        part, rooms = part.replace(g=g, h=h), [rooms[0] + of_x, rooms[1] + of_z]
    found = _solve(part, start, weight, Options().step_limit)
    found.u = Point(*rooms)
    results.merge(failed, found)
    return results


def _pinned(g: Any, reached: Tensor, feasible: Tensor, unit: Tensor) -> tuple[Any, Tensor]:
    """The penalty with each squeezed coordinate held at its `feasible` value, and their room."""
    lower, upper = (torch.zeros_like(reached) + bound for bound in g.bounds())
    slack = torch.minimum(reached - lower, upper - reached)
    squeezed = (slack < _SQUEEZED * unit) & (lower < upper)
    lower, upper = (torch.where(squeezed, feasible, bound) for bound in (lower, upper))
    return g.replace(lower=lower, upper=upper), _ROOM * unit * squeezed


def _consistent(given: Statement, x: Tensor) -> Statement:
    """Constraints that conflict by their rounding are moved to where the solution has them."""
    h, image = given.h, given.image(x)
    terms = given.C.magnitudes.mv(x.abs()) + (0 if given.d is None else given.d.abs())
    terms = terms if given.side_terms is None else terms + given.side_terms
    # Where the terms cancel, what is left must not pass for the size of the problem.
    image = image * (image.abs() > precision(x.dtype).flat * terms)
    gap = image - h.flat().clip(image)
    gap = gap * (gap.abs() <= 4 * WIDENING * terms)
    lower, upper = (None if side is None else side + gap for side in (h.lower, h.upper))
    return given.replace(h=h.replace(lower=lower, upper=upper), constraint_eps=0.0)


def _receding(given: Statement, solution: Point, step: Point) -> list[Tensor]:
    """For `x` and any `z`, the coordinates with one bound that can go ever further from it."""
    dual = -given.f.gradient(solution.x) - (given.C.rmv(solution.y) if given.C else 0)
    parts = [(given.g, solution.x, dual, step.x), (given.h, solution.z, solution.y, step.z)]
    blocks = []
    for g, value, multiplier, own in parts[: 2 if given.C else 1]:
        zero = torch.zeros_like(value)
        held = zero != (0 if g.mu is None else g.mu)
        held = held | g.in_cones() if isinstance(g, Conic) else held
        below, above = ((zero + bound).isfinite() | held for bound in g.bounds())
        least, most = zero.masked_fill(below, -torch.inf), zero.masked_fill(above, torch.inf)
        blocks.append(Subgradients(value, multiplier, least, most, own.sqrt().expand_as(value)))
    return leaving_at_no_cost(given, blocks)


def _solve(given: Statement, solution: Point, weight: float, steps: int) -> Results:
    tolerances = Tolerances.of(None, solution.x.dtype, solution.x.dtype)
    tolerances = tolerances.for_constraints if given.C else tolerances
    tolerances = tolerances.for_cones if isinstance(given.h, Conic) else tolerances
    problem, origin, status = set_up(given.replace(x0=solution.x), tolerances, pin=False)
    results = Results.starting_at(origin, status)
    loop = Loop(results, tolerances, Options().step_limit)
    problem = problem if isinstance(problem, Constrained) else problem.calibrated()
    problem, levels = checked_for_convexity(problem, results, tolerances), precision(origin.x.dtype)
    # The barrier moves `x`, as `q` does.
    bound = problem.scaling.divergence_bound + levels.growth * weight**0.5
    problem = problem.replace(scaling=problem.scaling.replace(divergence_bound=bound))
    for chunk in problem.index.split(chunk_length(problem)):
        if part := loop.pending(problem.select(chunk)):
            loop.run(_start(part, select(solution, part.index), weight), Budget(steps, _PATIENCE))
    loop.conclude(problem.index)
    results.step = _steps(problem, results.best.x, weight)
    return results


def _start(problem: Problem, solution: Point, weight: float) -> Centring:
    """The multipliers of an exact solution can be huge, and do not count for its size."""
    size = problem.norm(solution)
    if isinstance(problem, Constrained):
        size = problem.norm(solution.replace(y=0 * solution.y)) + problem.scaling.typical
    spacing = spacing_near(problem, solution, _DEPTH, size + weight**0.5)
    spacing = spacing._replace(level=spacing.level.clamp(min=weight))
    spacing = under_pressure(spacing, joined_block(problem, problem.at(solution)).gradient)
    interior = centred(problem, solution, spacing, precision(size.dtype).half)
    return Centring(problem, interior, torch.zeros_like(size), interior.point, weight)


def _judge(state: Centring, tolerances: Tolerances) -> optimality.Verdict:
    """Stationarity, with the barriers' gradients for the penalties', and the distance off
    centre."""
    problem, interior, point = state.problem, state.interior, state.interior.point
    slopes, movable = apart(interior.subgradient(), point), apart(interior.movable, point)
    pinned = Box(*(point.x.masked_fill(movable[0], side) for side in (-torch.inf, torch.inf)))
    smooth = problem.replace(f=problem.f.replace(q=problem.f.q + slopes[0]), g=pinned)
    if isinstance(smooth, Constrained):
        # At a kink, the slope is a difference of two multipliers that are as large as its weight.
        q_terms = smooth.q_terms.maximum(problem.costs(point)) + slopes[0].abs()
        smooth = smooth.replace(h=Box(point.z, point.z), q_terms=q_terms)
        judged = Point(point.x, point.z, torch.where(movable[1], slopes[1], point.y))
        found = _backward_error(smooth, smooth.tidied(judged), state.weight)
    else:
        found = optimality.normwise_residual(smooth, Point(point.x), tolerances.tol)
    for barrier in interior.barriers:
        size = centre = state.weight * barrier.centre()
        if isinstance(barrier, Curved):  # The distance to its boundary is a difference.
            size = inf_norm(centre) * (1 + _FLOOR * inf_norm(barrier.slack * centre) / state.weight)
        off_centre = ((barrier.multiplier - centre) / size).nan_to_num(0)
        found = found.maximum(inf_norm(off_centre.flatten(1)) / _CENTRING_SLACK)
    return optimality.Verdict(point, found)


def _backward_error(problem: Constrained, point: Point, weight: float) -> Tensor:
    """The backward error with that floor. `q` holds the barriers' slopes, which may cancel it."""
    found = optimality.equations(problem, point)
    slopes = problem.q_terms + weight**0.5 * problem.scaling.root
    lost = optimality.cancellation(problem.replace(f=problem.f.replace(q=slopes)), point, found[0])
    return optimality.largest_error(problem, found, _FLOOR) + (lost > CANCELLATION)


def _steps(problem: Problem, x: Tensor, weight: float) -> Point:
    """Those with which the derivative sees a Newton matrix of unit diagonal."""
    if isinstance(problem, Constrained):  # It keeps its equilibrated units.
        return Point(problem.scaling.step, problem.z_scale.reciprocal())
    curvature = problem.scaling.x_weight.square() + barrier_derivatives(problem.g, x, weight)[0]
    return Point(torch.where(curvature > 0, curvature, problem.scaling.scale).reciprocal_())
