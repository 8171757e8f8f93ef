"""Small free blocks on the CPU, each gathered, factorised and solved in cache by a kernel."""

import functools
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..operators import DenseStack, Gram, Stack
from .shared import may_share_inverse

# Beyond this order LAPACK is quicker, even after the blocks have been gathered and padded.
_LARGEST_ORDER = 512
# Up to this order it costs less to factorise again than to keep the factors.
_TRANSIENT_ORDER = 96


class CompiledFactor:
    """Each solve factorises afresh. `quality` holds the last one's pivots and magnifications."""

    quality: np.ndarray

    def __init__(self, module: ModuleType, given: tuple, count: int, n: int, order: int) -> None:
        self.module, self.given, self.shape, self.order = module, given, (count, n), order

    @staticmethod
    def of(
        matrix: Stack, free: Tensor, extra: Tensor | None, step: Tensor, count: int, reuse: bool
    ) -> "CompiledFactor | None":
        """For `matrix + diag(extra)` on the `free` sets, if the kernel is there and suits it."""
        stack = matrix.entries if isinstance(matrix, Gram) else matrix
        if not isinstance(stack, DenseStack) or not (module := kernels.load("dense", step)):
            return None
        mask, n = free.numpy(), stack.shape[1]
        rank = min(matrix.design.shape) if isinstance(matrix, Gram) else n
        most = min(rank, _TRANSIENT_ORDER if reuse else _LARGEST_ORDER)
        order = n if n <= min(rank, _TRANSIENT_ORDER) else int(mask.sum(1).max())
        if order > most or (order > _TRANSIENT_ORDER and may_share_inverse(stack, count, order)):
            return None
        given = *matrices(stack, count), mask, vectors(extra), vectors(step)
        return CompiledFactor(module, given, count, n, order)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        (count, n), (*system, extra, step) = self.shape, self.given
        y, self.quality = np.empty(self.shape), np.empty((count, 2))
        given = *system, (extra, step, vectors(rhs)), y, self.quality
        kernels.in_pieces(functools.partial(self.module.newton_rows, given, n, self.order), count)
        return torch.from_numpy(y), torch.from_numpy(self.quality[:, :1])


def matrices(stack: DenseStack, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For a kernel: the matrices, and which of them each of `count` problems has."""
    if stack.slots is not None:
        owners = stack.slots.numpy() // stack.group
    else:
        owners = np.zeros(count, np.int64) if stack.shared else np.arange(count)
    return np.ascontiguousarray(stack.data.numpy(force=True)), owners


def vectors(values: Tensor | float | None, absent: float = 0.0) -> np.ndarray:
    """For a kernel: float64 values in one row, or in one for each problem."""
    if isinstance(values, Tensor):
        return values.numpy(force=True).astype(np.float64, copy=False)
    return _constant(absent if values is None else values)


@functools.cache
def _constant(value: float) -> np.ndarray:
    return np.full((1, 1), value)
