"""Two methods for one sparse `L1` or `Box` problem: GDNM's full steps, and interior points.

On a narrow band a factorisation costs no more than a few of the hundred torch calls of a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract import Answer, Batch, Rule
from . import arrays, slacks
from .compiler import EPS, Array, kernel
from .sparse_cholesky import SparseCholesky

# Full steps go on while each changes the free set by at most this share of the last one's change.
_SETTLING = 0.9
# They run along the null space if a relative pivot is below this.
_WEAK = 1e-4
# Interior steps end after so many without progress, or so many shorter than the last number.
_PATIENCE, _MOST_SHORT_STEPS, _SHORT = 15, 5, 0.2
# As on the torch path, with a unit diagonal.
_REGULARIZATION = 180 * EPS
# Full steps that end above this residual are followed by interior ones.
_NEARLY_SOLVED = 1e-8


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
    interior: Callable[[Tensor], tuple[Tensor, Tensor, list[Any]]],
) -> Answer:
    """As the contract says, in the `units` step, root, size of `q` and norm of `Q`.

    `interior` maps points to interior ones, what can move there, and their barriers.
    """
    vectors = [*map(arrays.vectors, (batch.ridge, batch.q, batch.mu))]
    vectors += arrays.vectors(batch.lower, -np.inf), arrays.vectors(batch.upper, np.inf)
    *vectors, norms = (
        np.broadcast_to(v, start.shape) for v in (*vectors, *map(arrays.vectors, units))
    )
    x, left, errors = (
        start.numpy(force=True).copy(),
        steps.numpy(force=True).copy(),
        np.empty((len(start), 1)),
    )

    def problem(i: int) -> Given:
        return Given(
            batch.matrices, Data(*np.stack([v[i] for v in vectors])), norms[i, 0], rule.tol
        )

    for i in range(len(x)):
        x[i], taken, errors[i] = _full_steps(problem(i), x[i], left[i, 0])
        left[i] -= taken
    if len(unsolved := np.flatnonzero(errors > max(rule.tol, _NEARLY_SOLVED))):
        inside, movable, barriers = interior(torch.from_numpy(x))
        for i in unsolved.tolist():
            state = slacks.State.of(inside[i].numpy(force=True), barriers, i)
            x[i], taken, errors[i] = _interior_steps(
                problem(i), state, movable[i].numpy(force=True), left[i, 0]
            )
            left[i] -= taken
    return Answer(torch.from_numpy(x), steps - torch.from_numpy(left), torch.from_numpy(errors))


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
    """Returns a feasible point, the steps taken and the residual. If that point is no solution, it
    still tells the interior-point method how far the solution is."""
    data, x, gradient, v, spare = given.data, start.copy(), *np.empty((3, len(start)))
    before, changes, steps = np.zeros(len(x), bool), np.inf, 0
    while (found := given.measure(x, gradient, v)) > given.tol / 4 and steps < most:
        free = (data.lower < v) & (v < data.upper) & ((v != 0) | (data.mu == 0))
        changes, last = float(np.count_nonzero(free != before)), changes
        if (steps > 2 and changes > _SETTLING * last) or not (changes or last):
            break
        solve, pivot = given.analysis.factor(free, data.ridge, 0)
        if not pivot > _WEAK:
            return v, steps, given.measure(start.copy(), gradient, v)
        given.measure(v, gradient, spare)
        x = v - solve(gradient + np.copysign(np.where(free, data.mu, 0), v))
        before, steps = free, steps + 1
    return v, steps, found


def _interior_steps(
    given: Given, state: slacks.State, free: Array, most: int
) -> tuple[Array, int, float]:
    """Returns the forward-backward point with the least residual, the steps taken, and that."""
    shift, fields = _REGULARIZATION * given.data.root**2, tuple(state)
    best, v, least, idle, short, steps = state.x, np.empty_like(state.x), np.inf, 0, 0, 0
    while True:
        found = given.measure(state.x, state.gradient, v)
        idle = 0 if found < 0.9 * least else idle + (5 if least < 100 * given.tol else 1)
        if found < least:
            best, least = v.copy(), found
        gave_up = steps == most or idle >= _PATIENCE or short >= _MOST_SHORT_STEPS
        if found <= given.tol / 2 or gave_up:
            return best, steps, least
        slacks.predictor(fields)
        solve, pivot = given.analysis.factor(free, state.curvature + given.data.ridge + shift, 0)
        steps += 1
        if not pivot > 0:
            shift *= 100
            continue
        slacks.corrector(fields, solve(state.rhs))
        short = short + 1 if slacks.advance(fields, solve(state.rhs)) < _SHORT else 0
