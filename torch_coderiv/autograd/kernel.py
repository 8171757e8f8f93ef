"""The derivative's linear solve in a kernel, for an ordinary backward pass."""

import math

from torch import Tensor

from .. import kernels
from ..batch import flatten
from ..linalg import Accuracy
from ..linalg.kernel import KernelFactor
from ..losses import Loss
from ..operators import Dense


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
