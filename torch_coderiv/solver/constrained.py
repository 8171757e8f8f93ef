"""Runs the stages on a problem with constraints, and then what confirms their verdicts."""

import dataclasses
from collections.abc import Sequence

from ..algorithms.runner import Stage, run_stages
from ..algorithms.stages import CONSTRAINED, RESUME
from ..batch import indices_where, select
from ..methods.loop import Loop
from ..methods.results import Results
from ..problems import Constrained, Statement, set_up
from ..solution import Status
from ..termination.farkas import far_out_on_ray
from ..tolerances import REFINABLE
from .constrained_fit import certify_fit, is_well_conditioned


def solve_constrained(problem: Constrained, loop: Loop, stages: Sequence[Stage]) -> None:
    """Ill-conditioned least squares is only solved roughly by these, and finished on `A` itself."""
    if problem.f.fit is None or is_well_conditioned(problem.f.hessian, problem.f.q):
        run_stages(problem, loop, stages)
        _confirm_rays(problem, loop)
        return
    rough = loop.tolerances._replace(acceptable_tol=max(loop.tolerances.acceptable_tol, REFINABLE))
    run_stages(problem, dataclasses.replace(loop, tolerances=rough), stages)
    certify_fit(problem, loop)


def _confirm_rays(problem: Constrained, loop: Loop) -> None:
    """A ray proves nothing until the constraints are known to be feasible."""
    results = loop.results
    results.fail(problem.index, far_out_on_ray(problem, loop.best(problem)), Status.UNBOUNDED)
    if not len(rays := indices_where(select(results.status, problem.index) == Status.UNBOUNDED)):
        return
    part = problem.take(rays)
    level = Statement(part.f.replace(q=0 * part.f.q), part.g, part.C, part.h, part.constraint_eps)
    feasibility, origin, _ = set_up(level, None, loop.tolerances)
    inner = Loop(found := Results.starting_at(origin), loop.tolerances, loop.max_iter)
    run_stages(feasibility, inner, (RESUME, *CONSTRAINED))
    inner.conclude(feasibility.index)
    feasible = found.status == Status.CONVERGED
    results.update(part.index, status=found.status.masked_fill(feasible, Status.UNBOUNDED))
