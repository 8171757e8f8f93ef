"""A Cholesky factor `R' R` of the block `free[:k]`, which grows and shrinks a column at a time."""

import numpy as np

from .compiler import kernel, routine

Array = np.ndarray

# A relative pivot is raised to this if need be, so that the factor stays finite.
_LEAST_PIVOT = 64 * float(np.finfo(np.float64).eps)


@routine
def _forward(R: Array, k: int, y: Array) -> None:
    """Solve `R' z = y` in place."""
    for a in range(k):
        y[a] = z = y[a] / R[a, a]
        row, later = R[a, a + 1 : k], y[a + 1 : k]
        for b in range(len(row)):
            later[b] -= z * row[b]


@routine
def solve(R: Array, k: int, y: Array) -> None:
    """Solve `R' R z = y` in place."""
    _forward(R, k, y)
    for a in range(k - 1, -1, -1):
        row, later, total = R[a, a + 1 : k], y[a + 1 : k], y[a]
        for b in range(len(row)):
            total -= row[b] * later[b]
        y[a] = total / R[a, a]


@routine
def append(R: Array, free: Array, k: int, j: int, row: Array, extra: float, y: Array) -> float:
    """Add the coordinate `j`, which has this `row` of the matrix and `extra` on its diagonal.

    Returns the relative pivot. `y` is work space.
    """
    for a in range(k):
        y[a] = row[free[a]]
    _forward(R, k, y)
    square = diagonal = row[j] + extra
    for a in range(k):
        R[a, k] = y[a]
        square -= y[a] * y[a]
    R[k, k], free[k] = np.sqrt(max(square, _LEAST_PIVOT * diagonal)), j
    return square / diagonal if diagonal > 0 else -1.0


@routine
def remove(R: Array, free: Array, k: int, place: int) -> None:
    """Delete a column, and make the factor triangular again by Givens rotations."""
    for a in range(k):
        row = R[a, max(place, a - 1) : k]
        for b in range(len(row) - 1):
            row[b] = row[b + 1]
    for a in range(place, k - 1):
        free[a] = free[a + 1]
        upper, lower = R[a, a : k - 1], R[a + 1, a : k - 1]
        length = np.sqrt(upper[0] ** 2 + lower[0] ** 2)
        cosine, sine = upper[0] / length, lower[0] / length
        for b in range(len(upper)):
            first, second = upper[b], lower[b]
            upper[b], lower[b] = cosine * first + sine * second, cosine * second - sine * first


@kernel(
    "void(f8[:,:,::1], i8[::1], b1[:,::1], f8[:,::1], f8[:,::1], f8[::1], "
    "i8, i8, f8[:,::1], f8[::1], i8[::1])"
)
def _solve_rows(
    matrices: Array,
    owners: Array,
    masks: Array,
    extras: Array,
    rhs: Array,
    pivots: Array,
    start: int,
    stop: int,
    R: Array,
    y: Array,
    free: Array,
) -> None:
    for i in range(start, stop):
        matrix, extra, k, pivots[i] = matrices[owners[i]], extras[i % len(extras)], 0, 1.0
        for j in range(rhs.shape[1]):
            if masks[i, j]:
                pivot = append(R, free, k, j, matrix[j], extra[j], y)
                k, pivots[i] = k + 1, min(pivots[i], pivot if pivot > 0 else -1.0)
        for a in range(k):
            y[a] = rhs[i, free[a]]
        solve(R, k, y)
        for j in range(rhs.shape[1]):
            rhs[i, j] *= 0
        for a in range(k):
            rhs[i, free[a]] = y[a]


def solve_rows(given: tuple, order: int, start: int, stop: int) -> bool:
    """Solve on the free sets of the rows `start:stop`, none of which is larger than `order`.

    `given` holds: the matrices, and which of them each problem has; the free sets; what is added
    to the diagonal; the right-hand sides, which become the solutions; and room for the pivots.
    """
    spaces = np.empty((order, order)), np.empty(order), np.empty(order, np.int64)
    _solve_rows(*given, start, stop, *spaces)
    return True
