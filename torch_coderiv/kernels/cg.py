"""The conjugate gradients of `linalg/cg.py`, for one problem with a sparse matrix."""

import numpy as np

from .compiler import Array, kernel

_TINY = float(np.finfo(np.float64).tiny)


@kernel("Tuple((f8, b1))(u4[::1], u4[::1], f8[::1], u4[::1], f8[:,::1], f8, i8, f8[:,::1])")
def _iterate(
    starts: Array,
    columns: Array,
    values: Array,
    free: Array,
    vectors: Array,
    tol: float,
    limit: int,
    work: Array,
) -> tuple[float, bool]:
    extra, weights, residual, y = vectors[0], vectors[1], vectors[2], vectors[3]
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
            total = extra[i] * direction[i]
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


def solve(matrix: list[Array], vectors: Array, tol: float, limit: int) -> tuple[float, bool]:
    """Returns the least curvature met, and whether `tol` was reached.

    `matrix` has the row starts, the columns and the values. The rows of `vectors` are what is
    added to the diagonal, the preconditioner, the right-hand side, and zeros for the solution.
    """
    (starts, columns, values), free = matrix, np.flatnonzero(vectors[1]).astype(np.uint32)
    indices, work = [v.astype(np.uint32) for v in (starts, columns)], np.zeros_like(vectors[:2])
    return _iterate(*indices, values, free, vectors, tol, limit, work)
