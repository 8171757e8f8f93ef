"""The proximal-point loop around the dual method, which needs a definite Hessian.

Each round adds `shift (x - centre)^2 / 2` where `Q` is nearly singular, solves that, and moves the
centre to the answer. On a fixed face the rounds are iterative refinement.
"""

from typing import NamedTuple

import numpy as np

from ....tolerances import CONSTRAINED_ROUNDINGS, NEAR_MISS
from .. import cholesky
from ..compiler import EPS, ZERO, Array, inlined, routine
from ..coordinates import norm
from ..products import add
from . import certificate, dual_active_set, presolve
from .basis import Basis
from .certificate import Given, Sums
from .dual_active_set import Penalty, hold, let_go
from .face import SHIFT, Iterate, is_active, recentre, start_basis
from .model import Model, curvature

# Rounding may leave a convex `Q` with eigenvalues this far below zero, on a unit diagonal.
_INDEFINITE = 1e-12
# A coordinate of a start that is this near a bound, in the scaled units, is taken to be on it.
_NEAR = 1e-6
# After so many rounds on one face, the error is not going to fall.
_IDLE_ROUNDS = 4
# The share of the largest coordinate that may be rounding in any other.
_ROUNDING = 4 * CONSTRAINED_ROUNDINGS * EPS
# Far along a ray, a point passes any tolerance near the shift. So none is looser than this.
_LOOSEST = 1e-3 * SHIFT


class Outcome(NamedTuple):
    """One problem's `x`, `z` and `y`, in the user's form."""

    x: Array
    z: Array
    y: Array


@routine
def least_pivot(model: Model, basis: Basis, R: Array) -> float:
    """The least relative pivot of `Q`, which is not positive unless that is convex."""
    n, shift, convex = len(model.diagonal), basis.v, True
    for j in range(n):
        own = curvature(model, j)
        shift[j] = model.diagonal[j] + (_INDEFINITE * own or 1.0)
        convex &= (own < np.inf) & (model.diagonal[j] >= 0)
        for i in range(n if model.dense and not own > 0 else 0):
            convex &= model.matrix[j, i] == 0
    if not (convex and model.dense):
        return 1.0 * convex
    return cholesky.extend(R, basis.ascending, ZERO, n, model.matrix, shift, 0.0)[1]


@routine
def _cold_face(model: Model, basis: Basis, point: Iterate, g: Penalty, wanted: Array) -> None:
    """Each variable that `Q` does not couple goes to its own minimiser."""
    point.value[:], wanted[:] = 0.0, False
    for j in range(len(point.q)):
        point.value[j] = point.centre[j] = min(max(0.0, g.lower[j]), g.upper[j])
        own, slope = curvature(model, j), point.q[j] - basis.shift[j] * point.centre[j]
        if not (model.dense and own) and (slope or g.mu[j]):
            slope -= min(max(slope, -g.mu[j]), g.mu[j])
            point.value[j] = min(max(-slope / (own + basis.shift[j]), g.lower[j]), g.upper[j])
            wanted[j] = point.value[j] == _nearest_break(g, j, point.value[j])


@routine
def _warm_face(model: Model, point: Iterate, g: Penalty, x0: Array, wanted: Array) -> None:
    """The face on which the start lies."""
    n, value = len(point.q), point.value
    value[:] = 0.0
    for j in range(n):
        value[j] = point.centre[j] = min(max(x0[j], g.lower[j]), g.upper[j])
        add(value[n:], model.columns[j], value[j])
    near = _NEAR * norm(value[:n], point.unit)
    for k in range(len(value)):
        wanted[k] = abs(value[k] - _nearest_break(g, k, value[k])) * point.unit[k] <= near


@routine
def start(
    model: Model,
    basis: Basis,
    saved: Basis,
    R: Array,
    point: Iterate,
    g: Penalty,
    x0: Array,
    pivot: float,
    masks: Array,
) -> bool:
    """Choose the shift and the first face, which is that of `x0` unless that is zero. Returns
    whether its basis could be made."""
    n, wanted, equality = len(point.q), masks[0], masks[1]
    for j in range(n):
        least = SHIFT * point.unit[j] ** 2
        basis.shift[j] = least if pivot * curvature(model, j) < least else 0.0
    if norm(x0, point.unit):
        _warm_face(model, point, g, x0, wanted)
    else:
        _cold_face(model, basis, point, g, wanted)
    for k in range(len(point.value)):
        equality[k] = g.lower[k] == g.upper[k]
        wanted[k] |= equality[k]
    if start_basis(model, basis, saved, R, wanted, equality) < 0:
        return False
    for k in range(len(point.value)):
        let_go(point, g, k, point.value[k] >= 0)
        if is_active(basis, k):
            point.value[k] = _nearest_break(g, k, point.value[k])
            hold(point, g, k, point.value[k])
    return True


@routine
def _nearest_break(g: Penalty, k: int, value: float) -> float:
    """The nearest bound or kink."""
    nearest = g.lower[k] if value - g.lower[k] < g.upper[k] - value else g.upper[k]
    has_kink = g.mu[k] > 0 and g.lower[k] < 0 < g.upper[k]
    return 0.0 if has_kink and abs(value) < abs(value - nearest) else nearest


@routine
def _propose(
    model: Model,
    given: Given,
    point: Iterate,
    g: Penalty,
    out: Outcome,
    size: float,
    dual_size: float,
) -> None:
    """The user's point. Values within `size` of a bound or of zero are put on it, and multipliers
    within `dual_size` are zero."""
    value, multiplier = point.step, point.change
    for k in range(len(value)):
        own = min(max(point.value[k], point.low[k]), point.high[k])
        nearest = _nearest_break(g, k, own)
        if abs(own - nearest) * point.unit[k] <= size:
            own = nearest
        value[k] = own if abs(own) * point.unit[k] > size or own == nearest else 0.0
        own = point.multiplier[k]
        multiplier[k] = own if abs(own) > dual_size * point.unit[k] else 0.0
    presolve.restore_values(model, given, value, out.x, out.z)
    presolve.restore_multipliers(model, given, g, multiplier, out.y, value)


@inlined
def _proves_conflict(
    model: Model, given: Given, point: Iterate, g: Penalty, y: Array, sums: Sums, tol: float
) -> bool:
    """Whether the conflict that was met is more than a near miss. `y` becomes its proof."""
    size = 0.0
    for k in range(len(g.conflict)):
        size = max(size, abs(g.conflict[k]) / point.unit[k])
    for k in range(len(g.conflict)):
        g.conflict[k] *= abs(g.conflict[k]) > 64 * EPS * size * point.unit[k]
    presolve.restore_multipliers(model, given, g, g.conflict, y, point.step)
    return certificate.is_farkas_vector(given, y, sums, max(tol, NEAR_MISS))


@inlined
def _certify(
    model: Model, given: Given, point: Iterate, g: Penalty, out: Outcome, sums: Sums, tol: float
) -> float:
    """Propose the point, and return its error. Rounding is taken off it on the scale of its values,
    or else not at all, or else on the scale of its multipliers, as all values may be rounding."""
    n, dual_size, error = len(point.q), 0.0, np.inf
    for k in range(n, len(point.value)):
        dual_size = max(dual_size, _ROUNDING * abs(point.multiplier[k]) / point.unit[k])
    size = _ROUNDING * norm(point.value[:n], point.unit)
    for noise, dual_noise in ((size, dual_size), (0.0, 0.0), (max(size, dual_size), dual_size)):
        if error > tol:
            _propose(model, given, point, g, out, noise, dual_noise)
            error = certificate.backward_error(model, given, out.x, out.z, out.y, sums)
    return error


@inlined
def solve(
    model: Model,
    given: Given,
    basis: Basis,
    point: Iterate,
    g: Penalty,
    out: Outcome,
    sums: Sums,
    tol: float,
    most: int,
) -> tuple[int, float, bool]:
    """Take at most `most` steps from the `start`. Returns the steps, the error of the last point if
    that has passed, and whether its `y` proves a conflict. A step is a round, or `n` updates of the
    basis."""
    n, updates, idle, aim = len(point.q), 0, 0, min(tol, _LOOSEST)
    for rounds in range(most + 1):
        allowed = (most - rounds) * n - updates
        count, conflicts = dual_active_set.minimise(model, basis, point, g, allowed)
        updates, idle = updates + count, idle + 1 if count <= conflicts else 0
        recentre(point)
        steps = min(max(rounds, 1) + updates // n, most)
        if rounds == 0 and count <= allowed:  # One round of refinement costs less than a verdict.
            continue
        error = _certify(model, given, point, g, out, sums, aim)
        if error <= aim:
            return steps, error, False
        if conflicts and _proves_conflict(model, given, point, g, out.y, sums, tol):
            return steps, np.inf, True
        if count >= allowed or idle >= _IDLE_ROUNDS:
            break
    return steps, np.inf, False
