"""Smooth losses on awkward data, with closed forms or Newton's method in NumPy as the reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.everyday_parts import Rng
from benchmarks.stress.models import UNIX_TIME
from benchmarks.stress.terms import bounded_fit
from benchmarks.stress.written import BATCH_SIZE, FAILED, Case, Input, solved


def _newton(mean: Callable, A: np.ndarray, y: np.ndarray, mu: np.ndarray) -> np.ndarray | None:
    """With an intercept. Each model is solved by its dual, which is a fit with bounds."""
    A, x, limit = np.c_[A, np.ones(len(A))], np.zeros(A.shape[1] + 1), np.full(A.shape[1], mu)
    for _ in range(30):
        means = mean(A @ x)
        H = A.T * (means if mean is np.exp else means * (1 - means)) @ A
        root, q = np.linalg.inv(np.linalg.cholesky(H)), A.T @ (means - y) - H @ x
        force = np.r_[bounded_fit(root[:, :-1], -root @ q, -limit, limit), 0]
        x, last = -root.T @ root @ (q + force), x
        if np.abs(x - last).max() < 1e-12:
            return x[:-1]
    return None


def _regression(rng: Rng, units: np.ndarray, offset: np.ndarray, padding: int) -> Case:
    """The design is `units * Z + offset`, and then rows of weight zero that would overflow."""
    loss, mean = ((tc.Logistic, scipy.special.expit), (tc.Poisson, np.exp))[rng.integers(2)]
    m, n = 12 * len(units) + 30, len(units)
    Z = rng.normal(size=(m, n))
    means = mean(rng.normal(size=(BATCH_SIZE, n)) @ Z.T / (2 * n**0.5))
    y = rng.poisson(means) if loss is tc.Poisson else rng.random(means.shape) < means
    junk = rng.choice([-1, 1], (padding, n)) * 10 ** rng.uniform(2, 9, (padding, 1))
    inputs = [
        Input("A", np.r_[units * Z + offset, units * junk], moves=not offset.any()),
        Input("y", np.c_[y, np.zeros((BATCH_SIZE, padding))], True),
        Input("mu", rng.uniform(0.1, 3, (BATCH_SIZE, 1)), True),
    ]

    def solve(A: Tensor, y: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        weights = torch.arange(len(A), device=A.device) < m if padding else None
        x, status = solved(
            loss(A, y, weights=weights, intercept=True), tc.L1(mu * A.new_tensor(units))
        )
        return x[:, :n], status

    def reference(A: np.ndarray, y: np.ndarray, mu: np.ndarray) -> np.ndarray | None:
        return _newton(mean, (A[:m] - offset) / units, y[:m], mu)

    return Case(inputs, solve, reference, units)


def dated_regression(rng: Rng, n: int) -> Case:
    units = np.r_[2.0 ** rng.integers(9, 17), np.ones(n - 1)]
    return _regression(rng, units, UNIX_TIME * np.eye(n)[0], 0)


def padded_regression(rng: Rng, n: int) -> Case:
    return _regression(rng, 2.0 ** rng.integers(-15, 16, n), np.zeros(n), 3)


def _smooth(
    function: Callable, inputs: list[Input], g: object, x0: np.ndarray, reference: Callable
) -> Case:
    def solve(*args: Tensor) -> tuple[Tensor, Tensor]:
        return solved(tc.Smooth(function, args), g, x0=x0)

    return Case(inputs, solve, reference)


def entmax(rng: Rng, n: int) -> Case:
    """A power between one and two, whose curvature is infinite at the many zeros of the answer."""
    n, power = 4 * n, rng.choice([1.5, rng.uniform(1.3, 1.9)])
    scores = Input("scores", rng.normal(size=(BATCH_SIZE, n)) * 10 ** rng.uniform(-1, 1), True)

    def reference(scores: np.ndarray) -> np.ndarray:
        def shares(level: float) -> np.ndarray:
            return (scores - scores.max() + level).clip(min=0) ** (1 / (power - 1))

        return shares(scipy.optimize.brentq(lambda v: shares(v).sum() - 1, 0, 2, xtol=1e-16))

    def function(x: Tensor, scores: Tensor) -> Tensor:
        return (x**power / power - scores * x).sum(-1)

    return _smooth(function, [scores], tc.Simplex(), np.full(n, 1 / n), reference)


def market_impact(rng: Rng, n: int) -> Case:
    gains, fee = Input("gains", rng.normal(size=(BATCH_SIZE, 4 * n)), True), 0.5
    impact = Input("impact", 10 ** rng.uniform(-1, 1, 4 * n))

    def reference(gains: np.ndarray, impact: np.ndarray) -> np.ndarray:
        return np.sign(gains) * ((np.abs(gains) - fee).clip(min=0) / 1.5 / impact) ** 2

    def function(x: Tensor, gains: Tensor, impact: Tensor) -> Tensor:
        return (impact * x.abs() ** 1.5 - gains * x).sum(-1)

    return _smooth(function, [gains, impact], tc.L1(fee), np.zeros(4 * n), reference)


def exact_match(rng: Rng, n: int) -> Case:
    """The misfit ends at zero, where autograd's Hessian of its size is zero or NaN."""
    size = (lambda r: r.abs().square().sum(-1), lambda r: r.norm(dim=-1) ** 2)[rng.integers(2)]
    M = np.eye(n) + np.tril(rng.integers(-2, 3, (n, n)), -1) / 4 * rng.integers(2)
    inputs = [Input("M", M), Input("b", rng.integers(-8, 9, (BATCH_SIZE, n)) / 4, True)]
    return _smooth(lambda x, M, b: size(x @ M.T - b), inputs, None, np.zeros(n), np.linalg.solve)


def impossible_prior(rng: Rng, n: int) -> Case:
    """One problem's divergence is nowhere finite. All share the scores and the temperature."""
    priors = rng.uniform(0.1, 1, (BATCH_SIZE, n))
    priors[FAILED, 0] = rng.choice([0, -1, np.nan])
    inputs = [Input("priors", priors, True), Input("scores", rng.normal(size=n))]
    inputs.append(Input("heat", np.asarray(rng.uniform(0.3, 3))))

    def reference(priors: np.ndarray, scores: np.ndarray, heat: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(np.log(priors) + scores / heat)

    def function(x: Tensor, priors: Tensor, scores: Tensor, heat: Tensor) -> Tensor:
        return (heat * x * (x / priors).log() - scores * x).sum(-1)

    case = _smooth(function, inputs, tc.Simplex(), np.ones(n), reference)
    return replace(case, expected="NOT_FINITE")


SOLVABLE = (dated_regression, padded_regression, entmax, market_impact, exact_match)
INVALID = (impossible_prior,)
