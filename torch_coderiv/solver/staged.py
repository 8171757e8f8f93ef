"""The torch path for a problem that needs no more rewriting: scale, iterate in chunks, finish."""

import dataclasses

import torch

from ..algorithms.runner import Stage, run_stages
from ..algorithms.stages import CONSTRAINED, RESOLVE, RESUME, choose_stages
from ..batch import indices_where, select
from ..methods.composite import SemismoothNewton
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..problems import Constrained, Problem, Statement, set_up
from ..solution import Status
from ..termination.farkas import far_out_on_ray
from ..tolerances import REFINABLE
from .convexity import checked_for_convexity
from .finish import finish
from .job import Job, chunk_length
from .kernel import propose
from .least_squares import certify
from .start import starting_point

_KERNEL = Stage(kernel=propose, diagnoses=False)


@torch.no_grad()
def solve_by_stages(given: Statement, job: Job, earlier: Results | None) -> Results:
    """From the point that a kernel reached `earlier`, or else from `x0`."""
    if given.C is None and given.f.cost is not None:  # The verdict on its fit comes later.
        given = given.replace(f=given.f.without_fit())
    tolerances = job.tolerances
    scaled, origin, status = set_up(given, tolerances)
    scaled = scaled if given.C else scaled.calibrated()

    results = Results.starting_at(origin, status)
    if given.f.fit is not None and given.C is None:
        results.require_certificates()
    if earlier:
        results.iterations = earlier.iterations
    results.fresh = status is None and not earlier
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
            run_stages(unsolved, loop, [RESOLVE])
        certify(problem, loop, persist=False)
    elif isinstance(problem, Constrained):
        stages = _KERNEL, *choose_stages(problem, loop, warm)
        run_stages(problem, _rough_for_fit(problem, loop), stages)
        _confirm_rays(problem, loop)
    else:
        certify(run_stages(problem, loop, choose_stages(problem, loop, warm)), loop)


def _rough_for_fit(problem: Constrained, loop: Loop) -> Loop:
    """A fit that lacks only its last digits is better finished with its misfit as a variable."""
    if problem.f.fit is None:
        return loop
    accepted = max(loop.tolerances.acceptable_tol, REFINABLE)
    return dataclasses.replace(loop, tolerances=loop.tolerances._replace(acceptable_tol=accepted))


def _confirm_rays(problem: Constrained, loop: Loop) -> None:
    """A ray proves nothing until the constraints are known to be feasible."""
    results = loop.results
    results.fail(problem.index, far_out_on_ray(problem, loop.best(problem)), Status.UNBOUNDED)
    if not len(rays := indices_where(select(results.status, problem.index) == Status.UNBOUNDED)):
        return
    part = problem.take(rays)
    f = part.f.replace(q=0 * part.f.q, fit=None, cost=None)
    level = Statement(f, part.g, part.C, part.h, part.d, constraint_eps=part.constraint_eps)
    feasibility, origin, _ = set_up(level, loop.tolerances)
    inner = Loop(found := Results.starting_at(origin), loop.tolerances, loop.max_iter)
    found.iterations = results.iterations[part.index]
    run_stages(feasibility, inner, (RESUME, *CONSTRAINED))
    inner.conclude(feasibility.index)
    feasible = found.status == Status.CONVERGED
    status = found.status.masked_fill(feasible, Status.UNBOUNDED)
    results.update(part.index, status=status, iterations=found.iterations)
