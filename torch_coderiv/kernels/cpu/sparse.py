"""GDNM's full steps for one sparse `L1` or `Box` problem.

On a narrow band a factorisation costs no more than a few of the hundred torch calls of a step.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract import Answer, Batch, Rule
from . import arrays
from .compiler import EPS, Array, kernel
from .sparse_cholesky import SparseCholesky

# After so many full steps, each must change the free set by at most this share of the last change.
_FIRST_STEPS, _SETTLING = 5, 0.9
# They run along the null space if a relative pivot is below this.
_WEAK = 1e-4


class Data(NamedTuple):
    """One problem's vectors. The last three are those of its `Scaling`."""

    ridge: Array
    q: Array
    mu: Array
    lower: Array
    upper: Array
    step: Array
    root: Array
    q_size: Array


class Given(NamedTuple):
    """A problem, the norm of its `Q` with a unit diagonal, and the tolerance."""

    analysis: SparseCholesky
    data: Data
    lipschitz: float
    tol: float

    def measure(self, x: Array, gradient: Array, v: Array) -> float:
        """Fill in the gradient at `x` and the forward-backward point `v`. Returns the residual."""
        rounding = (self.lipschitz + 4) * EPS / self.tol
        return _measure(tuple(self.data), x, self.analysis.matrix @ x, rounding, gradient, v)


def solve(
    batch: Batch,
    start: Tensor,
    steps: Tensor,
    rule: Rule,
    units: tuple[Tensor, ...],
) -> Answer:
    """As the contract says, in the `units` step, root, size of `q` and norm of `Q`."""
    data = arrays.vectors(batch.ridge, batch.q, batch.mu)
    data += arrays.vectors(batch.lower, absent=-np.inf)
    data += arrays.vectors(batch.upper, absent=np.inf)
    *vectors, norms = (np.broadcast_to(v, start.shape) for v in data + arrays.vectors(*units))
    x = start.numpy(force=True).copy()
    taken, errors = steps.numpy(force=True).copy(), np.empty((len(start), 1))
    for i in range(len(x)):
        data_of_one = Data(*np.stack([v[i] for v in vectors]))
        given = Given(batch.matrices, data_of_one, norms[i, 0], rule.tol)
        x[i], taken[i], errors[i] = _full_steps(given, x[i], taken[i, 0])
    return Answer(*map(torch.from_numpy, (x, taken, errors)))


@kernel("f8(UniTuple(f8[::1], 8), f8[::1], f8[::1], f8, f8[::1], f8[::1])")
def _measure(
    vectors: tuple[Array, ...], x: Array, product: Array, rounding: float, gradient: Array, v: Array
) -> float:
    ridge, q, mu, lower, upper, step, root, q_size = vectors
    x_norm = q_norm = worst = 0.0
    for j in range(len(x)):
        gradient[j] = product[j] + ridge[j] * x[j] + q[j]
        u, threshold = x[j] - step[j] * gradient[j], step[j] * mu[j]
        u -= min(max(u, -threshold), threshold)
        v[j] = min(max(u, lower[j]), upper[j])
    for j in range(len(x)):
        x_norm, q_norm = max(x_norm, abs(x[j]) * root[j]), max(q_norm, q_size[j])
    floor = min(x_norm, q_norm) + rounding * x_norm
    for j in range(len(x)):
        unit = step[j] * root[j] * (q_size[j] + floor)
        if not abs(v[j] - x[j]) <= worst * unit:
            worst = abs(v[j] - x[j]) / unit if x[j] == x[j] else np.inf
    return worst


def _full_steps(given: Given, start: Array, most: int) -> tuple[Array, int, float]:
    """Returns a feasible point, the steps taken and the residual."""
    data, x, gradient, v, spare = given.data, start.copy(), *np.empty((3, len(start)))
    before, changes, steps = np.zeros(len(x), bool), np.inf, 0
    while (found := given.measure(x, gradient, v)) > given.tol / 4 and steps < most:
        free = (data.lower < v) & (v < data.upper) & ((v != 0) | (data.mu == 0))
        changes, last = float(np.count_nonzero(free != before)), changes
        if (steps >= _FIRST_STEPS and changes > _SETTLING * last) or not (changes or last):
            break
        solve, pivot = given.analysis.factor(free, data.ridge, 0)
        if not pivot > _WEAK:
            return v, steps, np.inf
        given.measure(v, gradient, spare)
        x = v - solve(gradient + np.copysign(np.where(free, data.mu, 0), v))
        before, steps = free, steps + 1
    return v, steps, found
