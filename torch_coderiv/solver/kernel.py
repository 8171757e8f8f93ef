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
from ..termination.convexity import is_cheap_to_check
from ..tolerances import precision
from .constrained_fit import is_well_conditioned
from .job import Job


def solve_in_kernel(given: Statement, x0: Tensor | None, job: Job) -> Results | None:
    """The results of the default method on small dense problems, if there is a kernel for them.

    The residual is infinite where its copy of the certificate has not passed the point.
    """
    options = job.options
    if options.method or options.callback or options.step_limit < 2 or job.path:
        return None
    if job.result.itemsize < torch.float32.itemsize or not isinstance(given.g, Polyhedral):
        return None
    found = (_without_constraints if given.C is None else _with_constraints)(given, x0, job)
    if found is None:
        return None
    point, step = Point(found.x, found.z, found.y), Point(found.step, found.z_step)
    status = (
        torch.zeros_like(found.steps) if found.z is None else found.infeasible * Status.INFEASIBLE
    )
    return Results(
        point, found.error, point, found.error, found.steps, status, step=step, untied=found.untied
    )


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


def _with_constraints(given: Statement, x0: Tensor | None, job: Job) -> Answer | None:
    if given.f.fit and not (given.f.q.is_cpu and is_well_conditioned(given.f.hessian, given.f.q)):
        return None
    return solve_constrained(given, x0, step_allowance(job.options.step_limit), _rule(given, job))


def _without_constraints(given: Statement, x0: Tensor | None, job: Job) -> Answer | None:
    f, g = given.f, given.g
    stack = f.hessian.design or f.hessian.matrix
    if not (isinstance(stack, DenseStack) and kernels.load("dense", f.q)):
        return None
    if stack.shared and len(f.q) > 1:
        f = f.symmetrised()
        if inverse_if_mostly_free(f.hessian, f.q, g) is not None:  # The dual start is quicker.
            return None
    return solve_dense(f, g, x0, step_allowance(job.options.step_limit), _rule(given, job))
