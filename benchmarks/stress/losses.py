"""Logistic and Poisson fits, judged in NumPy by their optimality conditions, and by the closed
form of their derivative on the support."""

from __future__ import annotations

import time
import zlib
from dataclasses import dataclass, replace

import numpy as np
import scipy.special
import torch

import torch_coderiv as tc
from benchmarks.stress.constrained import verdict
from benchmarks.stress.everyday_parts import BATCH_SIZE, Rng, exact
from benchmarks.stress.judge import Tally

SIZES = (8, 30, 2, 13, 150, 3, 20, 5)
# Relative to the terms of the gradient, for float64 and for float32.
ALLOWED = {torch.float64: 1e-10, torch.float32: 1e-5}


@dataclass(frozen=True)
class Fit:
    """The problems in `separable` have no minimiser."""

    loss: type
    A: np.ndarray
    y: np.ndarray
    mu: np.ndarray
    separable: tuple[int, ...] = ()

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's mean, and its curvature."""
        u = x @ self.A.T
        if self.loss is tc.Poisson:
            return np.exp(u), np.exp(u)
        return scipy.special.expit(u), scipy.special.expit(u) * scipy.special.expit(-u)


def _drawn(rng: Rng, loss: type, A: np.ndarray, spread: float, level: float = 0) -> Fit:
    """With a weight from a thousandth of the least that gives zero, up to that."""
    norms = np.linalg.norm(A, axis=0)
    u = rng.normal(size=(BATCH_SIZE, A.shape[1])) @ (A / norms).T
    u = level + spread * u / u.std(1, keepdims=True)
    y = (
        rng.poisson(np.exp(u))
        if loss is tc.Poisson
        else rng.random(u.shape) < scipy.special.expit(u)
    )
    largest = np.abs((y - 0.5) @ A / norms).max(1, keepdims=True) + 1
    return Fit(loss, A, 1.0 * y, largest * 10 ** -rng.uniform(0, 3, (BATCH_SIZE, 1)) * norms)


def _design(rng: Rng, m: int, n: int) -> np.ndarray:
    return exact(rng.normal(size=(m, n)) + rng.normal(size=(m, 1))) + 1 / 512


def raw_measurements(rng: Rng, n: int) -> Fit:
    return _drawn(rng, tc.Logistic, _design(rng, 4 * n + 9, n) * 2.0 ** rng.integers(-15, 15, n), 2)


def confident_labels(rng: Rng, n: int) -> Fit:
    """More features than samples, so only the penalty keeps the answer finite."""
    return _drawn(rng, tc.Logistic, _design(rng, n // 2 + 3, n), 30)


def rare_events(rng: Rng, n: int) -> Fit:
    return _drawn(rng, tc.Logistic, np.c_[_design(rng, 6 * n + 60, n), np.ones(6 * n + 60)], 1, -3)


def large_counts(rng: Rng, n: int) -> Fit:
    A = np.c_[_design(rng, 3 * n + 9, n), np.ones(3 * n + 9)]
    return _drawn(rng, tc.Poisson, A, 1.5, rng.uniform(0, 10))


def separable_classes(rng: Rng, n: int) -> Fit:
    """Every other problem has no penalty, and a feature that only one class has."""
    fit = _drawn(rng, tc.Logistic, _design(rng, 8 * n + 20, n), 1)
    A, y, mu = fit.A.copy(), fit.y.copy(), fit.mu.copy()
    A[:, 0], y[1::2, :3], mu[1::2] = A[:, 1] + (np.arange(len(A)) < 3), 1, 0
    return replace(fit, A=A, y=y, mu=mu, separable=tuple(range(1, BATCH_SIZE, 2)))


SOLVABLE = {
    kind.__name__: kind for kind in (raw_measurements, confident_labels, rare_events, large_counts)
}
INVALID = {"separable_classes": separable_classes}
KINDS = SOLVABLE | INVALID


def build(kind: str, index: int, seed: int = 0) -> Fit:
    """Batch number `index` of a kind."""
    rng = np.random.default_rng(zlib.crc32(f"{kind} {index} {seed}".encode()))
    return KINDS[kind](rng, SIZES[index % len(SIZES)])


def errors(p: Fit, x: np.ndarray) -> np.ndarray:
    """The largest violation of optimality, relative to its terms and to the rounding of `x`."""
    (mean, curvature), size = p.derivatives(x), np.abs(p.A)
    gradient = (mean - p.y) @ p.A
    violation = np.where(x == 0, np.abs(gradient) - p.mu, np.abs(gradient + p.mu * np.sign(x)))
    return (violation / ((mean + p.y + curvature * (np.abs(x) @ size.T)) @ size)).max(1)


def is_gradient_wrong(p: Fit, x: np.ndarray, gradient: np.ndarray, allowed: float) -> bool | None:
    """For that of `sum(x)` in `y`; `None` if the Hessian is too ill-conditioned to tell."""
    columns = p.A[:, x != 0]
    H = columns.T * p.derivatives(x)[1] @ columns
    root = np.sqrt(H.diagonal())
    if len(H) and np.linalg.cond(H / root / root[:, None]) > 1e3:
        return None
    right = columns @ (np.linalg.solve(H / root / root[:, None], 1 / root) / root)
    return not np.abs(gradient - right).max() <= 1e3 * allowed * np.abs(right).max()


def judge(p: Fit, dtype: torch.dtype, device: str = "cpu") -> Tally:
    """Solve a batch, and run its backward pass."""
    A, y, mu = (torch.tensor(v, dtype=dtype, device=device) for v in (p.A, p.y, p.mu))
    p, start = (
        replace(p, y=y.double().cpu().numpy(), mu=mu.double().cpu().numpy()),
        time.perf_counter(),
    )
    try:
        found = tc.solve(p.loss(A, y.requires_grad_()), tc.L1(mu), on_failure="ignore")
        found.x[found.converged].sum().backward()
    except Exception as error:
        return Tally(sound=BATCH_SIZE, crashed=BATCH_SIZE, failures=[f"raised {error!r}"])
    total = Tally(library_seconds=time.perf_counter() - start)
    x, gradient = (v.detach().double().cpu().numpy() for v in (found.x, y.grad))
    for i, error in enumerate(errors(p, x)):
        status, steps = tc.Status(int(found.status[i])).name, int(found.iterations[i])
        expected = "STALLED" if i in p.separable else None
        counts, fault = verdict(status, expected, error <= ALLOWED[dtype])
        wrong = (
            is_gradient_wrong(p, x[i], gradient[i], ALLOWED[dtype])
            if status == "CONVERGED"
            else None
        )
        counts |= {"checked_gradients": int(wrong is not None), "bad_gradients": int(bool(wrong))}
        fault = fault or "wrong gradient" * bool(wrong)
        line = f"problem {i}: {fault} ({status} in {steps} steps, error {error:.1e})"
        total += Tally(most_steps=steps, failures=[line] * bool(fault), **counts)
    return total
