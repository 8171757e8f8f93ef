"""Least squares with terms, through `tc.solve`, with Clarabel or SciPy as the reference."""

from __future__ import annotations

import functools

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.everyday_parts import Rng
from benchmarks.stress.models import CLARABEL_STEP, UNIX_TIME, by_clarabel
from benchmarks.stress.written import BATCH_SIZE, Case, Input, solved

# The weight of a state's excess over its limit of one, and the limit of a control.
SOFTNESS, THRUST = 30.0, 0.5


def bounded_fit(A: np.ndarray, b: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """By SciPy's active-set method, on unit columns. It stops when it gains nothing."""
    norms = np.linalg.norm(A, axis=0)
    limits = lower * norms, upper * norms
    found = scipy.optimize.lsq_linear(A / norms, b, limits, "bvls", 1e-20, max_iter=50 * len(norms))
    return found.x / norms


def unstable_plant(rng: Rng, n: int) -> Case:
    """Control with soft limits on the states. Left alone, they grow by up to six digits."""
    n, steps = 2 + n % 3, int(rng.integers(8, 13))
    plant = rng.normal(size=(n, n))
    plant *= 10 ** (rng.uniform(2, 6) / steps) / np.abs(np.linalg.eigvals(plant)).max()
    starts = rng.normal(size=(BATCH_SIZE, n)) * 10 ** rng.uniform(-1, 1, (BATCH_SIZE, 1))
    inputs = [Input("cost", rng.normal(size=(n, n))), Input("plant", plant)]
    inputs += [Input("actuators", rng.normal(size=(n, 2))), Input("start", starts, True)]
    states, controls = n * (steps + 1), 2 * steps

    def solve(Q: Tensor, A: Tensor, B: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """The variables are the states, the controls, and the excess over each limit."""
        one, stages = Q.new_tensor(np.eye(states)), Q.new_tensor(np.eye(steps + 1))
        shift, pad = stages.roll(1, 0).tril(), torch.nn.functional.pad
        excess, thrust = Q.new_tensor(np.eye(2 * states)), Q.new_tensor(np.eye(controls))
        cost = torch.block_diag(stages.kron(Q), thrust, SOFTNESS * excess)
        moves = torch.cat([one - shift.kron(A), -shift[:, :-1].contiguous().kron(B)], 1)
        limits = torch.cat([pad(torch.cat([one, -one]), (0, controls)), -excess], 1)
        counts, side = (states, controls, 2 * states), pad(start, (0, states - n))
        lower, upper = np.repeat([[-np.inf, -THRUST, 0], [np.inf, THRUST, np.inf]], counts, 1)
        x, status = solved(
            tc.LeastSquares(cost, cost.new_zeros(len(cost))),
            tc.Box(Q.new_tensor(lower), Q.new_tensor(upper)),
            tc.Composed(tc.Box(side, side), pad(moves, (0, 2 * states))),
            tc.Composed(tc.Box(upper=1), limits),
        )
        return x[:, : states + controls], status

    def reference(Q: np.ndarray, A: np.ndarray, B: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The states are eliminated. An excess is the distance from a point within the limits."""
        shift = np.eye(steps + 1, k=-1)
        pushes = np.c_[np.kron(shift[:, :-1], B), np.r_[start, np.zeros(states - n)]]
        S = scipy.linalg.solve_triangular(np.eye(states) - np.kron(shift, A), pushes, lower=True)
        rows = np.r_[
            np.kron(np.eye(steps + 1), Q) @ S, np.eye(controls, controls + 1), SOFTNESS * S
        ]
        design = np.c_[rows[:, :-1], -SOFTNESS * np.eye(len(rows))[:, -states:]]
        limit = np.repeat([THRUST, 1], [controls, states])
        u = bounded_fit(design, -rows[:, -1], -limit, limit)[:controls]
        return np.r_[S @ np.r_[u, 1], u]

    return Case(inputs, solve, reference)


def _constrained_fit(rng: Rng, units: np.ndarray, mean: float) -> Case:
    """The first column has this `mean`, which the intercept takes up. The reference has neither
    that nor the `units`."""
    m, n, inside = 3 * len(units) + 6, len(units), rng.uniform(-0.5, 0.5, len(units))
    offset, row_units = mean * np.eye(n)[0], rng.permutation(units)
    G, D = rng.normal(size=(n, n)), np.diff(np.eye(n), axis=0)
    sides = G @ inside + rng.uniform(0.2, 1, (BATCH_SIZE, n))
    inputs = [
        Input("A", rng.normal(size=(m, n)) * units + offset, moves=not mean),
        Input("b", 3 * rng.normal(size=(BATCH_SIZE, m)), True),
        Input("G", row_units[:, None] * G * units),
        Input("h", row_units * sides, True),
        Input("total", inside.sum(keepdims=True)),
        Input("mu", rng.uniform(0.1, 3, (BATCH_SIZE, 1)) * (rng.random() < 0.7), True, weight=True),
    ]

    def solve(A: Tensor, b: Tensor, G: Tensor, h: Tensor, total: Tensor, mu: Tensor):
        terms = [(tc.Box(upper=h), G), (tc.Box(total, total), A.new_tensor(units[None]))]
        terms.append((tc.L1(mu), A.new_tensor(D * units)))
        f = tc.LeastSquares(A, b, intercept=True)
        x, status = solved(f, None, *(tc.Composed(*term) for term in terms))
        return x[:, :n], status

    z, mu = cp.Variable(n), cp.Parameter(1, nonneg=True)
    A, b, G, h, total = tame = [cp.Parameter(i.value.shape[i.batched :]) for i in inputs[:-1]]
    cost = cp.sum_squares(A @ z + cp.Variable() - b) / 2 + mu[0] * cp.norm1(D @ z)
    problem = cp.Problem(cp.Minimize(cost), [G @ z <= h, cp.sum(z) == total])
    clarabel = by_clarabel(problem, [*tame, mu], z)

    def reference(A: np.ndarray, b: np.ndarray, G: np.ndarray, h: np.ndarray, *rest: np.ndarray):
        return clarabel(
            (A - offset) / units, b, G / units / row_units[:, None], h / row_units, *rest
        )

    return Case(inputs, solve, reference, units, CLARABEL_STEP)


def scaled_fit(rng: Rng, n: int) -> Case:
    return _constrained_fit(rng, 2.0 ** rng.integers(-20, 21, n), 0)


def dated_fit(rng: Rng, n: int) -> Case:
    return _constrained_fit(rng, np.r_[2.0 ** rng.integers(9, 17), np.ones(n - 1)], UNIX_TIME)


def trend_filter(rng: Rng, n: int) -> Case:
    """With sparse matrices and a heavy weight. The answer is planted: a spline with a few knots."""
    order, knots, half = int(rng.integers(2, 4)), int(rng.integers(1, 4)), 20 * n + 50
    n, places = 2 * half * knots - 1 + order, half * (2 * np.arange(knots) + 1) - 1
    D, times = np.diff(np.eye(n), order, axis=0), np.arange(n)
    pull = np.sin(np.pi / 2 / half * np.arange(1, len(D) + 1)) ** 3  # It is 1 or -1 at the knots.
    powers = scipy.special.binom((times[:, None] - places - 1).clip(min=0), order - 1)
    splines = np.c_[powers / half ** (order - 1), np.vander(times / n, order)]
    mu, signs = half**order * 10 ** rng.uniform(-2, 0, 1), np.r_[pull[places], np.ones(order)]
    trends = signs * rng.uniform(0.5, 2, (BATCH_SIZE, len(signs))) @ splines.T
    inputs = [Input("b", trends + mu * pull @ D, True), Input("mu", mu, weight=True)]

    def solve(b: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        A, C = (b.new_tensor(M).to_sparse() for M in (np.eye(n), D))
        return solved(tc.LeastSquares(A, b), None, tc.Composed(tc.L1(mu), C))

    def reference(b: np.ndarray, mu: np.ndarray) -> np.ndarray | None:
        """The best spline with those knots, if the multipliers show that it needs no others."""
        basis, R = np.linalg.qr(splines)
        slopes = mu * np.r_[pull[places] / half ** (order - 1), np.zeros(order)]
        x = basis @ (basis.T @ b - np.linalg.solve(R.T, slopes))
        force = functools.reduce(lambda v, _: -v.cumsum()[:-1], range(order), b - x)
        bends = (D[places] @ x * pull[places] > 0).all()
        return x if bends and (np.abs(np.delete(force, places)) < mu).all() else None

    return Case(inputs, solve, reference)


SOLVABLE = (unstable_plant, scaled_fit, dated_fit, trend_filter)
