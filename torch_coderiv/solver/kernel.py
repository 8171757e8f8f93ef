"""The whole solve in a kernel, which spares an ordinary problem nearly every torch call."""

import torch
from torch import Tensor

from .. import kernels
from ..algorithms.kernel import solve_constrained, solve_dense, step_allowance
from ..kernels import Answer, Rule
from ..linalg import inverse_if_mostly_free
from ..methods.results import Results
from ..operators import DenseStack
from ..penalties import Polyhedral
from ..problems import Point, Statement
from ..solution import Status
from ..termination import confirmation
from ..termination.convexity import is_cheap_to_check
from ..tolerances import precision
from .constrained_fit import is_well_conditioned
from .job import Job


def solve_in_kernel(given: Statement, x0: Tensor | None, job: Job) -> Results | None:
    """The results of the default method on small dense problems, if there is a kernel for them.

    The residual is not finite where the certificate has not passed the point: the kernel's copy
    of it, and on a GPU, where no kernel is taken on trust, torch's as well.
    """
    options = job.options
    if options.method or options.callback or options.step_limit < 2 or job.path:
        return None
    if job.result.itemsize < torch.float32.itemsize or not isinstance(given.g, Polyhedral):
        return None
    rule = _rule(given, job)
    if not (trusted := given.f.q.is_cpu):
        if not kernels.is_available(given.f.q) or rule.eps > rule.rounded_tol:
            return None
        given = given.replace(f=given.f.symmetrised())
    solve = _without_constraints if given.C is None else _with_constraints
    if (found := solve(given, x0, step_allowance(options.step_limit), rule)) is None:
        return None
    point, step = Point(found.x, found.z, found.y), Point(found.step, found.z_step)
    point, error = (point, found.error) if trusted else _confirmed(given, point, found.error, rule)
    if found.infeasible is None:
        status = torch.zeros_like(found.steps)
    else:
        status = found.infeasible * Status.INFEASIBLE
    return Results(point, error, point, error, found.steps, status, step=step, untied=found.untied)


def _confirmed(given: Statement, point: Point, error: Tensor, rule: Rule) -> tuple[Point, Tensor]:
    """The point within its bounds, and its error if torch's own arithmetic passes it too."""
    point = Point(given.g.clip(point.x), given.h and given.h.clip(point.z), point.y)
    if given.f.fit is not None:
        error = error.masked_fill(
            ~(confirmation.bound_for_fit(given, point.x) <= rule.strict_tol), torch.inf
        )
    else:
        error = confirmation.backward_error(given, point).maximum(error)
    error.masked_fill_(error > rule.accepted, torch.inf)
    # Rounding changes each entry by at most this share of itself, and so the backward error too.
    return point, error + rule.eps / 2 if rule.to_float32 else error


def _rule(given: Statement, job: Job) -> Rule:
    f, tolerances = given.f, job.tolerances(given)
    eps = max(precision(job.result).eps, f.data_eps)
    return Rule(
        tol=tolerances.tol,
        accepted=tolerances.enough,
        strict_tol=0.0 if f.fit is None else tolerances.strict.tol,
        b_share=tolerances.b_share,
        eps=eps,
        rounded_tol=tolerances.after_rounding(eps),
        to_float32=job.result == torch.float32,
        check_convexity=not f.convex and is_cheap_to_check(f),
    )


def _with_constraints(given: Statement, x0: Tensor | None, steps: int, rule: Rule) -> Answer | None:
    if given.f.fit and not (given.f.q.is_cpu and is_well_conditioned(given.f.hessian, given.f.q)):
        return None
    return solve_constrained(given, x0, steps, rule)


def _without_constraints(
    given: Statement, x0: Tensor | None, steps: int, rule: Rule
) -> Answer | None:
    f, g = given.f, given.g
    stack = f.hessian.design or f.hessian.matrix
    if not (isinstance(stack, DenseStack) and kernels.load("dense", f.q)):
        return None
    if stack.shared and len(f.q) > 1 and f.q.is_cpu:
        f = f.symmetrised()
        if inverse_if_mostly_free(f.hessian, f.q, g) is not None:  # The dual start is quicker.
            return None
    return solve_dense(f, g, x0, steps, rule)
