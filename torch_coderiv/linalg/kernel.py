"""Small free blocks, each gathered, factorised and solved by a kernel."""

from torch import Tensor

from .. import kernels, memory
from ..operators import Dense, Gram, Hessian, Operator
from .sparse import gram_entries

# Beyond this order LAPACK is quicker, even after the blocks have been gathered and padded.
_LARGEST_ORDER = 512
# Up to this order the free sets are not worth counting.
_SMALL_ORDER = 96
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


def solve_free_blocks(
    Q: Hessian, free: Tensor, step: Tensor, rhs: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """On the CPU, if the kernel is there and suits them: the solutions on the `free` sets, and each
    problem's least relative pivot and an estimate of its condition number."""
    matrix = Q.matrix.entries if isinstance(Q.matrix, Gram) else Q.matrix
    if not isinstance(matrix, Dense) or not (module := kernels.load("newton", step)):
        return None
    n, rank = rhs.shape[1], Q.rank
    order = n if n <= min(rank, _SMALL_ORDER) else int(free.count_nonzero(1).max())
    if order > min(rank, _LARGEST_ORDER):
        return None
    return module.solve(matrix.for_kernel(), free, Q.ridge, step, rhs, rhs.shape, order)
