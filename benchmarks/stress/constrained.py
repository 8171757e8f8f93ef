"""Judges the answers to planted problems, their multipliers and their gradients."""

from __future__ import annotations

import time
import warnings
import zlib

import numpy as np
import torch

import torch_coderiv as tc
from benchmarks.stress import planted
from benchmarks.stress.judge import Tally
from benchmarks.stress.planted import BATCH_SIZE, Planted, times, transposed

SOLVABLE = {kind.__name__: kind for kind in planted.SOLVABLE}
INVALID = {kind.__name__: kind for kind in planted.INVALID}
KINDS = SOLVABLE | INVALID
SIZES = (8, 30, 2, 13, 60, 3, 20, 5)
# Relative to the terms of each sum. Gradients get the square root.
ALLOWED = {torch.float64: 1e-10, torch.float32: 1e-5}


def build(kind: str, index: int, seed: int = 0) -> Planted:
    """Batch number `index` of a kind."""
    rng = np.random.default_rng(zlib.crc32(f"{kind} {index} {seed}".encode()))
    return KINDS[kind](rng, SIZES[index % len(SIZES)])


def solve(p: Planted, dtype: torch.dtype, device: str = "cpu", **options):
    """The solution in the planted units, and the leaves, of which the vector of `f` is first."""
    n, units = p.q.shape[1], np.broadcast_to(p.units, p.w.shape[1])
    A, C = p.A / units[:n], p.C * units[n:, None] / units[:n]
    data = (p.q / units[:n], transposed(A) @ A) if p.b is None else (p.b, A)
    leaves = [
        torch.tensor(v, dtype=dtype, device=device, requires_grad=True)
        for v in (*data, C, p.lower * units, p.upper * units)
    ]
    vector, M, C, lower, upper = leaves
    M, C = (M.to_sparse(), C.to_sparse()) if p.sparse else (M, C)
    g, h = tc.Box(lower[:, :n], upper[:, :n]), tc.Box(lower[:, n:], upper[:, n:])
    if p.groups:
        h = tc.GroupL1(p.mu[-1], np.arange(C.shape[0]) // 2)
    elif p.mu is not None:
        g, h = tc.L1(p.mu[:n], g.lower, g.upper), tc.L1(p.mu[n:], h.lower, h.upper)
    f = (tc.Quadratic if p.b is None else tc.LeastSquares)(M, vector)
    solution = tc.solve(f, g, tc.Composed(h, C), on_failure="ignore", **options)
    scale = vector.new_tensor(units)
    y = solution.multipliers[0] * scale[n:]
    return solution._replace(x=solution.x / scale[:n], multipliers=(y,)), leaves


def errors(p: Planted, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each problem, the largest relative error in feasibility, in `A x`, which is unique, in
    the objective, and in the stationarity of the coordinates that are free."""
    n, best = x.shape[1], p.w[:, : x.shape[1]]
    w, size = np.concatenate([x, times(p.C, x)], 1), 1 + np.abs(x).max(1, keepdims=True)
    outside = np.maximum(p.lower - w, w - p.upper).clip(min=0)
    inside = (p.lower[:, :n] < x) & (x < p.upper[:, :n])
    pull, penalty = times(transposed(p.A), times(p.A, x)) + p.q + times(transposed(p.C), y), 0
    if p.groups:
        norms = (np.linalg.norm(v[:, n:].reshape(len(x), -1, 2), axis=2) for v in (w, p.w))
        penalty = p.mu[-1] * np.subtract(*norms).sum(1)
    elif p.mu is not None:
        penalty, pull = (np.abs(w) - np.abs(p.w)) @ p.mu, (pull + p.mu[:n] * np.sign(x)) * (x != 0)
    forces = n * size + np.abs(p.q).max(1, keepdims=True) + np.abs(y).sum(1, keepdims=True)
    gradient = p.q + times(transposed(p.A), times(p.A, best))
    gain = (gradient * (x - best)).sum(1) + penalty
    found = [
        np.where(outside[:, :n] > 0, np.inf, 0),
        outside / (n * size),
        times(p.A, x - best) / (n * size),
        gain[:, None] / (n * size * (1 + np.abs(p.force).sum(1, keepdims=True))),
        pull * inside / forces,
    ]
    return np.abs(np.concatenate(found, 1)).max(1)


def true_gradient(p: Planted, row: int, cotangent: np.ndarray) -> np.ndarray | None:
    """That of `cotangent . x` in `q`, if the solution is unique and has no tie."""
    (A, C), n = (v[row] if v.ndim == 3 else v for v in (p.A, p.C)), p.q.shape[1]
    w, force, B, H = p.w[row], p.force[row], np.concatenate([np.eye(n), C]), A.T @ A
    mu, fixed = np.zeros_like(w) if p.mu is None else p.mu, p.lower[row] == p.upper[row]
    on_bound, on_kink = (w == p.lower[row]) | (w == p.upper[row]), (w == 0) & (mu > 0)
    if (~fixed & np.where(on_kink, np.abs(force) == mu, on_bound & (force == 0))).any():
        return None
    for pair, z in zip(C.reshape(-1, 2, n), w[n:].reshape(-1, 2), strict=True) if p.groups else ():
        if norm := np.linalg.norm(z):
            H = H + mu[-1] / norm * pair.T @ (np.eye(2) - np.outer(z, z) / norm**2) @ pair
    _, values, V = np.linalg.svd(B * (on_bound | on_kink)[:, None])
    free = V[values < 1e-9].T
    reduced = free.T @ H @ free
    if len(reduced) and np.linalg.eigvalsh(reduced)[0] < 1e-6:
        return None
    return -free @ np.linalg.solve(reduced, free.T @ cotangent)


def judge(p: Planted, dtype: torch.dtype, device: str = "cpu") -> Tally:
    """Solve a batch, and run its backward pass."""
    start, cotangent = time.perf_counter(), np.cos(np.arange(p.q.shape[1]))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", tc.ConvergenceWarning)
            solution, leaves = solve(p, dtype, device)
            loss = (solution.x[solution.converged] @ solution.x.new_tensor(cotangent)).sum()
            gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
    except Exception as error:
        return Tally(sound=BATCH_SIZE, crashed=BATCH_SIZE, failures=[f"raised {error!r}"])
    total = Tally(library_seconds=time.perf_counter() - start)
    if not all(v.isfinite().all() for v in gradients):
        total += Tally(bad_gradients=1, failures=["a gradient is not finite"])
    x, y, found = (
        v.detach().cpu().double().numpy() for v in (solution.x, *solution.multipliers, gradients[0])
    )
    for row, error in enumerate(errors(p, x, y)):
        status, steps = tc.Status(int(solution.status[row])).name, int(solution.iterations[row])
        counts, fault = verdict(status, p.expected[row], error <= ALLOWED[dtype])
        if "solved" in counts and (wanted := true_gradient(p, row, cotangent)) is not None:
            got = (
                found[row]
                / np.broadcast_to(p.units, p.w.shape[1])[: len(found[row]) if p.b is None else 1]
            )
            wanted, counts["checked_gradients"] = wanted if p.b is None else -p.A @ wanted, 1
            if (
                not (gap := np.abs(got - wanted).max() / (1 + np.abs(wanted).max()))
                <= ALLOWED[dtype] ** 0.5
            ):
                counts["bad_gradients"], fault = 1, f"gradient off by {gap:.1e}"
        line = f"problem {row}: {fault} ({status} in {steps} steps, error {error:.1e})"
        total += Tally(most_steps=steps, failures=[line] * bool(fault), **counts)
    return total


def verdict(status: str, expected: str | None, is_right: bool) -> tuple[dict[str, int], str]:
    counts = {"invalid" if expected else "sound": 1}
    if status == expected:
        return counts | {"named": 1}, ""
    if status == "CONVERGED" and is_right and not expected:
        return counts | {"solved": 1}, ""
    if status == "CONVERGED":
        return counts | {"false_converged": 1}, "wrong answer"
    if status in ("STALLED", "MAX_ITER") and not expected:
        return counts, "unsolved"
    return counts | {"false_failures": 1}, f"false status, expected {expected or 'an answer'}"
