"""The interior-point method for one sparse problem, with or without constraints.

It works on the values `(x, z)` in scaled units, and need not start within the bounds. It ends near
the solution, on the face that it is nearing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from . import barriers
from .barriers import State
from .compiler import Array

# The regularization at first, and the least that it falls to. It never returns to one that failed.
_REGULARIZATION, _LEAST_REGULARIZATION = 1e-11, 1e-14
# It is holding the residuals back if the mean of `s z` is under this share of them.
_AHEAD = 1e-3
# It is that mean which tells the face, so the residuals count this much beside it.
_RESIDUAL_WEIGHT = 1e-6
# The merit at which a face is worth keeping, at which rounding may end progress, and the aim.
_ROUGH, _FINE, _FINAL = 1e-6, 1e-11, 1e-20
# So many steps may pass without progress, or the second number once the merit is fine.
_PATIENCE, _FINE_PATIENCE = 15, 8
# On the face, so many steps undo the regularization. Entries under this share are then noise.
_FACE_STEPS, _NOISE = 3, 1e-14
# The start's distance from the boundary, in units of its errors, and its most unequal `s z`.
_DEPTH, _MOST_UNEQUAL = 1.5, 100.0

# From a right-hand side and the gap `C x - z` to the changes of the values and of `y`.
Solve = Callable[[Array, Array], tuple[Array, Array]]


class System(Protocol):
    """The smooth part of a problem. With `m` constraints, the last `m` values are `z`."""

    @property
    def m(self) -> int: ...

    def residuals(self, value: Array, y: Array) -> tuple[Array, Array]:
        """The gradient of the Lagrangian in the values, and the gap."""

    def factor(self, movable: Array, curvature: Array, regularization: float) -> Solve:
        """For the Newton matrix with this `curvature` added. A failure gives NaN."""


class Penalty(NamedTuple):
    """`mu |value|` on `lower <= value <= upper`."""

    mu: Array
    lower: Array
    upper: Array


def solve(system: System, g: Penalty, root: Array, most: int) -> tuple[Array, Array, int]:
    """The values, the multipliers `y`, and the steps taken. The `system` and `y` are in the units
    of `root * value`."""
    scaled = Penalty(g.mu / root, g.lower * root, g.upper * root)
    value, y, regularization, steps = _follow_path(system, scaled, most)
    value, y = _on_face(system, scaled, value, y, regularization)
    inside = (value / root).clip(g.lower, g.upper)
    at_bounds = [value <= scaled.lower, value >= scaled.upper]
    return np.select(at_bounds, [g.lower, g.upper], inside), y, steps


def _follow_path(system: System, g: Penalty, most: int) -> tuple[Array, Array, float, int]:
    """The best values, rounded to their face; their `y`; the last regularization; the steps."""
    movable = (g.lower < g.upper) & (g.mu < np.inf)
    state, y, slope = _start(system, g, movable)
    fields, regularization, floor = tuple(state), _REGULARIZATION, _LEAST_REGULARIZATION
    best, least, idle, steps = (state.value.clip(g.lower, g.upper), y), np.inf, 0, 0
    while steps < most and least > _FINAL and idle < (_PATIENCE, _FINE_PATIENCE)[least < _FINE]:
        state.gradient[:], gap = system.residuals(state.value, y)
        violation = barriers.predictor(fields, movable)
        direction, steps = system.factor(movable, state.curvature, regularization), steps + 1
        d, dy = direction(state.rhs, gap)
        if not np.isfinite(d.sum()):
            regularization, floor, idle = 100 * regularization, 10 * regularization, idle + 2
            continue
        size, dual_size = np.abs(state.value).mean(), np.abs(state.gradient).mean() + slope
        level = barriers.corrector(fields, d) / size / dual_size
        error = max(np.abs(gap).max(initial=0) / size, violation / dual_size, level)
        if level < _AHEAD * error:
            regularization = max(regularization / 100, floor)
        merit = float(max(level, _RESIDUAL_WEIGHT * error))
        idle = 0 if merit < 0.9 * least else idle + 1
        if merit < min(least, _ROUGH):
            best = _rounded(state, g, size / dual_size), y
        least = min(least, merit)
        d, dy = direction(state.rhs, gap)
        y = y + barriers.advance(fields, d) * dy
    return *best, regularization, steps


def _start(system: System, g: Penalty, movable: Array) -> tuple[State, Array, float]:
    """Mehrotra's: the least-squares point, with slacks and multipliers as large as its errors.
    Also returns the mean slope at the origin."""
    origin, y = np.clip(0.0, g.lower, g.upper), np.zeros(system.m)
    gradient, gap = system.residuals(origin, y)
    slope, pull = np.abs(gradient).mean() or 1.0, np.full(len(origin), float(system.m > 0))
    d, y = system.factor(movable, pull, 1e4 * _REGULARIZATION)(-gradient, gap)
    value, y = origin + np.nan_to_num(d), np.nan_to_num(y)
    sign = np.stack([g.lower > -np.inf, -1.0 * (g.upper < np.inf)]) * movable
    bound = np.where(sign != 0, [g.lower, g.upper], 0.0)
    sign, bound = sign[sign.any(1)], bound[sign.any(1)]
    s, z = sign * (value - bound), sign * system.residuals(value, y)[0]
    s_shift = _DEPTH * max(-s.min(initial=0), np.abs(value).mean()) or 1.0
    # Without constraints that point is the minimiser, whose gradient tells nothing.
    typical = np.abs(z).sum() / max(z.size, 1) if system.m else slope
    z_shift = _DEPTH * max(-z.min(initial=0), typical) or s_shift
    s = s + s_shift
    z = np.minimum(z + z_shift, _MOST_UNEQUAL * s_shift * z_shift / s)
    if kinks := 2 * bool((kinked := movable & (g.mu > 0)).any()):
        s = np.r_[np.maximum([value, -value], 0) + s_shift, s]
        z, sign = np.r_[[g.mu, g.mu], z], np.r_[[-1.0 * kinked, kinked], sign]
        bound = np.r_[np.zeros((2, len(value))), bound]
    s, z = np.where(sign != 0, s, 1.0), np.where(sign != 0, z, 1.0)
    work = *np.zeros((3, *s.shape)), value, *np.zeros((5, len(value)))
    fields: Any = s, z, sign, bound, *work, kinks
    return State(*fields), y, slope


def _rounded(state: State, g: Penalty, ratio: float) -> Array:
    """The values, on each bound or kink whose slack is less than its multiplier times `ratio`."""
    active = (state.s < ratio * state.z) & (state.sign != 0)
    value = np.where(active[0] & active[1], 0.0, state.value) if state.kinks else state.value
    for k in range(state.kinks, len(active)):
        value = np.where(active[k], state.bound[k], value)
    return value.clip(g.lower, g.upper)


def _on_face(
    system: System, g: Penalty, value: Array, y: Array, regularization: float
) -> tuple[Array, Array]:
    """Newton's steps to the nearest minimiser on the face of these values."""
    free = (g.lower < value) & (value < g.upper) & ((value != 0) | (g.mu == 0))
    slope, of_z = np.copysign(np.where(free, g.mu, 0), value), slice(len(value) - system.m, None)
    direction = system.factor(free, np.zeros(len(value)), regularization)
    for _ in range(_FACE_STEPS):
        gradient, gap = system.residuals(value, y)
        d, dy = direction(-gradient - slope, gap)
        value, y = value + np.nan_to_num(d), y + np.nan_to_num(dy)
    value = np.where(free, _without_noise(value), value)
    return value, np.where(free[of_z], slope[of_z], _without_noise(y))


def _without_noise(v: Array) -> Array:
    return np.where(np.abs(v) < _NOISE * np.abs(v).max(initial=0), 0.0, v)
