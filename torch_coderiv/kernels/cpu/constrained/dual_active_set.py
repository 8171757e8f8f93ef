"""The dual active-set method of Goldfarb and Idnani, for bounds and kinks on any coordinate.

The multipliers are valid throughout. The most violated coordinate is pushed to its range, and each
active one whose multiplier runs out on the way is released.
"""

from typing import NamedTuple

import numpy as np

from ..compiler import EPS, Array, inlined, routine
from ..coordinates import norm
from ..products import add, copy
from . import basis as updates
from .basis import Basis
from .face import Iterate, direction, is_active, move, newton_step
from .model import Model

# A violation within this share of the largest value or multiplier is taken for rounding.
_NOISE = 64 * EPS
# How `_push` ends.
_DONE, _RELEASED, _CONFLICT = range(3)


class Penalty(NamedTuple):
    """`mu |value|` on `lower <= value <= upper`, for each coordinate.

    Attributes:
        least: With `most`, the range of the multiplier on the present face.
        priority: What a violation counts for. It is zero if nothing can be done about it.
        conflict: Multipliers that show the first conflict met, that of the worst violation.
    """

    lower: Array
    upper: Array
    mu: Array
    least: Array
    most: Array
    priority: Array
    conflict: Array


@routine
def named(floats: Array, k: int) -> Penalty:
    """The penalty of `k` coordinates in this block."""
    f = floats
    return Penalty(f[0, :k], f[1, :k], f[2, :k], f[3, :k], f[4, :k], f[5, :k], f[6, :k])


@routine
def subdifferential(lower: float, upper: float, mu: float, value: float) -> tuple[float, float]:
    """The range of the multiplier at a `value`."""
    least = -np.inf if value <= lower else (mu if value > 0 else -mu)
    return least, np.inf if value >= upper else (mu if value >= 0 else -mu)


@routine
def hold(point: Iterate, g: Penalty, k: int, value: float) -> None:
    """Make the face of coordinate `k` a bound or its kink."""
    point.low[k] = point.high[k] = value
    g.least[k], g.most[k] = subdifferential(g.lower[k], g.upper[k], g.mu[k], value)


@routine
def let_go(point: Iterate, g: Penalty, k: int, positive: bool) -> None:
    """Make its face the whole range, or where that has a kink, the part on one side of it."""
    lower, upper, mu = g.lower[k], g.upper[k], g.mu[k]
    positive = lower >= 0 or (positive and upper > 0)
    point.low[k] = max(lower, 0.0) if mu and positive else lower
    point.high[k] = min(upper, 0.0) if mu and not positive else upper
    point.multiplier[k] = g.least[k] = g.most[k] = mu if positive else -mu


@routine
def _release(model: Model, basis: Basis, point: Iterate, g: Penalty, k: int, up: bool) -> None:
    """Let a coordinate leave its bound or kink, upwards or downwards."""
    if is_active(basis, k) and k < len(point.q):
        updates.release_variable(model, basis, k)
    elif is_active(basis, k):
        updates.release_constraint(basis, k)
    let_go(point, g, k, point.low[k] > 0 or (point.low[k] == 0 and up))


@routine
def _settle(model: Model, basis: Basis, point: Iterate, g: Penalty) -> int:
    """Go to the minimiser on the face, and widen that face until its multipliers are valid.
    Returns how many coordinates were released."""
    n, released, multiplier = len(point.q), 0, point.multiplier
    while True:
        newton_step(model, basis, point)
        size, before = 0.0, released
        for k in range(len(multiplier)):
            slope = multiplier[k] if k >= n else point.q[k] * (basis.place[k] >= 0)
            size = max(size, abs(slope) / point.unit[k])
        for k in range(len(multiplier)):
            excess = max(g.least[k] - multiplier[k], multiplier[k] - g.most[k])
            if excess > _NOISE * size * point.unit[k]:
                _release(model, basis, point, g, k, multiplier[k] > g.most[k])
                released += 1
        if released == before:
            return released


@routine
def _most_violated(value: Array, low: Array, high: Array, priority: Array, floor: float) -> int:
    """That coordinate, or -1 if no violation is above the `floor`."""
    place = -1
    for k in range(len(value)):
        violation = max(low[k] - value[k], value[k] - high[k]) * priority[k]
        if violation > floor:
            floor, place = violation, k
    return place


@inlined
def _ratio_test(
    basis: Basis, point: Iterate, g: Penalty, pushed: int, noise: float, t: float
) -> tuple[float, int]:
    """The length of the step, at most `t`, and the coordinate whose multiplier ends it, or -1."""
    (f, w), n, blocking = basis.sizes, len(point.q), -1
    for a in range(n * (f == n), n + w + 1):
        k = a if a < n else pushed if a == n + w else n + basis.active[a - n]
        change, own = point.change[k], point.multiplier[k]
        room = max(g.most[k] - own if change > 0 else own - g.least[k], 0.0)
        if (room < t * abs(change)) & (abs(change) > noise * point.unit[k]):
            t, blocking = room / abs(change), k
    return t, blocking


@inlined
def _push(model: Model, basis: Basis, point: Iterate, g: Penalty, k: int, sign: float) -> int:
    """Raise the multiplier of `k` in the direction `sign`, until its value arrives or another
    multiplier runs out."""
    (f, w), n, u = basis.sizes, len(point.q), basis.u
    outside = updates.project(model, basis, k)
    for a in range(f):
        basis.v[a], basis.weights[a] = sign * u[a], -sign * u[a] * (a >= w and outside > 0)
    point.change[:] = 0.0
    if k >= n and f < n:
        add(point.change[:n], model.rows[k - n], -sign)
    direction(model, basis, point)
    point.change[k] = sign
    needed = max(sign * (point.value[k] - point.low[k]), 0.0) / outside if outside else np.inf
    t, blocking = _ratio_test(basis, point, g, k, updates.dependence(model) / point.unit[k], needed)
    if not t < np.inf:
        return _CONFLICT
    move(point, t)
    if blocking >= 0:
        _release(model, basis, point, g, blocking, point.change[blocking] > 0)
        return _DONE if blocking == k else _RELEASED
    point.value[k] = point.low[k]
    updates.activate(basis, k, outside)
    return _DONE


@routine
def minimise(model: Model, basis: Basis, point: Iterate, g: Penalty, most: int) -> tuple[int, int]:
    """Solve the proximal problem, with at most about `most` updates of the basis. Returns how many
    there were, and how many coordinates have been given up for a conflict."""
    count, size, conflicts = _settle(model, basis, point, g), 0.0, 0
    copy(g.priority, point.unit)
    while count <= most:
        size = max(size, norm(point.value[: len(point.q)], point.unit))
        k = _most_violated(point.value, point.low, point.high, g.priority, _NOISE * size)
        if k < 0:
            break
        if is_active(basis, k):  # Only rounding has moved it, and the next Newton step mends that.
            g.priority[k] = 0.0
            continue
        sign = 1.0 if point.value[k] > point.high[k] else -1.0
        side, before = point.low[k] >= 0, point.multiplier[k]
        hold(point, g, k, point.high[k] if sign > 0 else point.low[k])
        outcome = _RELEASED
        while outcome == _RELEASED:
            outcome, count = _push(model, basis, point, g, k, sign), count + 1
        if outcome == _CONFLICT:
            pushed = point.multiplier[k]
            let_go(point, g, k, side)
            if conflicts == 0:
                copy(g.conflict, point.change)
            g.priority[k], conflicts = 0.0, conflicts + 1
            if pushed != before:
                count += _settle(model, basis, point, g)
    return count, conflicts
