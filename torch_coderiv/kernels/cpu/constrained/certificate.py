"""The tests of `termination/` for one problem with constraints, on the user's own data."""

from typing import NamedTuple

import numpy as np

from ....tolerances import CANCELLATION, TIE, precision
from ..compiler import EPS, FLOAT64, Array, routine
from .dual_active_set import subdifferential
from .model import Model

_NOISE, _TIE = precision(FLOAT64).noise, TIE[FLOAT64]


class Given(NamedTuple):
    """The problem as the user wrote it, but for `Q`. The vectors run over `x` and then `C x`."""

    C: Array
    q: Array
    lower: Array
    upper: Array
    mu: Array
    unit: Array


class Sums(NamedTuple):
    """For each variable, the `gradient` of the Lagrangian's smooth part, the sum of the magnitudes
    of its `terms`, and the size of the objective's own `slope`."""

    gradient: Array
    terms: Array
    slope: Array


@routine
def _ratio(a: float, b: float) -> float:
    return 0.0 if a == 0 else a / b if a / b == a / b else np.inf


@routine
def _products(row: Array, x: Array) -> tuple[float, float]:
    total = terms = 0.0
    for j in range(len(x)):
        total, terms = total + row[j] * x[j], terms + abs(row[j] * x[j])
    return total, terms


@routine
def _add_constraint(sums: Sums, row: Array, y: float) -> None:
    for j in range(len(row) if y else 0):
        sums.gradient[j] += row[j] * y
        sums.terms[j] += abs(row[j] * y)


@routine
def backward_error(model: Model, given: Given, x: Array, z: Array, y: Array, sums: Sums) -> float:
    """That of `termination/optimality.py`, for a feasible `x` and `z`. It makes `y` a subgradient.
    It is infinite where large terms have cancelled."""
    n, error, linear = len(x), 0.0, False
    for j in range(n):
        linear |= given.q[j] != 0
    for j in range(n):
        total, terms = _products(model.matrix[j], x) if model.dense else (0.0, 0.0)
        total, terms = total + model.diagonal[j] * x[j], terms + abs(model.diagonal[j] * x[j])
        sums.gradient[j], sums.terms[j] = total + given.q[j], terms + abs(given.q[j])
        sums.slope[j] = abs(given.q[j]) + (abs(total) if linear else terms) + given.mu[j]
    for i in range(len(z)):
        k, row = n + i, given.C[i]
        least, most = subdifferential(given.lower[k], given.upper[k], given.mu[k], z[i])
        y[i] = min(max(y[i], least), most)
        total, terms = _products(row, x)
        violation = abs(total - z[i]) - 2 * model.eps * (terms + abs(z[i]))
        error = max(error, 0.0 if violation < 0 else _ratio(violation, terms + abs(z[i])))
        _add_constraint(sums, row, y[i])
        for j in range(n if given.mu[k] else 0):
            sums.slope[j] += abs(row[j]) * given.mu[k]
    unknown = slope = 0.0
    for j in range(n):
        least, most = subdifferential(given.lower[j], given.upper[j], given.mu[j], x[j])
        violation = abs(sums.gradient[j] + min(max(-sums.gradient[j], least), most))
        error = max(error, _ratio(violation, sums.terms[j]))
        unknown = max(unknown, (violation + EPS * sums.terms[j]) / given.unit[j])
        slope = max(slope, sums.slope[j] / given.unit[j])
    return error if unknown <= CANCELLATION * slope or not slope else np.inf


@routine
def is_untied(given: Given, x: Array, z: Array, y: Array, sums: Sums) -> bool:
    """Whether `solver/ties.py` would find no tie, after `backward_error`."""
    n, size, untied = len(x), 0.0, True
    for k in range(n + len(z)):
        size = max(size, abs(x[k] if k < n else z[k - n]) * given.unit[k])
    for k in range(n + len(z)):
        value, multiplier = (x[k], -sums.gradient[k]) if k < n else (z[k - n], y[k - n])
        least, most = subdifferential(given.lower[k], given.upper[k], given.mu[k], value)
        rounding = _TIE * (size * given.unit[k] + abs(multiplier))
        untied &= least == most or min(multiplier - least, most - multiplier) > rounding
    return untied


@routine
def is_farkas_vector(given: Given, y: Array, sums: Sums, margin: float) -> bool:
    """As in `termination/farkas.py`: whether `y'(C x - z)` is positive throughout the bounds, by
    this share of its terms."""
    n, gap, rounding, largest = len(given.q), 0.0, 0.0, 0.0
    sums.gradient[:], sums.terms[:] = 0.0, 0.0
    for i in range(len(y)):
        side = given.upper[n + i] if y[i] > 0 else given.lower[n + i]
        if y[i] and abs(side) < np.inf:
            _add_constraint(sums, given.C[i], y[i])
            gap, rounding = gap - y[i] * side, rounding + abs(y[i] * side)
    for j in range(n):
        largest = max(largest, sums.terms[j] / given.unit[j])
    for j in range(n):
        slope, terms = sums.gradient[j], sums.terms[j]
        if not abs(slope) <= 16 * _NOISE * (terms + largest * given.unit[j] / 100):
            side = given.lower[j] if slope > 0 else given.upper[j]
            gap, rounding = gap + slope * side, rounding + terms * abs(side)
    return gap > margin * rounding
