"""The solve of a flat batch: presolve, scale, choose stages, iterate, postsolve and certify."""

import dataclasses
import functools
import math

from torch import Tensor

from ..algorithms.kernel import wide_design
from ..algorithms.runner import run_stages
from ..algorithms.stages import RESOLVE, choose_stages
from ..batch import indices_where, take
from ..methods.composite import SemismoothNewton
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..problems import Constrained, Problem, Statement, set_up
from ..solution import Status, has_answer
from .conflicts import mend_conflicts
from .constrained import solve_constrained
from .constraint_generation import generate_constraints, has_many_constraints
from .convexity import checked_for_convexity
from .finish import certify_original, finish
from .job import Job, chunk_length
from .kernel import solve_in_kernel
from .least_squares import certify
from .path import levels
from .presolve import in_working_form, presolve
from .prohibitive import solve_with_lower_costs
from .start import starting_point
from .working_set import solve_by_working_sets, suits_working_sets, working_set_bytes


def solve(given: Statement, x0: Tensor | None, job: Job) -> Results:
    """Solve every problem as the user wrote it. Some that fail get a second attempt."""
    results = _solve(given, x0, job)
    results.converged = results.converged or not results.status.any()
    if results.converged or results.stopped or job.options.method:
        return results
    again = functools.partial(_solve, x0=None, job=dataclasses.replace(job, show=None, path=None))
    # The steps that a user has allowed are not spent twice.
    unsettled = [Status.STALLED, *[Status.MAX_ITER] * (job.options.max_iter is None)]
    solve_with_lower_costs(given, results, again, results.having(*unsettled))
    if given.C is not None:
        mend_conflicts(given, results, again, unsettled)
    return results


def _solve(given: Statement, x0: Tensor | None, job: Job) -> Results:
    """A kernel takes the problems that it can certify, and the stages take the rest."""
    wide = job.options.method is None and suits_working_sets(given)
    given = given if wide else given.replace(f=given.f.formed())
    suits_kernel = not wide or wide_design(given.f, given.g)
    if not (results := solve_in_kernel(given, x0, job) if suits_kernel else None):
        return _solve_in_torch(given, x0, None, job, wide)
    if results.residual.max().item() < math.inf:
        results.converged = True
        return results
    if len(left := indices_where(~results.residual.isfinite() & has_answer(results.status))):
        part, reached = given.select(left), results.select(left)
        results.merge(left, _solve_in_torch(part, take(x0, left), reached, job, wide))
    return results


def _solve_in_torch(
    given: Statement, x0: Tensor | None, earlier: Results | None, job: Job, wide: bool
) -> Results:
    if has_many_constraints(given, job):
        given = given.replace(f=given.f.symmetrised())
        return generate_constraints(given, x0, job, _presolve_and_solve)
    return _presolve_and_solve(given, x0, job, earlier, wide)


def _presolve_and_solve(
    given: Statement,
    x0: Tensor | None,
    job: Job,
    earlier: Results | None = None,
    wide: bool = False,
) -> Results:
    original = in_working_form(given)
    if given.C is None or (presolved := presolve(original)) is None:
        return _solve_by_stages(original, x0, earlier, job, wide)
    problem, inner = presolved.problem, job.seen_through(presolved.postsolve)
    if problem.C is None:
        results = _solve(problem, x0, inner)
    else:
        results = _solve_by_stages(problem, x0, earlier, inner, wide)
    results.best, results.latest = map(presolved.postsolve, (results.best, results.latest))
    certify_original(original, results, job)
    return results


def _solve_by_stages(
    given: Statement, x0: Tensor | None, earlier: Results | None, job: Job, wide: bool
) -> Results:
    """From the point that an `earlier` attempt reached, or else from the user's `x0`."""
    tolerances = job.tolerances(given)
    scaled, origin, status = set_up(given, x0, tolerances)
    scaled = scaled if wide or given.C else scaled.calibrated()

    results = Results.starting_at(origin, status)
    if given.f.fit is not None and given.C is None:
        results.require_certificates()
    if earlier:
        results.iterations = earlier.iterations
    results.fresh = status is None and not earlier
    if (start := earlier.best.x.nan_to_num(0, 0, 0) if earlier else x0) is not None:
        results.latest = starting_point(scaled, start, origin, as_given=bool(job.options.method))

    problem = checked_for_convexity(scaled, results, tolerances)
    loop = Loop(results, tolerances, job.options.step_limit, job.show)
    length = chunk_length(problem, working_set_bytes(problem) if wide else 0)
    warm = x0 is not None or bool(earlier and given.C)
    groups = levels(problem, results, *job.path) if job.path else [(problem.index, False)]
    for group, interpolated in groups:
        for chunk in group.split(length):
            if unsolved := loop.pending(problem.select(chunk)):
                _iterate(unsolved, loop, job, warm or interpolated, wide)

    finish(scaled, loop, job.result, length)
    return results


def _iterate(problem: Problem, loop: Loop, job: Job, warm: bool, wide: bool) -> None:
    if (method := job.options.method) is not None:
        state = SemismoothNewton.as_printed(problem, loop.latest(problem).x, method)
        loop.run(state, Budget(job.options.step_limit))
        if unsolved := loop.pending(problem):
            run_stages(unsolved, loop, [RESOLVE])
        certify(problem, loop, persist=False)
    elif wide:
        solve_by_working_sets(problem, loop, warm)
    elif isinstance(problem, Constrained):
        solve_constrained(problem, loop, choose_stages(problem, loop, warm))
    else:
        certify(run_stages(problem, loop, choose_stages(problem, loop, warm)), loop)
