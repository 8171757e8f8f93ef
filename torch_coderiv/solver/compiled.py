"""The whole solve in the CPU's kernel, which spares an ordinary problem every torch call."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..auto.compiled import Attempt, run_kernel, step_allowance
from ..batch import Shape
from ..linalg import inverse_if_mostly_free
from ..losses import Loss, QuadraticForm
from ..methods import Options
from ..methods.results import Results
from ..operators import Dense
from ..penalties import Penalty, Polyhedral
from ..termination.convexity import is_cheap_to_check
from ..tolerances import Tolerances, precision


def suits_kernel(loss: Loss, g: Penalty, options: Options) -> bool:
    """Whether the kernel is here, for the default method on a dense `L1` or `Box` problem."""
    if options.method or options.callback or options.step_limit < 2:
        return False
    dense = isinstance(loss.matrix, Dense) and isinstance(g, Polyhedral)
    return dense and kernels.load("dense", loss.vector, loss.working_dtype) is not None


def attempt(
    loss: Loss,
    g: Penalty,
    x0: Tensor | None,
    batch: Shape,
    result: torch.dtype,
    tolerances: Tolerances,
    max_iter: int,
) -> tuple[QuadraticForm | None, Attempt | None]:
    """The loss's form, if it will do for the torch path too; and the kernel's answers, with finite
    residuals where it could certify them."""
    assert isinstance(g, Polyhedral)
    count = math.prod(batch)
    shared = count > 1 and not loss.matrix.batch
    if shared:
        f = loss.quadratic_form(batch, torch.float64, formed=True)
        if inverse_if_mostly_free(f.hessian, f.q, g) is not None:
            return f, None
    else:
        f = loss.form_for_kernel(batch, torch.float64)
    strict_tol = 0.0 if f.fit is None else tolerances.strict.tol
    eps, b_share = max(precision(result).eps, f.data_eps), tolerances.b_share
    tolerances = tolerances.for_quadratic if f.fit is None else tolerances
    rule = tolerances.tol, tolerances.enough, strict_tol, b_share, eps
    found = run_kernel(
        f,
        g,
        x0,
        np.full(count, step_allowance(max_iter)),
        (*rule, tolerances.after_rounding(eps)),
        check_convexity=not f.convex and is_cheap_to_check(f),
        single=result == torch.float32,
    )
    return f if shared or f.fit else None, found


def unsolved_part(f: QuadraticForm, found: Attempt) -> tuple[QuadraticForm, Tensor]:
    """The problems that the kernel could not certify, as a batch of their own, and their rows."""
    rows = torch.from_numpy(np.flatnonzero(found.residual == np.inf))
    part, fit = f.take(rows), f.fit
    return part if fit is None else part.replace(fit=lambda chosen: fit(rows[chosen])), rows


def merged(found: Attempt, rows: Tensor, results: Results) -> Results:
    """The kernel's results, with `results` for the problems `rows`."""
    x, step = torch.from_numpy(found.x), torch.from_numpy(found.step)
    whole = Results.starting_at(x)
    whole.iterations, whole.residual = (
        torch.from_numpy(v)[:, None] for v in (found.steps, found.residual)
    )
    whole.status, whole.step = torch.zeros_like(whole.status), step.expand_as(x)
    names = "x", "status", "iterations", "residual"
    whole.update(rows, **{name: getattr(results, name) for name in names})
    whole.update(rows, step=None if results.step is None else results.step.expand_as(results.x))
    return whole
