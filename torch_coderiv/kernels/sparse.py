"""Two methods for one sparse `L1` or `Box` problem: GDNM's full steps, and interior points.

On a narrow band a factorisation costs no more than a few of the hundred torch calls of a step.
"""

from typing import NamedTuple

import numpy as np

from . import slacks
from .compiler import EPS, Array, kernel
from .slacks import CURVATURE, GRADIENT, RHS, X
from .sparse_cholesky import SparseCholesky

# The rows of a problem's vectors. The last three are those of its `Scaling`.
_RIDGE, _Q, _MU, _LOWER, _UPPER, _STEP, _ROOT, _Q_SIZE = range(8)
# Full steps go on while each changes the free set by at most this share of the last one's change.
_SETTLING = 0.9
# They run along the null space if a relative pivot is below this.
_WEAK = 1e-4
# Interior steps end after so many without progress, or so many shorter than the last number.
_PATIENCE, _MOST_SHORT_STEPS, _SHORT = 15, 5, 0.2


class Given(NamedTuple):
    """A problem, the norm of its `Q` with a unit diagonal, and the tolerance."""

    analysis: SparseCholesky
    vectors: Array
    lipschitz: float
    tol: float

    def measure(self, x: Array, gradient: Array, v: Array) -> float:
        """Fill in the gradient at `x` and the forward-backward point `v`. Returns the residual."""
        rounding = (self.lipschitz + 4) * EPS / self.tol
        return _measure(self.vectors, x, self.analysis.matrix @ x, rounding, gradient, v)


@kernel("f8(f8[:,::1], f8[::1], f8[::1], f8, f8[::1], f8[::1])")
def _measure(
    vectors: Array, x: Array, product: Array, rounding: float, gradient: Array, v: Array
) -> float:
    step, root, q_size = vectors[_STEP], vectors[_ROOT], vectors[_Q_SIZE]
    x_norm = q_norm = worst = 0.0
    for j in range(len(x)):
        gradient[j] = product[j] + vectors[_RIDGE, j] * x[j] + vectors[_Q, j]
        u, threshold = x[j] - step[j] * gradient[j], step[j] * vectors[_MU, j]
        u -= min(max(u, -threshold), threshold)
        v[j] = min(max(u, vectors[_LOWER, j]), vectors[_UPPER, j])
    for j in range(len(x)):
        x_norm, q_norm = max(x_norm, abs(x[j]) * root[j]), max(q_norm, q_size[j])
    floor = min(x_norm, q_norm) + rounding * x_norm
    for j in range(len(x)):
        unit = step[j] * root[j] * (q_size[j] + floor)
        if not abs(v[j] - x[j]) <= worst * unit:
            worst = abs(v[j] - x[j]) / unit if x[j] == x[j] else np.inf
    return worst


def full_steps(given: Given, start: Array, most: int) -> tuple[Array, int]:
    """Returns a feasible point and the steps taken. If that point is no solution, it still tells
    the interior-point method how far the solution is."""
    ridge, _, mu, lower, upper = given.vectors[:_STEP]
    x, gradient, v, spare = start.copy(), *np.empty((3, len(start)))
    before, changes, steps = np.zeros(len(x), bool), np.inf, 0
    while given.measure(x, gradient, v) > given.tol / 4 and steps < most:
        free = (lower < v) & (v < upper) & ((v != 0) | (mu == 0))
        changes, last = float(np.count_nonzero(free != before)), changes
        if (steps > 2 and changes > _SETTLING * last) or not (changes or last):
            break
        solve, pivot = given.analysis.factor(free, ridge, 0)
        if not pivot > _WEAK:
            given.measure(start.copy(), gradient, v)
            break
        given.measure(v, gradient, spare)
        x = v - solve(gradient + np.copysign(np.where(free, mu, 0), v))
        before, steps = free, steps + 1
    return v, steps


def interior_steps(
    given: Given, x: Array, free: Array, s: Array, z: Array, sign: Array, kinks: int, most: int
) -> tuple[Array, int]:
    """Returns the forward-backward point with the least residual, and the steps taken."""
    planes, vectors = slacks.state(x, s, z, sign)
    shift = 180 * EPS * given.vectors[_ROOT] ** 2
    best, v, least, idle, short, steps = x, np.empty_like(x), np.inf, 0, 0, 0
    while True:
        found = given.measure(vectors[X], vectors[GRADIENT], v)
        idle = 0 if found < 0.9 * least else idle + (5 if least < 100 * given.tol else 1)
        if found < least:
            best, least = v.copy(), found
        gave_up = steps == most or idle >= _PATIENCE or short >= _MOST_SHORT_STEPS
        if found <= given.tol / 2 or gave_up:
            return best, steps
        slacks.predictor(planes, vectors, kinks)
        extra, steps = vectors[CURVATURE] + given.vectors[_RIDGE] + shift, steps + 1
        solve, pivot = given.analysis.factor(free, extra, 0)
        if not pivot > 0:
            shift *= 100
            continue
        slacks.corrector(planes, vectors, kinks, solve(vectors[RHS]))
        length = slacks.advance(planes, vectors, kinks, solve(vectors[RHS]))
        short = short + 1 if length < _SHORT else 0
