"""The conjugate gradients of `linalg/cg.py`, for one problem with a sparse matrix."""

import numpy as np
import torch
from torch import Tensor

from .compiler import Array, kernel
from .threads import for_each

_TINY = float(np.finfo(np.float64).tiny)


@kernel(
    "Tuple((f8, b1))(u4[::1], u4[::1], f8[::1], u4[::1], f8[:,::1], f8[::1], f8, i8, f8[:,::1])"
)
def _iterate(
    starts: Array,
    columns: Array,
    values: Array,
    free: Array,
    vectors: Array,
    y: Array,
    tol: float,
    limit: int,
    work: Array,
) -> tuple[float, bool]:
    shift, weights, residual = vectors[0], vectors[1], vectors[2]
    direction, image, size, pivot = work[0], work[1], 0.0, 1.0
    for j in range(len(y)):
        direction[j] = residual[j] * weights[j]
        size += residual[j] * direction[j]
    goal = max(size * tol**2, _TINY)
    for _ in range(limit):
        if not (size > goal and pivot > 0):
            break
        curvature = 0.0
        for i in free:
            total = shift[i] * direction[i]
            for place in range(starts[i], starts[i + 1]):
                total += values[np.uintp(place)] * direction[columns[np.uintp(place)]]
            image[i] = total
            curvature += total * direction[i]
        length, previous, size = size / (curvature + _TINY), size, 0.0
        pivot = min(pivot, 1 / length)
        for j in range(len(y)):
            y[j] += length * direction[j]
            residual[j] -= length * image[j]
            size += residual[j] * residual[j] * weights[j]
        momentum = size / previous
        for j in range(len(y)):
            direction[j] = residual[j] * weights[j] + momentum * direction[j]
    return pivot, size <= goal


def solve(
    matrix: tuple[Tensor, ...], shift: Tensor, weights: Tensor, rhs: Tensor, tol: Tensor, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """As `conjugate_gradients`, for the CSR `matrix` plus `diag(shift)` and a unit `rhs`."""
    starts, columns, values = (part.numpy(force=True) for part in matrix)
    indices, y = [v.astype(np.uint32) for v in (starts, columns)], np.zeros(rhs.shape)
    given = torch.stack(torch.broadcast_tensors(shift, weights, rhs), 1).numpy(force=True)
    tols = tol.flatten().tolist()
    pivots = np.empty((len(y), 1))
    solved = np.empty((len(y), 1), bool)

    def one(i: int) -> None:
        free, work = np.flatnonzero(given[i, 1]).astype(np.uint32), np.zeros((2, y.shape[1]))
        pivots[i], solved[i] = _iterate(
            *indices, values, free, given[i], y[i], tols[i], limit, work
        )

    for_each(one, len(y))
    return torch.from_numpy(y), torch.from_numpy(pivots), torch.from_numpy(solved)
