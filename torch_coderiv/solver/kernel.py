"""The whole solve in a kernel, which spares an ordinary problem nearly every torch call."""

import torch
from torch import Tensor

from .. import kernels
from ..algorithms.kernel import solve_dense, step_allowance
from ..kernels import Rule
from ..linalg import inverse_if_mostly_free
from ..methods.results import Results
from ..operators import DenseStack
from ..penalties import Polyhedral
from ..problems import Point, Statement
from ..termination.convexity import is_cheap_to_check
from ..tolerances import precision
from .job import Job


def solve_in_kernel(given: Statement, x0: Tensor | None, job: Job) -> Results | None:
    """The results of the default method on dense `L1` or `Box` problems, if there is a kernel.

    The residual is infinite where its copy of the certificate has not passed the point.
    """
    f, g, options = given.f, given.g, job.options
    if options.method or options.callback or options.step_limit < 2 or job.path:
        return None
    stack = f.hessian.design or f.hessian.matrix
    if not (isinstance(stack, DenseStack) and isinstance(g, Polyhedral) and given.C is None):
        return None
    if job.result.itemsize < torch.float32.itemsize or not kernels.load("dense", f.q):
        return None
    if stack.shared and len(f.q) > 1:
        f = f.symmetrised()
        if inverse_if_mostly_free(f.hessian, f.q, g) is not None:  # The dual start is quicker.
            return None
    tolerances, eps = job.tolerances(given), max(precision(job.result).eps, f.data_eps)
    rule = Rule(
        tol=tolerances.tol,
        accepted=tolerances.enough,
        strict_tol=0.0 if f.fit is None else tolerances.strict.tol,
        b_share=tolerances.b_share,
        eps=eps,
        rounded_tol=tolerances.after_rounding(eps),
        to_float32=job.result == torch.float32,
        check_convexity=not f.convex and is_cheap_to_check(f),
    )
    if not (found := solve_dense(f, g, x0, step_allowance(options.step_limit), rule)):
        return None
    point, error, converged = Point(found.x), found.error, torch.zeros_like(found.steps)
    step = Point(found.step)
    return Results(
        point, error, point, error, found.steps, converged, step=step, untied=found.untied
    )
