"""What a lifted problem needs around its stages: a convex `Q`, a start, and feasibility."""

import dataclasses

import torch
from torch import Tensor

from ..auto.lifted import LIFTED, resume_on_face
from ..auto.stages import made_convex, solve_auto
from ..batch import rows_where, select
from ..linalg import Reduced, factor, factorisable
from ..linalg.choice import EXPLICIT_ORDER
from ..linalg.cholesky import Cholesky
from ..losses import QuadraticForm
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import Diagonal, Hessian
from ..penalties import Box
from ..problem import Problem
from ..solution import Status
from ..termination.farkas import far_out_on_ray
from ..termination.kkt import with_subgradient
from ..tolerances import REFINABLE, Tolerances, indefiniteness, precision
from .dual import lifted_start_from_dual
from .lifted_fit import certify_fit, is_well_conditioned
from .setup import set_up

# A row of the user's start that is this near to a bound or a kink is taken to be on it.
_NEAR = 1e-6


def solve_lifted(problem: Problem, loop: Loop, warm: bool) -> None:
    """Run the stages, and then what confirms their verdicts."""
    assert problem.kkt
    first = (resume_on_face,) if warm or not (problem.polyhedral and loop.max_iter) else ()
    stages, q = (*first, _from_dual, *LIFTED), problem.kkt.split(problem.f.q)[0]
    if problem.f.inner_fit and not is_well_conditioned(problem.kkt.Q, q):
        acceptable_tol = max(loop.tolerances.acceptable_tol, REFINABLE)
        rough = dataclasses.replace(
            loop, tolerances=loop.tolerances._replace(acceptable_tol=acceptable_tol)
        )
        solve_auto(problem, rough, stages)
        loop.max_iter = rough.max_iter
        certify_fit(problem, loop)
    else:
        solve_auto(problem, loop, stages)
        _confirm_rays(problem, loop)


def _confirm_rays(problem: Problem, loop: Loop) -> None:
    """A ray proves nothing until the rows are known to be feasible."""
    results = loop.results
    on_ray = far_out_on_ray(problem, select(results.x, problem.rows))
    results.fail(problem.rows, on_ray, Status.UNBOUNDED)
    if not len(rays := rows_where(select(results.status, problem.rows) == Status.UNBOUNDED)):
        return
    part = problem.take(rays)
    level, found = set_up(part.f.replace(q=0 * part.f.q), part.g, None, loop.tolerances)
    inner = dataclasses.replace(loop, results=found, callback=None)
    solve_auto(level, inner, (resume_on_face, *LIFTED))
    inner.conclude(level.rows)
    feasible = found.status == Status.CONVERGED
    results.update(part.rows, status=found.status.masked_fill(feasible, Status.UNBOUNDED))


def _from_dual(problem: Problem, loop: Loop) -> Problem:
    if lifted_start_from_dual(problem, loop):
        resume_on_face(problem, loop, reach=precision(problem.f.q.dtype).half ** 0.5)
    return problem


def lifted_start(problem: Problem, x0: Tensor) -> Tensor:
    """The user's `x`, made feasible, with the rows that it has on their bounds and kinks."""
    kkt, g = problem.kkt, problem.g
    assert kkt
    x = kkt.split(x0)[0]
    w = torch.cat([x, kkt.C.mv(x), torch.zeros_like(kkt.split(x0)[2])], 1)
    near = _NEAR * problem.scaling.x_norm(w) / problem.scaling.root
    mu, lower, upper = (getattr(g, name) for name in ("mu", "lower", "upper"))
    for target in (None if mu is None else 0 / mu, lower, upper):
        w = w if target is None else torch.where((w - target).abs() <= near, target, w)
    w = g.prox(w, problem.scaling.step * torch.finfo(w.dtype).tiny ** 0.5)
    return with_subgradient(problem, w)


def with_convex_loss(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Fail the problems whose `Q` is not convex, and mend those that rounding left indefinite."""
    kkt, f = problem.kkt, problem.f
    assert kkt
    if f.convex or isinstance(kkt.Q.matrix, Diagonal):
        return problem
    q, zero = kkt.split(f.q)[0], f.q.new_zeros(1, 1)
    if kkt.Q.matrix.dense and (Cholesky(kkt.Q.block(None, None, q)).pivot > 0).all():
        return problem
    form = QuadraticForm(kkt.Q, q, f.data_eps, False, f.uncertainty)
    inner, faults = set_up(form, Box(zero, zero), None, tolerances)
    results.fail(problem.rows, faults.status == Status.NOT_CONVEX, Status.NOT_CONVEX)
    inner = inner.calibrated()
    if kkt.Q.matrix.dense or q.shape[1] <= EXPLICIT_ORDER // 4:
        inner = made_convex(inner, results)
        kkt = kkt.replace(Q=inner.f.hessian)
        return problem.replace(f=f.replace(hessian=Hessian(kkt), uncertainty=inner.f.uncertainty))
    if hessian := factorisable(kkt.Q, q[:1], separable=True):
        metric = inner.scaling.metric
        shift = 4 * indefiniteness(f.data_eps) * inner.scaling.lipschitz * metric
        pivot = factor(hessian, Reduced(metric > 0, shift, metric)).solve(metric)[1]
        results.fail(problem.rows, ~(pivot > 0), Status.NOT_CONVEX)
    return problem
