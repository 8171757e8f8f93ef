"""The solve of a flat batch, from top to bottom."""

import dataclasses
from functools import partial

from ..batch import indices_where
from ..methods.results import Results
from ..problems import Statement
from ..solution import OPEN, Status
from .finish import judged
from .job import Job
from .kernel import solve_in_kernel
from .misfit import with_misfit
from .noise import without_noise
from .path import solve_path
from .presolve import in_working_form, presolve
from .rewriting import without_offset
from .staged import solve_by_stages
from .widening import widened
from .working_set import solve_wide_fit, suits_working_sets

_UNSETTLED = Status.STALLED, Status.MAX_ITER
# What a problem may be rewritten to once it has failed, and after which failures.
SECOND_ATTEMPTS = (
    (with_misfit, (*_UNSETTLED, Status.UNBOUNDED)),
    (without_noise, (*_UNSETTLED, Status.INFEASIBLE)),
    (widened, (*_UNSETTLED, Status.INFEASIBLE)),
    # Room that is three digits under the most may stall the solve, or be more than its terms allow.
    (partial(widened, least=1e-3), (*_UNSETTLED, Status.INFEASIBLE)),
)


def solve(given: Statement, job: Job) -> Results:
    """Solve every problem as it was written, and then those that have failed in other forms."""
    if job.path:
        return solve_path(given, job, solve)
    if given.C is None and job.options.method is None and suits_working_sets(given):
        return solve_wide_fit(given, job, _solve_once)
    results, accepted = _solve_once(given, job), job.tolerances.acceptable_tol
    if results.converged or results.stopped or (given.C is None and given.f.cost is None):
        return results
    for rewrite, failures in SECOND_ATTEMPTS[: None if given.C else 1]:
        if not len(problems := results.having(*failures)):
            continue
        part, failed = in_working_form(given.select(problems)), results.select(problems)
        if rewriting := rewrite(part.replace(x0=None), failed):
            found = _solve_once(rewriting.problem, job.again(rewriting.problem, failed))
            found = judged(part, rewriting.restored(found), job.tolerances, rewriting.leeway)
            # A fit that was only tried again for its last digits keeps what it had.
            kept = (failed.status == Status.STALLED) & (failed.residual <= accepted)
            results.update(problems, status=failed.status.masked_fill(kept, Status.CONVERGED))
            results.adopt(problems, found, failures_too=~kept & (rewriting.leeway is None))
    return results


def _solve_once(given: Statement, job: Job) -> Results:
    """A kernel takes the problems that it can certify, and the torch path takes the rest."""
    if given.d is not None and given.h.mu is None:
        moved = without_offset(given)
        found = _solve_once(moved.problem, job.seen_through(moved.restore))
        return dataclasses.replace(moved.restored(found), untied=found.untied)
    if given.f.fit is not None:
        given = given.replace(f=given.f.formed())
    if not (results := solve_in_kernel(given, job)):
        return _solve_in_torch(given, job)
    if not results.converged and len(left := indices_where(results.status == OPEN)):
        results.merge(left, _solve_in_torch(given.select(left), job, results.select(left)))
    return results


def _solve_in_torch(given: Statement, job: Job, earlier: Results | None = None) -> Results:
    """Presolve, run the stages from where any kernel ended `earlier`, restore, and judge."""
    given = in_working_form(given)
    if not (simpler := presolve(given)):
        return judged(given, solve_by_stages(given, job, earlier), job.tolerances)
    inner = job.seen_through(simpler.restore).of_kind(simpler.problem)
    found = simpler.restored(solve_by_stages(simpler.problem, inner, earlier))
    return judged(given, found, job.tolerances, simpler.leeway)
