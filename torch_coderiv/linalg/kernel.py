"""Small free blocks, each gathered, factorised and solved by a kernel."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import kernels, memory
from ..operators import Dense, Gram, Operator
from .shared import may_share_inverse
from .sparse import gram_entries

# Beyond this order LAPACK is quicker, even after the blocks have been gathered and padded.
_LARGEST_ORDER = 512
# Up to this order it costs less to factorise again than to keep the factors.
_TRANSIENT_ORDER = 96
# A design is multiplied out if it has at most this many columns, or so many for each row.
_ALWAYS_FORMED, _WIDEST = 256, 16


def dense_entries(matrix: Operator, like: Tensor) -> Dense | None:
    """The matrix as it is stored, or made dense if that is cheap."""
    if isinstance(matrix, Dense):
        return matrix
    if not isinstance(matrix, Gram):  # A sparse design's solutions are sparse, and a Q's are not.
        return None
    if isinstance(matrix.entries, Dense):
        return matrix.entries
    if (nbytes := matrix.shape[1] ** 2 * like.itemsize) > memory.CACHE_BYTES:
        return None
    if not isinstance(design := matrix.design, Dense):
        return gram_entries(design, like)
    m, n = design.shape
    if len(design.data) * nbytes > memory.CHUNK_BYTES or n > max(_ALWAYS_FORMED, _WIDEST * m):
        return None
    return design.multiplied_out


@dataclass(frozen=True)
class KernelFactor:
    """Each solve factorises afresh."""

    module: Any
    system: tuple[Any, ...]
    shape: tuple[int, int]
    order: int

    @staticmethod
    def of(
        matrix: Operator, free: Tensor, shift: Tensor | None, step: Tensor, count: int, reuse: bool
    ) -> "KernelFactor | None":
        """For `matrix + diag(shift)` on the `free` sets, if the kernel is there and suits it."""
        stack = matrix.entries if isinstance(matrix, Gram) else matrix
        if not isinstance(stack, Dense) or not (module := kernels.load("newton", step)):
            return None
        n = stack.shape[1]
        rank = min(matrix.design.shape) if isinstance(matrix, Gram) else n
        most = min(rank, _TRANSIENT_ORDER if reuse else _LARGEST_ORDER)
        order = n if n <= min(rank, _TRANSIENT_ORDER) else int(free.count_nonzero(1).max())
        if order > most or (order > _TRANSIENT_ORDER and may_share_inverse(stack, count, order)):
            return None
        return KernelFactor(module, (stack.for_kernel(), free, shift, step), (count, n), order)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        return self.solve_with_condition(rhs)[:2]

    def solve_with_condition(self, rhs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, and an estimate of each condition number."""
        return self.module.solve(*self.system, rhs, self.shape, self.order)
