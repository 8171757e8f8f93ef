"""GDNM for `L1` and `Box` on a dense `Q`, one problem at a time, with an updated Cholesky factor.

The step is that of `auto/projected_newton.py`, cut at the first kink. With a factor that follows
the free set, a cut costs the square of its order and not the cube, so many small steps are cheap.
"""

import numpy as np

from . import cholesky
from .compiler import EPS, YES, ZERO, Array, routine
from .coordinates import Data, follow, is_inside, norm, sweep, violations

_TINY = 1e-300
# A relative pivot under this is weak: the step that follows may run along a null direction.
# One under minus this shows negative curvature.
_WEAK = 1e-9
# A step frees so many coordinates, and one more for each so many that have left their start.
_ENTRIES, _MOVED_PER_ENTRY = 4, 3
# A free set that gains this many coordinates for each that it drops is easy to find. If it is
# going to be too large, first-order steps and LAPACK find it sooner.
_GROWTH_PER_DROP = 8
# Sweeps end once the free set rests, or after this many.
_MOST_SWEEPS = 20
# They find such an easy set sooner too, once it has this many coordinates and more are waiting.
_LEAST_TO_SWEEP = 16
# What `minimise` returns in place of an order.
UNSOLVED, TOO_LARGE = -1, -2
# The rows of work space that it needs, and the one in which it leaves the gradient.
WORK_ROWS, GRADIENT = 8, 0


@routine
def _step(
    R: Array, free: Array, k: int, z: Array, low: Array, high: Array, x: Array, y: Array
) -> int:
    """Newton's step `R y = z`, up to the first kink. Returns that coordinate's place, or -1."""
    cholesky.backward(R, k, z, y)
    t, blocked = 1.0, -1
    for a in range(k - 1, -1, -1):
        j = free[a]
        room = (high[j] if y[a] > 0 else low[j]) - x[j]
        if abs(room) < t * abs(y[a]):
            t, blocked = room / y[a], a
    for a in range(k):
        j = free[a]
        x[j] = min(max(x[j] + t * y[a], low[j]), high[j])
        z[a] *= 1 - t
    if blocked >= 0:
        x[free[blocked]] = high[free[blocked]] if y[blocked] > 0 else low[free[blocked]]
    return blocked


@routine
def _largest(gain: Array, out: Array, most: int) -> int:
    """List the `most` coordinates with the largest positive gains, in order. Returns how many."""
    count, bar = 0, 0.0
    for j in range(len(gain)):
        if gain[j] > bar:
            place = min(count, most - 1)
            while place and gain[out[place - 1]] < gain[j]:
                out[place], place = out[place - 1], place - 1
            out[place], count = j, min(count + 1, most)
            bar = gain[out[most - 1]] if count == most else 0.0
    return count


@routine
def _is_sound(data: Data, R: Array, free: Array, k: int) -> bool:
    sound = True
    for a in range(k):
        sound &= (R[a, a] * data.scale[free[a]]) ** 2 > _WEAK
    return sound


@routine
def _is_redundant(
    data: Data, R: Array, j: int, place: int, z: Array, tol: float, floor: float
) -> bool:
    """Whether `j` depends on the other free coordinates, and their step suits it."""
    weak = (R[place, place] * data.scale[j]) ** 2 <= _WEAK
    slope = (abs(z[place]) * R[place, place] - tol * abs(data.q[j])) * data.scale[j]
    return weak and slope <= floor


@routine
def _is_unlimited(data: Data, j: int) -> bool:
    return data.mu[j] == 0 and data.upper[j] - data.lower[j] == np.inf


@routine
def _warm_up(data: Data, x: Array, gradient: Array, inside: int, room: int) -> int:
    """Sweep from a point with so many coordinates `inside`. Returns how many are then."""
    for _ in range(_MOST_SWEEPS if inside <= 2 * room else 0):
        inside, changed = sweep(data, x, gradient)
        if not changed:
            break
    return inside


@routine
def minimise(
    data: Data,
    x: Array,
    R: Array,
    work: Array,
    sets: Array,
    tol: float,
    budget: float,
    most: int,
    wide: bool,
) -> tuple[int, int]:
    """Improve a feasible `x` in at most `most` steps and `budget` operations. Returns the steps,
    and the order `k` of the factor if `x` meets the stopping rule.

    `R' R` is `Q` on the coordinates `sets[0, :k]`, which stay between `low` and `high`.
    """
    gradient, known, start, gain = work[GRADIENT], work[1], work[2], work[3]
    low, high, z, y, free, index = work[4], work[5], work[6], work[7], sets[0], sets[1]
    n, room, q_norm = len(x), cholesky.capacity(R), norm(data.q, data.scale)
    k, steps, drops, settled, entries, fresh = ZERO, 0, 0, 0, n, YES
    inside, may_sweep, swept = ZERO, not wide, False
    for j in range(n):
        start[j] = x[j]
        inside += is_inside(data, j, x[j])
    sweeping = False
    while True:
        if sweeping:
            inside = _warm_up(data, x, gradient, inside, room)
            if inside > room:
                return steps, TOO_LARGE
            k, sweeping, may_sweep, fresh, swept = ZERO, False, False, True, True
        fresh = follow(data, x, known, gradient, index, fresh)
        x_norm, moved, count, worst = norm(x, data.root), 0, 0, 0.0
        floor = tol * min(x_norm, q_norm) + 4 * EPS * x_norm
        violations(data, x, gradient, tol, floor, gain)
        # Sweeps improve a start, unless it is already the best point on its own free set.
        for j in range(n if inside and not steps and not swept else 0):
            sweeping |= (gain[j] > 0 or inside > room) and is_inside(data, j, x[j])
        if sweeping:
            continue
        for j in range(n if inside else 0):  # What is off its kinks comes first, largest first.
            size = _TINY + (2 * x_norm if _is_unlimited(data, j) else 0) + abs(x[j]) * data.root[j]
            gain[j] = size if is_inside(data, j, x[j]) and data.root[j] else 0.0
        for a in range(k):
            worst, gain[free[a]] = max(worst, gain[free[a]]), 0.0
        for j in range(n):
            moved, count = moved + (x[j] != start[j]), count + (gain[j] > 0)
        if not count and (inside or not fresh):
            inside, fresh = 0, True
            continue
        # A step that leaves the free set alone only mends rounding, and two of those are enough.
        settled = 0 if count else settled + 1
        # To build on a weak pivot that no kink has removed would send x far along a null direction.
        if not _is_sound(data, R, free, k):
            return steps, UNSOLVED
        if settled > (2 if worst > 0 else 0):
            return steps, k
        if steps == most or budget < 0:
            return steps, UNSOLVED
        if may_sweep and count > 2 * k >= 2 * (_LEAST_TO_SWEEP + _GROWTH_PER_DROP * drops):
            sweeping, inside = True, k
            continue
        if count and k + count > room and k >= min(room, room // 4 + _GROWTH_PER_DROP * drops):
            return steps, TOO_LARGE
        if count:
            entries = entries if inside else min(entries, _ENTRIES + moved // _MOVED_PER_ENTRY)
            old, wanted = k, _largest(gain, free[k:], min(entries, room - k))
            k, pivot = cholesky.extend(R, free, k, k + wanted, data.matrix, data.ridge, _WEAK)
            # Nothing may limit the size of this one's answer. A damped method finds a small one.
            if pivot < -_WEAK or (pivot <= _WEAK and inside and _is_unlimited(data, free[k - 1])):
                return steps, UNSOLVED
            for j in free[old:k]:
                rising = x[j] > 0 or (x[j] == 0 and gradient[j] < 0)
                low[j] = max(data.lower[j], 0.0) if data.mu[j] and rising else data.lower[j]
                high[j] = min(data.upper[j], 0.0) if data.mu[j] and not rising else data.upper[j]
            entries = n if pivot > _WEAK else 2 * (k - old)
            inside, budget = inside and count > k - old, budget - wanted * k * k / 4
        for a in range(k):
            j = free[a]
            z[a] = -gradient[j] - (data.mu[j] if low[j] >= 0 else -data.mu[j])
        cholesky.forward(R, k, z)
        last = free[max(k - 1, 0)]
        if count and _is_redundant(data, R, last, k - 1, z, tol, floor):
            if not is_inside(data, last, x[last]):
                k -= 1
            elif low[last] == 0 or high[last] == 0:  # The others can take over its share.
                z[k - 1] = -2 * x[last] * R[k - 1, k - 1]
        steps, budget, fresh = steps + 1, budget - (k + 8) * n, False
        blocked = _step(R, free, k, z, low, high, x, y)
        while blocked >= 0:
            cholesky.remove(R, free, k, blocked, z)
            k, drops, budget = k - 1, drops + 1, budget - 3 * k * k
            blocked = _step(R, free, k, z, low, high, x, y)
