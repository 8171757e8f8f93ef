"""The derivative's linear solve in a kernel, for an ordinary backward pass."""

import math

from torch import Tensor

from .. import kernels
from ..batch import flatten
from ..linalg import Accuracy
from ..linalg.kernel import KernelFactor, dense_forms
from ..losses import Loss
from ..operators import Dense
from .lagrangian import Lagrangian


def solve_in_kernel(
    loss: Loss,
    free: Tensor,
    step: Tensor,
    rhs: Tensor,
    accuracy: Accuracy,
) -> Tensor | None:
    """`K rhs` on the `free` sets, if every problem is regular."""
    if not (isinstance(loss.matrix, Dense) and loss.valid is None):
        return None
    batch = tuple(rhs.shape[:-1])
    if not kernels.load("newton", rhs):
        return None
    hessian = loss.hessian(batch, rhs.dtype, as_given=True)
    arguments = flatten(free, batch), hessian.ridge, flatten(step, batch), math.prod(batch)
    if not (system := KernelFactor.of(hessian.matrix, *arguments, reuse=False)):
        return None
    y, pivot, condition = system.solve_with_condition(flatten(rhs, batch))
    regular = (pivot > accuracy.safe_pivot) & (condition <= accuracy.most_condition)
    return y.view(rhs.shape) if regular.all() else None


def solve_constrained_in_kernel(
    loss: Lagrangian, free: Tensor, step: Tensor, rhs: Tensor, with_dy: bool
) -> tuple[Tensor, Tensor] | None:
    """The same with constraints, and which problems need nothing more. See the kernel for
    `with_dy`."""
    batch = tuple(rhs.shape[:-1])
    if not kernels.is_available(rhs):
        return None
    Q = loss.hessian(batch, rhs.dtype, as_given=True)
    forms = dense_forms(Q, loss.constraints(batch, rhs.dtype))
    if not (forms and (module := kernels.load("constrained.backward", rhs))):
        return None
    vectors = [flatten(v, batch) for v in (free, step, rhs)]
    y, regular = module.solve(*forms, loss.constraint_eps(rhs.dtype), *vectors, with_dy)
    regular = regular.view(*batch, 1)
    return loss.masked(y.view(rhs.shape)), regular if loss.valid is None else regular | ~loss.valid
