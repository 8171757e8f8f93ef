"""One dense `L1` or `Box` problem, and what can be done to it a coordinate at a time."""

from typing import NamedTuple

import numpy as np

from .compiler import Array, inlined, routine

# Over-relaxed sweeps settle the free set in about half as many passes as plain ones.
_RELAXATION = 1.3


class Data(NamedTuple):
    """`Q` is the matrix plus `diag(ridge)`. `root` is the root of its diagonal, and `inverse_root`
    the inverse of that, or zero where there is no curvature."""

    matrix: Array
    ridge: Array
    q: Array
    mu: Array
    lower: Array
    upper: Array
    root: Array
    inverse_root: Array


class Work(NamedTuple):
    """One thread's work arrays, with an entry for each coordinate.

    Attributes:
        gradient: That at the point `known`.
        start: The point from which the solve began.
        gain: How steeply each coordinate could descend.
        low: With `high`, the range that a free coordinate has before a bound or a kink.
        z: The right-hand side of the Newton system, after its first triangular solve.
        y: The solution of that system.
        free: The free coordinates, in the order of the factor `R`.
        listed: Any other list of coordinates.
    """

    gradient: Array
    known: Array
    start: Array
    gain: Array
    low: Array
    high: Array
    z: Array
    y: Array
    free: Array
    listed: Array
    R: Array


# How many of those are vectors of floats.
FLOATS = 8


@inlined
def named(floats: Array, integers: Array, R: Array) -> Work:
    """The work arrays in these blocks of memory."""
    f = floats
    return Work(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], integers[0], integers[1], R)


@routine
def is_inside(data: Data, j: int, value: float) -> bool:
    """Whether a value of coordinate `j` is on no bound and no kink."""
    return (data.lower[j] < value) & (value < data.upper[j]) & ((value != 0) | (data.mu[j] == 0))


@routine
def norm(x: Array, weights: Array) -> float:
    """The largest weighted magnitude. Four running maxima do not wait for each other."""
    a = b = c = d = 0.0
    for j in range(0, len(x) - 3, 4):
        a, b = max(a, abs(x[j]) * weights[j]), max(b, abs(x[j + 1]) * weights[j + 1])
        c, d = max(c, abs(x[j + 2]) * weights[j + 2]), max(d, abs(x[j + 3]) * weights[j + 3])
    for j in range(len(x) - len(x) % 4, len(x)):
        a = max(a, abs(x[j]) * weights[j])
    return max(max(a, b), max(c, d))


@routine
def follow(data: Data, work: Work, x: Array, fresh: bool) -> bool:
    """Bring the `gradient` from the point `known` to `x`. Returns whether it was computed afresh,
    as it is if that is asked for or costs little more."""
    known, gradient, index = work.known, work.gradient, work.listed
    n, changed, nonzero, count = len(x), 0, 0, 0
    for j in range(n):
        changed, nonzero = changed + (x[j] != known[j]), nonzero + (x[j] != 0)
    fresh |= nonzero <= 2 * changed
    for j in range(n if fresh else 0):
        gradient[j], known[j] = data.q[j], 0.0
    for j in range(n):
        index[count] = j
        count += x[j] != known[j]
    for a in range(0, count, 4):
        last = count - 1
        i = index[a]
        j = index[min(a + 1, last)]
        k = index[min(a + 2, last)]
        m = index[min(a + 3, last)]
        u, v = x[i] - known[i], (x[j] - known[j]) * (j != i)
        w, z = (x[k] - known[k]) * (k != j), (x[m] - known[m]) * (m != k)
        r0, r1, r2, r3 = data.matrix[i], data.matrix[j], data.matrix[k], data.matrix[m]
        for b in range(n):
            gradient[b] += u * r0[b] + v * r1[b] + w * r2[b] + z * r3[b]
    for j in range(n):
        gradient[j] += data.ridge[j] * (x[j] - known[j])
        known[j] = x[j]
    return fresh


@routine
def sweep(data: Data, work: Work, x: Array) -> tuple[int, int]:
    """Coordinate descent. Returns the size of the free set, and how many joined or left it."""
    gradient, count, changed = work.gradient, 0, 0
    for j in range(len(x)):
        step = _RELAXATION * data.inverse_root[j] ** 2
        u, threshold = x[j] - step * gradient[j], step * data.mu[j]
        u = min(max(u - min(max(u, -threshold), threshold), data.lower[j]), data.upper[j])
        count += is_inside(data, j, u)
        if u != x[j] and abs(u) < np.inf:
            changed += is_inside(data, j, u) != is_inside(data, j, x[j])
            row, change = data.matrix[j], u - x[j]
            for i in range(len(row)):
                gradient[i] += change * row[i]
            gradient[j] += change * data.ridge[j]
            x[j] = u
    return count, changed


@routine
def violations(data: Data, x: Array, gradient: Array, tol: float, floor: float, out: Array) -> None:
    """How steeply each coordinate could descend, with a unit diagonal, less what is allowed."""
    for j in range(len(x)):
        mu, value = data.mu[j], x[j]
        up = -gradient[j] - (mu if value >= 0 else -mu)
        down = gradient[j] - (mu if value <= 0 else -mu)
        up = up if value < data.upper[j] else -np.inf
        down = down if value > data.lower[j] else -np.inf
        out[j] = ((up if up > down else down) - tol * abs(data.q[j])) * data.inverse_root[j] - floor
