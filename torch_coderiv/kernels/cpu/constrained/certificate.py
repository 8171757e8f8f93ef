"""The tests of `termination/` for one problem with constraints, on the user's own data."""

from typing import NamedTuple

import numpy as np

from ....tolerances import CANCELLATION, TIE, precision
from ..compiler import EPS, FLOAT64, Array, inlined, routine
from .dual_active_set import subdifferential
from .model import Model

_NOISE, _HALF, _TIE = precision(FLOAT64).noise, precision(FLOAT64).half, TIE[FLOAT64]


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
    of its `terms`, and the size of the objective's own `cost`."""

    gradient: Array
    terms: Array
    cost: Array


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
    It is infinite where large terms may have cancelled."""
    n, error, linear, curved = len(x), 0.0, False, 0.0
    for j in range(n):
        linear |= given.q[j] != 0
    for j in range(n):
        total, terms = _products(model.matrix[j], x) if model.dense else (0.0, 0.0)
        total, terms = total + model.diagonal[j] * x[j], terms + abs(model.diagonal[j] * x[j])
        sums.gradient[j], sums.terms[j] = total + given.q[j], terms + abs(given.q[j])
        sums.cost[j] = abs(given.q[j]) + given.mu[j]
        curved = max(curved, (abs(total) if linear else terms) / given.unit[j])
    for i in range(len(z)):
        k, row = n + i, given.C[i]
        least, most = subdifferential(given.lower[k], given.upper[k], given.mu[k], z[i])
        y[i] = min(max(y[i], least), most)
        total, terms = _products(row, x)
        violation = abs(total - z[i]) - 2 * model.eps * (terms + abs(z[i]))
        error = max(error, 0.0 if violation < 0 else _ratio(violation, terms + abs(z[i])))
        _add_constraint(sums, row, y[i])
        for j in range(n if given.mu[k] and z[i] else 0):
            sums.cost[j] += abs(row[j]) * given.mu[k]
    at_work = _slope_at_work(given, x, sums, curved)
    for j in range(n):
        least, most = subdifferential(given.lower[j], given.upper[j], given.mu[j], x[j])
        gradient, terms = sums.gradient[j], sums.terms[j]
        violation = abs(gradient + min(max(-gradient, least), most))
        error = max(error, _ratio(violation, terms))
        held = least < most and abs(gradient) > _HALF * terms
        slope = max(sums.cost[j], at_work * given.unit[j])
        if not (held or violation + EPS * terms <= CANCELLATION * slope):
            return np.inf
    return error


@inlined
def _slope_at_work(given: Given, x: Array, sums: Sums, curved: float) -> float:
    """That of `cancellation`, given the largest entry of `Q x`. It is infinite if there is none."""
    largest, least = curved, np.inf
    for j in range(len(x)):
        cost = sums.cost[j] / given.unit[j]
        free = given.lower[j] < x[j] < given.upper[j] and (x[j] != 0 or given.mu[j] == 0)
        largest, least = max(largest, cost * free), min(least, cost or np.inf)
    return max(largest, least) if least < np.inf else largest or np.inf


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
