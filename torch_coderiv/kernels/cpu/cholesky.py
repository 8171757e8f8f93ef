"""A Cholesky factor `R' R` of the block `free[:k]`, which grows and shrinks by columns.

Rows are worked on four at a time, so `R` has spare rows and columns, whose values mean nothing.
"""

import numpy as np

from .compiler import Array, inlined, routine

Rows = tuple[Array, Array, Array, Array]

# A relative pivot is raised to this if need be, so that the factor stays finite.
_LEAST_PIVOT = 64 * float(np.finfo(np.float64).eps)


def space(order: int) -> Array:
    """Room for a factor. Rows whose length is a power of two would collide in the cache."""
    return np.empty((order + 4, (order + 3) | 8))


@routine
def capacity(R: Array) -> int:
    """The largest order that fits."""
    return len(R) - 4


@routine
def forward(R: Array, k: int, y: Array) -> None:
    """Solve `R' z = y` in place."""
    for a in range(k):
        y[a] = z = y[a] / R[a, a]
        row, later = R[a, a + 1 : k], y[a + 1 : k]
        for b in range(len(row)):
            later[b] -= z * row[b]


@routine
def backward(R: Array, k: int, z: Array, y: Array) -> None:
    """Solve `R y = z`. The two may be one array."""
    for a in range(k - 1, -1, -1):
        row, later, total, inverse = R[a, a + 1 : k], y[a + 1 : k], z[a], 1 / R[a, a]
        for b in range(len(row)):
            total -= row[b] * later[b]
        y[a] = total * inverse


@inlined
def subtract_four(targets: Rows, sources: Rows, shares: Rows) -> None:
    """`targets[i] -= shares[a][i] * sources[a]` for all `i` and `a`, as far as the first source."""
    (t0, t1, t2, t3), (r0, r1, r2, r3), (s0, s1, s2, s3) = targets, sources, shares
    c, d = (s0[0], s1[0], s2[0], s3[0]), (s0[1], s1[1], s2[1], s3[1])
    e, f = (s0[2], s1[2], s2[2], s3[2]), (s0[3], s1[3], s2[3], s3[3])
    for b in range(len(r0)):
        u, v, w, z = r0[b], r1[b], r2[b], r3[b]
        t0[b] -= c[0] * u + c[1] * v + c[2] * w + c[3] * z
        t1[b] -= d[0] * u + d[1] * v + d[2] * w + d[3] * z
        t2[b] -= e[0] * u + e[1] * v + e[2] * w + e[3] * z
        t3[b] -= f[0] * u + f[1] * v + f[2] * w + f[3] * z


@routine
def _eliminate(R: Array, i: int, first: int, k: int) -> None:
    """Subtract every earlier row's share from the four rows at `i`, in the columns `first:k`."""
    targets = R[i, first:], R[i + 1, first:], R[i + 2, first:], R[i + 3, first:]
    for a in range(0, i, 4):
        sources = R[a, first:k], R[a + 1, first:], R[a + 2, first:], R[a + 3, first:]
        subtract_four(targets, sources, (R[a, i:], R[a + 1, i:], R[a + 2, i:], R[a + 3, i:]))


@routine
def extend(
    R: Array, free: Array, old: int, k: int, matrix: Array, extra: Array, weak: float
) -> tuple[int, float]:
    """Add the coordinates `free[old:k]` of `matrix + diag(extra)`, up to the first whose relative
    pivot is not above `weak`. Returns the new order, and the least of the new pivots."""
    least = 1.0
    for i in range(0, k, 4):
        for a in range(i, min(i + 4, k)):
            source, row, columns = matrix[free[a]], R[a, max(a, old) : k], free[max(a, old) : k]
            for b in range(len(row)):
                row[b] = source[np.uintp(columns[b])]
        _eliminate(R, i, max(i, old), k)
        for a in range(i, min(i + 4, k)):
            row = R[a, max(a, old) : k]
            for earlier in range(i, a):
                share, other = R[earlier, a], R[earlier, max(a, old) : k]
                for b in range(len(row)):
                    row[b] -= share * other[b]
            if a >= old:
                j = free[a]
                diagonal, square = matrix[j, j] + extra[j], R[a, a] + extra[j]
                pivot = square / diagonal if diagonal > 0 and square == square else -1.0
                R[a, a], least = np.sqrt(max(square, _LEAST_PIVOT * diagonal)), min(least, pivot)
                if pivot <= weak:
                    return a + 1, least
            inverse, row = 1 / R[a, a], R[a, max(a + 1, old) : k]
            for b in range(len(row)):
                row[b] *= inverse
    return k, least


@routine
def remove(R: Array, free: Array, k: int, place: int, z: Array) -> None:
    """Delete a column, and make the factor triangular again by Givens rotations.

    They also turn `z`, so that it goes on solving `R' z = y` for the rest of `y`.
    """
    for a in range(k):
        row = R[a]
        for b in range(np.uintp(max(place, a - 1)), np.uintp(k - 1)):
            row[b] = row[b + np.uintp(1)]
    for a in range(place, k - 1):
        free[a] = free[a + 1]
        upper, lower = R[a, a : k - 1], R[a + 1, a : k - 1]
        inverse = 1 / np.sqrt(upper[0] ** 2 + lower[0] ** 2)
        cosine, sine = upper[0] * inverse, lower[0] * inverse
        z[a], z[a + 1] = cosine * z[a] + sine * z[a + 1], cosine * z[a + 1] - sine * z[a]
        for b in range(len(upper)):
            first, second = upper[b], lower[b]
            upper[b], lower[b] = cosine * first + sine * second, cosine * second - sine * first
