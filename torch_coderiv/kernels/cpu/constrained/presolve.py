"""From the user's bounds to those of the model's coordinates, and back for a point."""

import numpy as np

from ..compiler import Array, routine
from .certificate import Given
from .dual_active_set import Penalty
from .model import Model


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
