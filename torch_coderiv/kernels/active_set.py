"""GDNM for `L1` and `Box` on a dense `Q`, one problem at a time, with an updated Cholesky factor.

The step is that of `auto/projected_newton.py`, cut at the first kink. With a factor that follows
the free set, a cut costs the square of its order and not the cube, so many small steps are cheap.
Nothing here decides a status: the caller judges the point that comes back.
"""

from typing import NamedTuple

import numpy as np

from . import cholesky
from .compiler import kernel, routine

Array = np.ndarray

_EPS = float(np.finfo(np.float64).eps)
# A relative pivot under this is weak: the step that follows may run along a null direction.
# One under minus this shows negative curvature.
_WEAK = 1e-9
# A step frees two coordinates, and one more for each so many that have left their start.
_MOVED_PER_ENTRY = 3
# A free set that gains this many coordinates for each that it drops is easy to find. If it is
# going to be large, first-order steps and LAPACK find it sooner.
_GROWTH_PER_DROP = 8
# Over-relaxed coordinate sweeps end once the free set rests, or after this many.
_RELAXATION, _MOST_SWEEPS = 1.3, 20


class Data(NamedTuple):
    """One problem. `Q` is the matrix plus `diag(ridge)`, and `scale` gives it a unit diagonal."""

    matrix: Array
    ridge: Array
    q: Array
    mu: Array
    lower: Array
    upper: Array
    scale: Array


@routine
def _step(
    R: Array, free: Array, k: int, descent: Array, low: Array, high: Array, x: Array, y: Array
) -> int:
    """Newton's step, up to the first kink. Returns the place of the coordinate there, or -1."""
    for a in range(k):
        y[a] = descent[free[a]]
    cholesky.solve(R, k, y)
    t, blocked = 1.0, -1
    for a in range(k - 1, -1, -1):
        j = free[a]
        room = (high[j] if y[a] > 0 else low[j]) - x[j]
        if abs(room) < t * abs(y[a]):
            t, blocked = room / y[a], a
    for a in range(k):
        j = free[a]
        x[j] = min(max(x[j] + t * y[a], low[j]), high[j])
        descent[j] *= 1 - t
    if blocked >= 0:
        x[free[blocked]] = high[free[blocked]] if y[blocked] > 0 else low[free[blocked]]
    return blocked


@routine
def _follow(data: Data, j: int, value: float, known: Array, gradient: Array) -> None:
    """Update the `gradient`, which is that at `known`, for a new `value` of one coordinate."""
    row, change = data.matrix[j], value - known[j]
    for i in range(len(row)):
        gradient[i] += change * row[i]
    gradient[j] += change * data.ridge[j]
    known[j] = value


@routine
def _is_inside(value: float, mu: float, lower: float, upper: float) -> bool:
    return (lower < value) & (value < upper) & ((value != 0) | (mu == 0))


@routine
def _sweep(data: Data, x: Array, known: Array, gradient: Array) -> tuple[int, bool]:
    """Coordinate descent. Returns the size of the free set, and whether that set changed."""
    count, changed = 0, False
    for j in range(len(x)):
        step = _RELAXATION * data.scale[j] ** 2
        u, mu, lower, upper = x[j] - step * gradient[j], data.mu[j], data.lower[j], data.upper[j]
        u = min(max(u - min(max(u, -step * mu), step * mu), lower), upper)
        count += _is_inside(u, mu, lower, upper)
        if u != x[j] and abs(u) < np.inf:
            changed |= _is_inside(u, mu, lower, upper) != _is_inside(x[j], mu, lower, upper)
            _follow(data, j, u, known, gradient)
            x[j] = u
    return count, changed


@routine
def _violations(
    data: Data, x: Array, gradient: Array, tol: float, floor: float, out: Array
) -> None:
    """By how much each coordinate misses the stopping rule, with a unit diagonal."""
    for j in range(len(x)):
        mu, value = data.mu[j], x[j]
        up = -gradient[j] - (mu if value >= 0 else -mu)
        down = gradient[j] - (mu if value <= 0 else -mu)
        up, down = up if value < data.upper[j] else 0.0, down if value > data.lower[j] else 0.0
        out[j] = ((up if up > down else down) - tol * abs(data.q[j])) * data.scale[j] - floor


@routine
def _is_sound(data: Data, R: Array, free: Array, k: int) -> bool:
    sound = True
    for a in range(k):
        sound &= (R[a, a] * data.scale[free[a]]) ** 2 > _WEAK
    return sound


@routine
def _solve(
    data: Data, x: Array, R: Array, work: Array, sets: Array, tol: float, budget: float, most: int
) -> tuple[int, int]:
    """Returns the steps, and the order of the factor: 0 unless solved, and -1 if it is too large.

    `R' R` is `Q` on the coordinates `free[:k]`, which stay between `low` and `high`.
    """
    gradient, known, start, gain = work[0], work[1], work[2], work[3]
    low, high, descent, y, free, waiting = work[4], work[5], work[6], work[7], sets[0], sets[1]
    n, k, steps, drops, settled, inside, q_norm = len(x), 0, 0, 0, 0, 0, 0.0
    for j in range(n):
        gradient[j], known[j], start[j] = data.q[j], 0.0, x[j]
        inside += _is_inside(x[j], data.mu[j], data.lower[j], data.upper[j])
        q_norm = max(q_norm, abs(data.q[j]) * data.scale[j])
    if inside > 2 * len(R):
        return 0, -1
    for j in range(n):
        if x[j] != 0:
            _follow(data, j, x[j], known, gradient)
    for sweep in range(_MOST_SWEEPS if inside else 0):
        inside, changed = _sweep(data, x, known, gradient)
        if sweep and inside > len(R):
            return 0, -1
        if not changed:
            break
    while True:
        x_norm, moved, count, worst = 0.0, 0, 0, 0.0
        for j in range(n):
            moved += x[j] != start[j]
            if x[j] != known[j]:
                _follow(data, j, x[j], known, gradient)
            if x[j] != 0:
                x_norm = max(x_norm, abs(x[j]) / data.scale[j])
        _violations(data, x, gradient, tol, tol * min(x_norm, q_norm) + 4 * _EPS * x_norm, gain)
        for j in range(n if inside else 0):  # What is off its kinks comes first, largest first.
            is_inside = _is_inside(x[j], data.mu[j], data.lower[j], data.upper[j])
            gain[j] = q_norm + abs(x[j]) / data.scale[j] if is_inside else 0.0
        for a in range(k):
            worst, gain[free[a]] = max(worst, gain[free[a]]), 0.0
        for j in range(n):
            waiting[count] = j
            count += gain[j] > 0
        # A step that leaves the free set alone only mends rounding, and two of those are enough.
        settled = 0 if count or inside else settled + 1
        if settled > (2 if worst > 0 else 0):
            return steps, k
        if inside and not count:
            inside = 0
            continue
        # To build on a weak pivot that no kink has removed would send x far along a null direction.
        if steps == most or budget < 0 or not _is_sound(data, R, free, k):
            return steps, 0
        if k + count > len(R) and k > len(R) // 4 + _GROWTH_PER_DROP * drops:
            return steps, -1
        for _ in range(count if inside else min(count, 2 + moved // _MOVED_PER_ENTRY)):
            best = 0
            for a in range(1, count):
                best = a if gain[waiting[a]] > gain[waiting[best]] else best
            j, count = waiting[best], count - 1
            waiting[best] = waiting[count]
            if k == len(R):
                return steps, -1
            pivot = cholesky.append(R, free, k, j, data.matrix[j], data.ridge[j], y)
            if not pivot > -_WEAK:
                return steps, 0
            rising = x[j] > 0 or (x[j] == 0 and gradient[j] < 0)
            low[j] = max(data.lower[j], 0.0) if data.mu[j] and rising else data.lower[j]
            high[j] = min(data.upper[j], 0.0) if data.mu[j] and not rising else data.upper[j]
            k, budget = k + 1, budget - k * k - n
            # Nothing may limit the size of this one's answer. A damped method finds a small one.
            if pivot < _WEAK and inside and data.mu[j] == 0 and high[j] - low[j] == np.inf:
                return steps, 0
            if pivot < _WEAK:
                break
        for a in range(k):
            j = free[a]
            descent[j] = -gradient[j] - (data.mu[j] if low[j] >= 0 else -data.mu[j])
        steps, budget, inside = steps + 1, budget - (k + 8) * n, inside and count
        blocked = _step(R, free, k, descent, low, high, x, y)
        while blocked >= 0:
            cholesky.remove(R, free, k, blocked)
            k, drops, budget = k - 1, drops + 1, budget - 3 * k * k
            blocked = _step(R, free, k, descent, low, high, x, y)


@kernel(
    "b1(f8[:,:,::1], i8[::1], UniTuple(f8[:,::1], 6), f8, f8, f8[:,::1], i8[::1], b1[:,::1], "
    "i8, i8, f8[:,::1], f8[:,::1], i8[:,::1])"
)
def _solve_rows(
    matrices: Array,
    owners: Array,
    vectors: tuple[Array, ...],
    tol: float,
    budget: float,
    x: Array,
    steps: Array,
    definite: Array,
    start: int,
    stop: int,
    R: Array,
    work: Array,
    sets: Array,
) -> bool:
    ridge, q, mu, lower, upper, scale = vectors
    k = 0
    for i in range(start, stop):
        data = Data(
            matrices[owners[i]],
            ridge[i % len(ridge)],
            q[i % len(q)],
            mu[i % len(mu)],
            lower[i % len(lower)],
            upper[i % len(upper)],
            scale[i % len(scale)],
        )
        steps[i], k = _solve(data, x[i], R, work, sets, tol, budget, steps[i])
        sound = _is_sound(data, R, sets[0], k)
        for a in range(k):
            definite[i, sets[0, a]] = sound
    return k >= 0


def solve_rows(given: tuple, n: int, most_free: int, start: int, stop: int) -> bool:
    """Improve the rows `start:stop`. Returns whether the last one's free set fitted.

    `given` holds: the matrices, and which of them each problem has; the fields of `Data` after
    the first, in one row or one for each problem; the tolerance, and the most operations;
    feasible points, which are changed in place; the most steps, which become the steps taken; and
    a mask, which receives the free set of a problem that ends with a sound factor.
    """
    order = min(n, most_free)
    spaces = np.empty((order, order)), np.empty((8, n)), np.empty((2, n + 1), np.int64)
    return _solve_rows(*given, start, stop, *spaces)
