"""Newton systems on small free sets, each gathered, factorised and solved in the cache."""

import numpy as np
import torch
from torch import Tensor

from . import arrays, cholesky
from .compiler import ZERO, Array, kernel
from .threads import in_pieces


def solve(
    matrices: tuple[Tensor, Tensor | None],
    free: Tensor,
    shift: Tensor | None,
    step: Tensor,
    rhs: Tensor,
    shape: tuple[int, int],
    order: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve with `M + diag(shift)` on the `free` sets, none of which is larger than `order`.

    `step` is the inverse of the diagonal's scale. Returns the solutions, which have this `shape`,
    and each problem's least relative pivot and its estimate of the condition number.
    """
    (count, n), vectors = shape, arrays.vectors(shift, step, rhs)
    found = np.empty(shape), np.empty((count, 1)), np.empty((count, 1))
    given = *arrays.matrices(matrices, count), free.numpy(force=True), vectors, *found

    def piece(first: int, stop: int) -> bool:
        space = cholesky.space(order), cholesky.space(order), np.empty((5, n))
        _solve(*given, first, stop, *space, np.empty((2, n), np.int64))
        return True

    in_pieces(piece, count)
    y, pivot, condition = map(torch.from_numpy, found)
    return y, pivot, condition


@kernel(
    "void(f8[:,:,::1], i8[::1], b1[:,:], UniTuple(f8[:,:], 3), f8[:,::1], f8[:,::1], f8[:,::1], "
    "i8, i8, f8[:,::1], f8[:,::1], f8[:,::1], i8[:,::1])"
)
def _solve(
    matrices: Array,
    owners: Array,
    masks: Array,
    vectors: tuple[Array, ...],
    solutions: Array,
    pivots: Array,
    conditions: Array,
    first: int,
    stop: int,
    block: Array,
    R: Array,
    floats: Array,
    integers: Array,
) -> None:
    shift, step, rhs, y, free_shift = floats[0], floats[1], floats[2], floats[3], floats[4]
    free, places = integers[0], integers[1]
    for i in range(first, stop):
        for place in range(len(vectors)):
            arrays.load(vectors[place], i, i == first, floats[place])
        matrix, mask, k = matrices[owners[i]], masks[i % len(masks)], ZERO
        for j in range(len(rhs)):
            free[k], y[k], free_shift[k], solutions[i, j] = j, rhs[j], shift[j], 0 * rhs[j]
            k += mask[j]
        for a in range(k):  # The upper triangle of the symmetric part.
            own, row, columns, places[a] = np.uintp(free[a]), block[a, a:k], free[a:k], a
            for b in range(len(row)):
                other = np.uintp(columns[b])
                row[b] = matrix[own, other] / 2 + matrix[other, own] / 2
        pivot = cholesky.extend(R, places, ZERO, k, block, free_shift, -np.inf)[1]
        cholesky.forward(R, k, y)
        cholesky.backward(R, k, y, y)
        before = after = 0.0
        for a in range(k):
            solutions[i, free[a]], root = y[a], np.sqrt(step[free[a]])
            before, after = max(before, abs(rhs[free[a]]) * root), max(after, abs(y[a]) / root)
        pivots[i, 0], conditions[i, 0] = pivot if pivot > 0 else -1.0, after and after / before
