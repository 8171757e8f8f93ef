"""GDNM for `L1` and `Box` on a dense `Q`, one problem at a time, with an updated Cholesky factor.

The step is that of `algorithms/projected_newton.py`, cut at the first kink. With a factor that
follows the free set, a cut costs the square of its order and not the cube, so many small steps are
cheap.
"""

import numpy as np

from . import cholesky
from .compiler import EPS, YES, ZERO, Array, routine
from .coordinates import Data, Work, follow, is_inside, norm, sweep, violations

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
# The method gives up after about the operations of the interior-point method, in units of the
# order cubed, or after the second number if that is more.
_BUDGET, _LEAST_BUDGET = 2.0, 2e6


@routine
def _step(work: Work, x: Array, k: int) -> int:
    """Newton's step `R y = z`, up to the first kink. Returns that coordinate's place, or -1."""
    R, free, z, y, low, high = work.R, work.free, work.z, work.y, work.low, work.high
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
        sound &= (R[a, a] * data.inverse_root[free[a]]) ** 2 > _WEAK
    return sound


@routine
def _is_redundant(
    data: Data, R: Array, j: int, place: int, z: Array, tol: float, floor: float
) -> bool:
    """Whether `j` depends on the other free coordinates, and their step suits it."""
    weak = (R[place, place] * data.inverse_root[j]) ** 2 <= _WEAK
    slope = (abs(z[place]) * R[place, place] - tol * abs(data.q[j])) * data.inverse_root[j]
    return weak and slope <= floor


@routine
def _is_unlimited(data: Data, j: int) -> bool:
    return data.mu[j] == 0 and data.upper[j] - data.lower[j] == np.inf


@routine
def _warm_up(data: Data, work: Work, x: Array, inside: int, room: int) -> int:
    """Sweep from a point with so many coordinates `inside`. Returns how many are then."""
    for _ in range(_MOST_SWEEPS if inside <= 2 * room else 0):
        inside, changed = sweep(data, work, x)
        if not changed:
            break
    return inside


@routine
def _needs_sweeps(data: Data, work: Work, x: Array, crowded: bool) -> bool:
    """Sweeps improve a start, unless it is already the best point on its own free set."""
    needs = False
    for j in range(len(x)):
        needs |= (work.gain[j] > 0 or crowded) and is_inside(data, j, x[j])
    return needs


@routine
def _candidates(
    data: Data, work: Work, x: Array, k: int, x_norm: float, inside: int
) -> tuple[int, int, bool]:
    """Leave a gain only on the coordinates that should join the free set. Returns how many those
    are, how many have left their start, and whether a free one violates its condition."""
    gain, count, moved, violated = work.gain, 0, 0, False
    for j in range(len(x) if inside else 0):  # What is off its kinks comes first, largest first.
        size = _TINY + (2 * x_norm if _is_unlimited(data, j) else 0) + abs(x[j]) * data.root[j]
        gain[j] = size if is_inside(data, j, x[j]) and data.root[j] else 0.0
    for j in work.free[:k]:
        violated, gain[j] = violated | (gain[j] > 0), 0.0
    for j in range(len(x)):
        moved, count = moved + (x[j] != work.start[j]), count + (gain[j] > 0)
    return count, moved, violated


@routine
def _release(data: Data, work: Work, x: Array, old: int, most: int) -> tuple[int, float]:
    """Free up to `most` candidates. Returns the new order of the factor, and its least new
    pivot."""
    wanted = _largest(work.gain, work.free[old:], most)
    k, pivot = cholesky.extend(work.R, work.free, old, old + wanted, data.matrix, data.ridge, _WEAK)
    for j in work.free[old:k]:
        rising = x[j] > 0 or (x[j] == 0 and work.gradient[j] < 0)
        work.low[j] = max(data.lower[j], 0.0) if data.mu[j] and rising else data.lower[j]
        work.high[j] = min(data.upper[j], 0.0) if data.mu[j] and not rising else data.upper[j]
    return k, pivot


@routine
def _descend(data: Data, work: Work, x: Array, k: int, grew: bool, tol: float, floor: float) -> int:
    """Go to the minimiser on the face, dropping each coordinate that blocks the way. Returns the
    order of the factor that is left."""
    R, free, z = work.R, work.free, work.z
    for a in range(k):
        j = free[a]
        z[a] = -work.gradient[j] - (data.mu[j] if work.low[j] >= 0 else -data.mu[j])
    cholesky.forward(R, k, z)
    last = free[max(k - 1, 0)]
    if grew and _is_redundant(data, R, last, k - 1, z, tol, floor):
        if not is_inside(data, last, x[last]):
            k -= 1
        elif work.low[last] == 0 or work.high[last] == 0:  # The others can take over its share.
            z[k - 1] = -2 * x[last] * R[k - 1, k - 1]
    blocked = _step(work, x, k)
    while blocked >= 0:
        cholesky.remove(R, free, k, blocked, z)
        k -= 1
        blocked = _step(work, x, k)
    return k


@routine
def minimise(
    data: Data, work: Work, x: Array, tol: float, most: int, wide: bool
) -> tuple[int, int]:
    """Improve a feasible `x` in at most `most` steps. Returns the steps, and if `x` meets the
    stopping rule the order `k` for which `R' R` is `Q` on `free[:k]`."""
    n, room, q_norm = len(x), cholesky.capacity(work.R), norm(data.q, data.inverse_root)
    k, steps, drops, settled, entries, fresh = ZERO, 0, 0, 0, n, YES
    inside, budget, sweeping, swept = ZERO, max(_BUDGET * n**3, _LEAST_BUDGET), False, False
    for j in range(n):
        work.start[j], inside = x[j], inside + is_inside(data, j, x[j])
    while True:
        if sweeping:
            inside = _warm_up(data, work, x, inside, room)
            if inside > room:
                return steps, TOO_LARGE
            k, sweeping, fresh, swept = ZERO, False, True, True
        fresh, x_norm = follow(data, work, x, fresh), norm(x, data.root)
        floor = tol * min(x_norm, q_norm) + 4 * EPS * x_norm
        violations(data, x, work.gradient, tol, floor, work.gain)
        if inside and not (steps or swept) and _needs_sweeps(data, work, x, inside > room):
            sweeping = True
            continue
        count, moved, violated = _candidates(data, work, x, k, x_norm, inside)
        if not count and (inside or not fresh):
            inside, fresh = 0, True
            continue
        # A step that leaves the free set alone only mends rounding, and two of those are enough.
        settled = 0 if count else settled + 1
        # To build on a weak pivot that no kink has removed would send x far along a null direction.
        if not _is_sound(data, work.R, work.free, k):
            return steps, UNSOLVED
        if settled > 2 * violated:
            return steps, k
        if steps == most or budget < 0:
            return steps, UNSOLVED
        growing = count > 2 * k and k >= _LEAST_TO_SWEEP + _GROWTH_PER_DROP * drops
        if growing and not (wide or swept):
            sweeping, inside = True, k
            continue
        if count and k + count > room and k >= min(room, room // 4 + _GROWTH_PER_DROP * drops):
            return steps, TOO_LARGE
        if count:
            entries = entries if inside else min(entries, _ENTRIES + moved // _MOVED_PER_ENTRY)
            old, (k, pivot) = k, _release(data, work, x, k, min(entries, room - k))
            # Nothing may limit the size of this one's answer. Regularization finds a small one.
            endless = inside and _is_unlimited(data, work.free[k - 1])
            if pivot < -_WEAK or (pivot <= _WEAK and endless):
                return steps, UNSOLVED
            budget -= min(count, entries) * k * k / 4
            entries, inside = n if pivot > _WEAK else 2 * (k - old), inside and count > k - old
        before, k = k, _descend(data, work, x, k, count > 0, tol, floor)
        budget -= (before + 8) * n + before**3 - k**3
        steps, drops, fresh = steps + 1, drops + before - k, False
