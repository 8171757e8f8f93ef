"""Small free blocks on the CPU, each gathered, factorised and solved in cache by a kernel."""

import functools
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..operators import DenseStack, Gram, Stack
from .reduced import Reduced

# Beyond this order LAPACK is quicker, even after the blocks have been gathered and padded.
_LARGEST_ORDER = 96


class CompiledFactor:
    """Each solve factorises afresh, which at these orders costs less than keeping the factors."""

    def __init__(self, module: ModuleType, stack: DenseStack, reduced: Reduced, order: int) -> None:
        self.module, self.order, self.shape = module, order, reduced.free.shape
        count, n = self.shape
        self.arrays = *matrices(stack, count), *(rows(v, n) for v in (reduced.free, reduced.extra))

    @staticmethod
    def of(matrix: Stack, reduced: Reduced) -> "CompiledFactor | None":
        """The factor, if the kernel is there and suits this system."""
        stack = matrix.entries if isinstance(matrix, Gram) else matrix
        if not isinstance(stack, DenseStack) or reduced.coupling is not None:
            return None
        if not (module := kernels.load("cholesky", reduced.metric)):
            return None
        order = int(reduced.free.sum(1).max())
        rank = min(matrix.design.shape) if isinstance(matrix, Gram) else order
        fits = order <= min(rank, _LARGEST_ORDER)
        return CompiledFactor(module, stack, reduced, order) if fits else None

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        y = rhs.detach().expand(self.shape).clone(memory_format=torch.contiguous_format)
        pivot = y.new_empty(len(y), 1)
        given = *self.arrays, y.numpy(), pivot.numpy()[:, 0]
        kernels.in_pieces(functools.partial(self.module.solve_rows, given, self.order), len(y))
        return y, pivot


def matrices(stack: DenseStack, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For a kernel: the matrices, and which of them each of `count` problems has."""
    owners = stack.spread(torch.arange(len(stack.data), device=stack.data.device)).expand(count)
    return stack.data.detach().contiguous().numpy(), owners.contiguous().numpy()


def rows(values: Tensor | float, n: int) -> np.ndarray:
    """For a kernel: `n` values in one row, or in one for each problem."""
    if isinstance(values, Tensor):
        return values.detach().expand(-1, n).contiguous().numpy()
    return np.full((1, n), values)
