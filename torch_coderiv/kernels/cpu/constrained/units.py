"""The units of `problems/scaling.py`, for one problem."""

import numpy as np

from ....tolerances import FALL_OF_WEIGHT
from ..compiler import Array, routine
from .dual_active_set import Penalty
from .face import Iterate
from .model import Model, curvature, row_squares

# As in the original, with fewer sweeps: the dual method hardly depends on the scaling.
_SWEEPS, _LIMIT = 2, 1e16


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
