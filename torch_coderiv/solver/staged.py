"""The torch path for a problem that needs no more rewriting: scale, iterate in chunks, finish."""

import dataclasses

import torch
from torch import Tensor

from .. import memory
from ..algorithms import stages
from ..algorithms.dual import dual_bytes
from ..algorithms.runner import Stage, run_stages
from ..algorithms.starts import convexify
from ..batch import indices_where, not_finite, select
from ..linalg import Reduced, factor, factorisable, is_direct
from ..linalg.blocks import Cholesky
from ..linalg.saddle import factor_bytes
from ..methods.envelope import SemismoothNewton
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..operators import Diagonal, Weighted
from ..penalties import Box
from ..problems import Constrained, FitProblem, Point, Problem, Statement, set_up
from ..solution import OPEN, Status, has_answer
from ..termination.convexity import is_cheap_to_check
from ..termination.farkas import hidden_ray
from ..termination.least_squares import bound_on_residual, is_determined, objective_ceiling
from ..tolerances import REFINABLE, Tolerances, indefiniteness, precision
from .finish import finish
from .job import Job
from .kernel import propose

_KERNEL = Stage(kernel=propose, diagnoses=False)
# A start whose objective is this many times the problem's own scale above the origin's is dropped.
_FAR_WORSE = 1e3
# A constraint that a start meets to this share of its size is taken to be active.
_NEAR = 1e-6
# Up to this order a sparse `Q` is made dense, so that it can be given the ridge that it needs.
_DENSE_ORDER = 512


@torch.no_grad()
def solve_by_stages(given: Statement, job: Job, earlier: Results | None) -> Results:
    """From the point that a kernel reached `earlier`, or else from `x0`."""
    if given.C is None and given.f.cost is not None:  # The verdict on its fit comes later.
        given = given.replace(f=given.f.without_fit())
    tolerances = job.tolerances
    scaled, origin, status = set_up(given, tolerances)
    scaled = scaled if given.C else scaled.calibrated()

    results = Results.starting_at(origin, status)
    if given.f.fit is not None and given.C is None:  # A small residual is then not enough.
        results.definite = torch.zeros_like(origin.x, dtype=torch.bool)
        results.certified = torch.zeros_like(results.residual, dtype=torch.bool)
    if earlier:
        results.iterations = earlier.iterations
    if (start := earlier.best.x.nan_to_num(0, 0, 0) if earlier else given.x0) is not None:
        results.latest = starting_point(scaled, start, origin, as_given=bool(job.options.method))

    problem = checked_for_convexity(scaled, results, tolerances)
    loop = Loop(results, tolerances, job.options.step_limit, job.show)
    length, warm = chunk_length(problem), given.x0 is not None or bool(earlier and given.C)
    for chunk in problem.index.split(length):
        if unsolved := loop.pending(problem.select(chunk)):
            _iterate(unsolved, loop, job, warm)

    finish(scaled, loop, job.result, length)
    return results


def _iterate(problem: Problem, loop: Loop, job: Job, warm: bool) -> None:
    if (method := job.options.method) is not None:
        state = SemismoothNewton.as_printed(problem, loop.latest(problem).x, method)
        loop.run(state, Budget(job.options.step_limit))
        if unsolved := loop.pending(problem):
            run_stages(unsolved, loop, [stages.RESOLVE])
        certify(problem, loop, persist=False)
    elif isinstance(problem, Constrained):
        table = _KERNEL, *stages.choose_stages(problem, loop, warm)
        run_stages(problem, _rough_for_fit(problem, loop), table)
        _confirm_rays(problem, loop)
    else:
        certify(run_stages(problem, loop, stages.choose_stages(problem, loop, warm)), loop)


def _rough_for_fit(problem: Constrained, loop: Loop) -> Loop:
    """A fit that lacks only its last digits is better finished with its misfit as a variable."""
    if problem.f.fit is None:
        return loop
    accepted = max(loop.tolerances.acceptable_tol, REFINABLE)
    return dataclasses.replace(loop, tolerances=loop.tolerances._replace(acceptable_tol=accepted))


def _confirm_rays(problem: Constrained, loop: Loop) -> None:
    """A ray proves nothing until the constraints are known to be feasible."""
    results, residual = loop.results, select(loop.results.residual, problem.index)
    inexact = (residual > loop.tolerances.enough) & (residual <= loop.tolerances.acceptable_tol)
    results.fail(problem.index, hidden_ray(problem, loop.best(problem), inexact), Status.UNBOUNDED)
    if not len(rays := indices_where(select(results.status, problem.index) == Status.UNBOUNDED)):
        return
    part = problem.take(rays)
    f = part.f.replace(q=0 * part.f.q, fit=None, cost=None)
    level = Statement(f, part.g, part.C, part.h, part.d, constraint_eps=part.constraint_eps)
    feasibility, origin, _ = set_up(level, loop.tolerances)
    inner = Loop(found := Results.starting_at(origin), loop.tolerances, loop.max_iter)
    found.iterations = results.iterations[part.index]
    run_stages(feasibility, inner, (stages.RESUME, *stages.CONSTRAINED))
    inner.conclude(feasibility.index)
    feasible = found.status == Status.CONVERGED
    status = found.status.masked_fill(feasible, Status.UNBOUNDED)
    results.update(part.index, status=status, residual=found.residual, iterations=found.iterations)


def starting_point(problem: Problem, x0: Tensor, origin: Point, as_given: bool) -> Point:
    """`x0`, or the `origin` wherever that is far better: a huge start would pass for accuracy."""
    if as_given:
        return Point(x0)
    if isinstance(problem, Constrained):  # There a start on the wrong face is soon dropped.
        return _on_nearby_face(problem, Point(x0, problem.image(x0), origin.y))
    feasible = problem.g.prox(x0, problem.scaling.step * precision(x0.dtype).eps)
    given, cold = (problem.f.value(x) + problem.g.value(x)[:, None] for x in (feasible, origin.x))
    scale = cold.abs() + problem.scaling.q_size.square().sum(1, keepdim=True)
    return Point(torch.where((given <= cold + _FAR_WORSE * scale) & (scale > 0), x0, origin.x))


def _on_nearby_face(problem: Constrained, point: Point) -> Point:
    size, values = _NEAR * problem.norm(point), []
    for block in problem.blocks(point):
        g = block.penalty
        value, near = block.value, size * block.scale.rsqrt()
        for target in (None if g.mu is None else 0 / g.mu, g.lower, g.upper):
            if target is not None:
                value = torch.where((value - target).abs() <= near, target, value)
        values.append(g.prox(value, block.step * precision(value.dtype).tiny ** 0.5))
    return problem.tidied(Point(values[0], values[1], point.y))


def chunk_length(problem: Problem) -> int:
    """How many of the problems are solved together."""
    hessian, q = problem.f.hessian, problem.f.q
    if isinstance(hessian.design, Weighted) and hessian.design.apart:
        return 1
    entries, more_bytes = q.shape[1], 0
    if isinstance(problem, Constrained):
        entries += 2 * problem.C.shape[0]
        more_bytes = max(factor_bytes(hessian, problem.C, q), dual_bytes(problem))
    nbytes = memory.VECTORS_PER_PROBLEM * entries * q.itemsize + more_bytes
    return memory.chunk_length(nbytes, memory.BUDGET_BYTES)


def checked_for_convexity(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Check the whole of `Q` if that is cheap. Else have the steps vouch for the free block."""
    if (f := problem.f).convex:
        return problem
    if isinstance(problem, Constrained):
        return _checked_whole(problem, results, tolerances)
    if is_cheap_to_check(f):
        return convexify(problem, results)
    if (spoilt := not_finite(problem.scaling.lipschitz)).any():
        results.fail(problem.index, spoilt, Status.NOT_FINITE)
    if f.hessian.matrix.dense:
        results.definite = torch.zeros_like(results.best.x, dtype=torch.bool)
    return problem


def _checked_whole(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Steps under constraints show nothing about `Q`, so it is checked as a problem of its own."""
    f, Q, zero = problem.f, problem.f.hessian, problem.f.q.new_zeros(1, 1)
    if isinstance(Q.matrix, Diagonal):
        return problem
    if Q.matrix.dense and (Cholesky(Q.block(None, None, f.q)).pivot > 0).all():
        return problem
    alone, _, faults = set_up(Statement(f, Box(zero, zero)), tolerances)
    if faults is not None:
        results.fail(problem.index, faults == Status.NOT_CONVEX, Status.NOT_CONVEX)
    alone = alone.calibrated()
    if Q.matrix.dense or f.q.shape[1] <= _DENSE_ORDER:
        return problem.replace(f=convexify(alone, results).f)
    if hessian := factorisable(Q, f.q[:1], separable=True):
        scale = alone.scaling.scale
        shift = 4 * indefiniteness(f.making_eps) * alone.scaling.lipschitz * scale
        pivot = factor(hessian, Reduced(scale > 0, shift, scale)).solve(scale)[1]
        results.fail(problem.index, ~(pivot > 0), Status.NOT_CONVEX)
    return problem


def certify(problem: Problem, loop: Loop, persist: bool = True) -> None:
    """Mark the problems that have the certificate of `termination/least_squares.py`.

    Without `persist`, a problem gets only the few steps that confirm a nearly right answer.
    """
    results, index, strict = loop.results, problem.index, loop.tolerances.strict
    if results.certified is None or results.definite is None:
        return
    x, status = loop.best(problem).x, select(results.status, index)
    within = bound_on_residual(problem, x, select(results.definite, index)) <= strict.tol
    alive = has_answer(status)
    solved = (select(results.residual, index) <= loop.tolerances.acceptable_tol) & alive
    results.update(index, certified=(certified := solved & within))
    going = (select(results.iterations, index) < loop.max_iter) & alive & persist
    suspect = status == Status.UNBOUNDED  # A'A cannot tell a ray from a flat direction.
    if len(doubtful := indices_where((~certified & (solved | going)) | suspect)):
        part = _on_design(problem.take(doubtful), loop)
        table = stages.REFINEMENT if persist or suspect.any() else stages.CONFIRMATION
        run_stages(part, dataclasses.replace(loop, tolerances=strict), table)
        results.update(part.index, certified=results.residual[part.index] <= strict.acceptable_tol)
    if x.dtype == torch.float32 and (len(doubtful) or not is_direct(problem.f.hessian)):
        determined = is_determined(problem, loop.best(problem).x)
        results.update(index, certified=select(results.certified, index) & determined)


def _on_design(problem: Problem, loop: Loop) -> FitProblem:
    """The problems as fits, opened again, to start from their best points."""
    results, fit, best = loop.results, problem.fit(), loop.best(problem)
    unknown = torch.full_like(best.x[:, :1], torch.inf)
    results.keep_misfits(fit.b.shape[1])
    status = torch.full_like(unknown, OPEN, dtype=torch.int64)
    results.update(problem.index, latest=best, residual=unknown, status=status)
    ceiling = objective_ceiling(problem, fit, best.x)
    return FitProblem(problem.index, problem.f, problem.g, problem.scaling, fit, ceiling)
