"""The tests of `termination/` for one dense problem. Each is as strict as its original, or more.

They pass the ordinary case only. Whatever needs a diagnosis is left to the torch path.
"""

import numpy as np

from ...tolerances import DEFINITE_SLACK, DUAL_WEIGHT, FAR_OUT, PRIMAL_WEIGHT, TIE, precision
from ..contract import Rule
from . import cholesky
from .compiler import EPS, FLOAT64, ZERO, Array, routine
from .coordinates import Data, Work, is_inside, norm, violations
from .products import dot

_TINY, _NOISE, _GROWTH, _FINEST = (
    getattr(precision(FLOAT64), name) for name in ("tiny", "noise", "growth", "finest")
)
_TIE = TIE[FLOAT64]


@routine
def lipschitz(data: Data) -> float:
    """A lower bound on the norm of `Q` with a unit diagonal, if it is convex. It is infinite if an
    entry is not finite, or if the diagonal is not positive."""
    largest, scale = 1.0, data.inverse_root
    for j in range(len(scale)):
        row, total = data.matrix[j], 0.0
        for i in range(len(row)):
            total += (row[i] * scale[i]) ** 2
        total *= scale[j] ** 2
        valid = total < np.inf and data.ridge[j] >= 0 and scale[j] > 0
        largest = max(largest, total) if valid else np.inf
    return largest


@routine
def is_convex(data: Data, work: Work, norm_of_Q: float) -> bool:
    """Whether the whole of `Q` has a Cholesky factor, but for rounding."""
    n, R, index, shift = len(data.q), work.R, work.listed, work.y
    for j in range(n):
        index[j], shift[j] = j, 4 * _NOISE * norm_of_Q * data.root[j] ** 2
    return cholesky.extend(R, index, ZERO, n, data.matrix, shift, 0.0)[1] > 0


@routine
def is_valid(data: Data, x: Array) -> bool:
    """Whether the vectors are numbers that admit a solution, given `x`, a projected start."""
    valid = True
    for j in range(len(x)):
        valid &= (abs(data.q[j]) < np.inf) & (abs(x[j]) < np.inf) & (data.mu[j] >= 0)
        valid &= (data.lower[j] <= x[j]) & (x[j] <= data.upper[j])
        valid &= (data.mu[j] < np.inf) | (x[j] == 0)
    return valid


@routine
def residual(
    data: Data, x: Array, slopes: Array, q_floor: float, norm_of_Q: float, tol: float
) -> float:
    """`normwise_residual`, for the `slopes` that `violations` gives."""
    x_norm, q_norm, worst = norm(x, data.root), norm(data.q, data.inverse_root) + q_floor, 0.0
    floor = q_floor + min(x_norm, q_norm) + (norm_of_Q + 4) * EPS / max(tol, _FINEST) * x_norm
    for j in range(len(x)):
        if not slopes[j] <= worst * (abs(data.q[j]) * data.inverse_root[j] + floor):
            worst = slopes[j] / (abs(data.q[j]) * data.inverse_root[j] + floor)
            if worst != worst:
                return np.inf
    return worst


@routine
def backward_error(data: Data, x: Array, slopes: Array) -> float:
    """That of `termination/optimality.py`, for the `slopes` that `violations` gives."""
    worst = 0.0
    for j in range(len(x)):
        if not slopes[j] <= 0:
            row, total = data.matrix[j], abs(data.q[j]) + abs(data.ridge[j] * x[j])
            for i in range(len(x)):
                total += abs(row[i] * x[i])
            error = slopes[j] * data.root[j] / total
            worst = max(worst, error) if error == error else np.inf
    return worst


@routine
def _size_of_fit(data: Data, x: Array, b_norm: float) -> float:
    """`data_size`, with the sum of the columns' contributions for `|A| |x|`."""
    size = b_norm + _TINY**0.5
    for j in range(len(x)):
        size += abs(x[j]) * data.root[j]
    return size


@routine
def _bound_for_fit(data: Data, x: Array, gradient: Array, slopes: Array, b_norm: float) -> float:
    """`bound_on_residual`."""
    size, share, inside, worst = _size_of_fit(data, x, b_norm), 0.0, 0.0, 0.0
    for j in range(len(x)):
        share += x[j] * (1 / size) * ((gradient[j] + data.q[j]) * (1 / size))
    for j in range(len(x)):
        if slopes[j] > 0:
            worst = max(worst, slopes[j])
            inside = max(inside, slopes[j] * is_inside(data, j, x[j]))
    misfit = np.sqrt(max(share + (b_norm / size) ** 2 - _NOISE, _TINY)) * size
    worst = max(inside / DEFINITE_SLACK, worst - 2 * inside)
    return DUAL_WEIGHT * (worst + EPS * size / DEFINITE_SLACK) / misfit


@routine
def _bound_by_factor(data: Data, work: Work, x: Array, k: int, b_norm: float) -> float:
    """For a fit with almost no misfit: the residual whose `rho` is the misfit after Newton's step.

    That step moves `A x` by `|inverse(R') violation|`, and leaves no violation on the free set. Nor
    does it make one elsewhere, if every other coordinate has more than that to spare.
    """
    size, z, free = _size_of_fit(data, x, b_norm), work.z, work.free[:k]
    inside, spare, squares = 0, np.inf, 0.0
    for j in range(len(x)):
        inside += is_inside(data, j, x[j])
        spare = spare if is_inside(data, j, x[j]) else min(spare, -work.gain[j] / size - _NOISE)
    for j in free:
        spare = spare if is_inside(data, j, x[j]) else 0.0
    if inside != k or not spare > 0:
        return np.inf
    for a in range(k):  # Each entry of the gradient has a rounding of its own.
        z[:k] = 0.0
        z[a] = EPS * data.root[free[a]]
        cholesky.forward(work.R, k, z)
        squares += dot(z[:k], z)
    for a in range(k):
        z[a] = (work.gradient[free[a]] + np.copysign(data.mu[free[a]], x[free[a]])) / size
    cholesky.forward(work.R, k, z)
    move = np.sqrt(dot(z[:k], z)) + np.sqrt(squares)
    return PRIMAL_WEIGHT * move if move < spare else np.inf


@routine
def after_rounding(x: Array, error: float, rule: Rule) -> float:
    """The error of the answer once it is rounded; infinite if float32's range cannot hold it."""
    for j in range(len(x) if rule.rounding else 0):
        if not abs(np.float32(x[j]) - x[j]) <= rule.rounding * abs(x[j]):
            return np.inf
    return error + rule.rounding


@routine
def is_untied(data: Data, work: Work, x: Array) -> bool:
    """Whether `solver/ties.py` would find no tie."""
    violations(data, x, work.gradient, 0.0, 0.0, work.gain)
    size, untied = norm(x, data.root), True
    for j in range(len(x)):
        rounding = _TIE * (size + abs(work.gradient[j]) * data.inverse_root[j])
        untied &= is_inside(data, j, x[j]) | (work.gain[j] < -rounding)
    return untied


@routine
def certify(
    data: Data,
    work: Work,
    x: Array,
    k: int,
    rule: Rule,
    b_norm: float,
    norm_of_Q: float,
    convex: bool,
) -> float:
    """The residual of `x`, whose free block has a factor of order `k`; infinite if that is not the
    last word."""
    gradient, slopes = work.gradient, work.gain
    violations(data, x, gradient, 0.0, 0.0, slopes)
    q_floor = b_norm * rule.b_share + _TINY
    q_norm, doubtful = norm(data.q, data.inverse_root) + q_floor, False
    far = np.inf if rule.strict_tol else FAR_OUT * q_norm
    for j in range(len(x)):
        value, lower, upper = x[j], data.lower[j], data.upper[j]
        rounding = 4 * EPS * (abs(value) + abs(data.q[j]) * data.inverse_root[j] ** 2)
        nearest = min(min(value - lower, upper - value), abs(value) if data.mu[j] else np.inf)
        # Only rounding keeps it off a kink; it may be on a ray; it may hide negative curvature.
        doubtful |= (nearest > 0) & (nearest <= rounding)
        doubtful |= (abs(value) * data.root[j] > far) & ((upper if value > 0 else -lower) == np.inf)
        doubtful |= (nearest == 0) & (slopes[j] >= 0) & (not convex)
    if rule.strict_tol:
        found = residual(data, x, slopes, q_floor, norm_of_Q, rule.tol)
    else:
        found = backward_error(data, x, slopes)
    if doubtful or found > rule.accepted or norm(x, data.root) > _GROWTH * (q_norm + b_norm):
        return np.inf
    if rule.strict_tol and not (
        _bound_for_fit(data, x, gradient, slopes, b_norm) <= rule.strict_tol
        or _bound_by_factor(data, work, x, k, b_norm) <= rule.strict_tol
    ):
        return np.inf
    return after_rounding(x, found, rule)
