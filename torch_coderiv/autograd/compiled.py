"""The derivative's linear solve in the CPU's kernel, for an ordinary backward pass."""

import math

from torch import Tensor

from .. import kernels
from ..batch import flatten
from ..linalg import Accuracy, FactorCache
from ..linalg.compiled import CompiledFactor
from ..losses import Loss
from ..operators import Dense
from .internals import are_plain, is_recording


def solve_in_kernel(
    loss: Loss,
    free: Tensor,
    step: Tensor,
    rhs: Tensor,
    accuracy: Accuracy,
    cache: FactorCache | None,
) -> Tensor | None:
    """`K rhs` on the `free` sets, if every problem is regular and nothing is being recorded."""
    if not (isinstance(loss.matrix, Dense) and rhs.is_cpu and loss.valid is None):
        return None
    if (cache and cache.entries) or is_recording() or not are_plain((rhs, *loss.matrix.leaves)):
        return None
    batch = tuple(rhs.shape[:-1])
    if not kernels.load("dense", rhs):
        return None
    hessian = loss.hessian(batch, rhs.dtype, as_given=True)
    arguments = flatten(free, batch), hessian.ridge, flatten(step, batch), math.prod(batch)
    if not (system := CompiledFactor.of(hessian.matrix, *arguments, reuse=False)):
        return None
    y = system.solve(flatten(rhs, batch))[0]
    pivot, magnification = system.quality.T
    regular = (pivot > accuracy.safe_pivot) & (magnification <= accuracy.most_magnification)
    return y.view(rhs.shape) if regular.all() else None
