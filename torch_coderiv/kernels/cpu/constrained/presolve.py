"""From the user's bounds to those of the model's coordinates, with the units of
`problems/scaling.py`; and back for a point."""

import numpy as np

from ....tolerances import FALL_OF_WEIGHT
from ..compiler import Array, routine
from .certificate import Given
from .dual_active_set import Penalty
from .face import Iterate
from .model import Model, curvature, row_squares

# As in the original, with fewer sweeps: the dual method hardly depends on the scaling.
_SWEEPS, _LIMIT = 2, 1e16


@routine
def _implied(model: Model, given: Given, i: int) -> tuple[float, float]:
    """The range that constraint `i` gives its coordinate."""
    k, factor = len(given.q) + i, model.factor[i]
    lower, upper = given.lower[k] / factor, given.upper[k] / factor
    return (lower, upper) if factor > 0 else (upper, lower)


@routine
def presolve(model: Model, given: Given, g: Penalty, start: Array) -> bool:
    """Fill in the coordinates' penalty. Returns whether the vectors admit a solution."""
    n, valid = len(given.q), True
    g.lower[:], g.upper[:], g.mu[:] = -np.inf, np.inf, 0.0
    for k in range(len(given.mu)):
        own = k if k < n else model.target[k - n]
        lower, upper = (given.lower[k], given.upper[k]) if k < n else _implied(model, given, k - n)
        g.lower[own], g.upper[own] = max(g.lower[own], lower), min(g.upper[own], upper)
        g.mu[own] += given.mu[k]
        valid &= (lower < np.inf) & (upper > -np.inf) & (g.lower[own] <= g.upper[own])
        valid &= (given.mu[k] >= 0) & (given.mu[k] < np.inf)
        valid &= k >= n or abs(given.q[k]) + abs(start[k]) < np.inf
    return valid


@routine
def restore_values(model: Model, given: Given, value: Array, x: Array, z: Array) -> None:
    """The user's `x` and `z`, for feasible coordinates."""
    n = len(x)
    for j in range(n):
        x[j] = value[j]
    for i in range(len(z)):
        lower, upper = _implied(model, given, i)
        own = value[model.target[i]]
        factor = model.factor[i]
        low, high = given.lower[n + i], given.upper[n + i]
        z[i] = min(max(own * factor, low), high)
        if own <= lower or own >= upper:
            z[i] = low if (own <= lower) == (factor > 0) else high


@routine
def restore_multipliers(
    model: Model, given: Given, g: Penalty, multiplier: Array, y: Array, sharers: Array
) -> None:
    """The constraints that give a variable its active bound share that bound's multiplier, unless
    the variable's own bound is the same."""
    n = len(given.q)
    sharers[:] = 0.0
    for i in range(len(y)):
        (lower, upper), k = _implied(model, given, i), model.target[i]
        if k >= n:
            y[i] = 1.0
        elif multiplier[k] > 0:
            y[i] = upper == g.upper[k] and upper < given.upper[k]
        else:
            y[i] = lower == g.lower[k] and lower > given.lower[k]
        sharers[k] += y[i]
    for i in range(len(y)):
        k = model.target[i]
        y[i] = y[i] and multiplier[k] / (model.factor[i] * sharers[k])


@routine
def restore_units(model: Model, unit: Array, out: Array) -> None:
    """The units of the user's `x` and `z`."""
    n = len(model.diagonal)
    for k in range(len(out)):
        out[k] = unit[k] if k < n else unit[model.target[k - n]] / abs(model.factor[k - n])


@routine
def _typical(values: Array, another: float) -> float:
    """The weighted geometric mean of the magnitudes; 0 if none is finite and not zero."""
    total = weights = last = log = weight = 0.0
    for k in range(len(values) + 1):
        value = values[k] if k < len(values) else another
        if 0 < abs(value) < np.inf:
            if abs(value) != last:
                last, log = abs(value), np.log(abs(value))
                weight = np.exp(-abs(log) / FALL_OF_WEIGHT)
            total, weights = total + weight * log, weights + weight
    return np.exp(total / weights) if weights else 0.0


@routine
def column_scales(model: Model, scales: Array, work: Array) -> float:
    """Fill in the squares of divisors that equilibrate the columns. Returns the typical curvature
    in those units."""
    n, rows = len(scales), work[: model.m]
    for j in range(n):
        scales[j] = curvature(model, j)
    usual = _typical(scales, 0.0)
    for j in range(n):
        scales[j] = min(max(scales[j] / usual, 1 / _LIMIT), _LIMIT) if scales[j] > 0 else 1.0
    for _ in range(_SWEEPS):
        row_squares(model, scales, rows)
        for i in range(len(rows)):
            rows[i] = 1 / rows[i] if rows[i] > 0 else 0.0
        for j in range(n):
            column, total = model.columns[j], 0.0
            for i in range(len(rows)):
                total += column[i] * column[i] * rows[i]
            scales[j] = min(max(total * n / len(rows), 1 / _LIMIT), _LIMIT) if total else scales[j]
    for j in range(n):
        work[j] = curvature(model, j) / scales[j]
    return _typical(work[:n], 0.0)


@routine
def set_units(
    model: Model, point: Iterate, g: Penalty, columns: Array, usual_curvature: float
) -> None:
    """Fill in `point.unit`, given what `column_scales` has found."""
    n, unit, slopes, lengths = len(columns), point.unit, point.step, point.change
    _roots(model, columns, unit)
    for k in range(len(unit)):
        slopes[k] = max(abs(point.q[k]) if k < n else 0.0, g.mu[k]) / unit[k]
        lower, upper = abs(g.lower[k]), abs(g.upper[k])
        lengths[k] = (min(lower, upper) or max(lower, upper)) * unit[k]
    slope = _typical(slopes, 0.0)
    length = _typical(lengths, slope / usual_curvature if usual_curvature else 0.0)
    stopping = slope / length if slope and length else usual_curvature or slope or 1.0
    tied = max(np.sqrt(stopping) * np.sqrt(usual_curvature), stopping)
    for j in range(n):
        slopes[j] = curvature(model, j) + columns[j] * (stopping if curvature(model, j) else tied)
    _roots(model, slopes[:n], unit)


@routine
def _roots(model: Model, scale: Array, unit: Array) -> None:
    """The units for this scale of `x`, in which each constraint has unit norm."""
    n = len(scale)
    row_squares(model, scale, unit[n:])
    for j in range(n):
        unit[j] = np.sqrt(scale[j])
    for k in range(n, len(unit)):
        unit[k] = 1 / np.sqrt(unit[k]) if unit[k] > 1e-230 else unit[0]
