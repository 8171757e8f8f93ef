"""Judges the answers to everyday problems by HiGHS, which SciPy brings.

A convex objective lies above its tangent. So if `x` is feasible, its objective exceeds the least by
at most `gradient . (x - vertex)`, where the vertex solves the linear program of that gradient.
"""

from __future__ import annotations

import time
import warnings
import zlib
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import linprog

import torch_coderiv as tc
from benchmarks.stress import everyday, one_sided
from benchmarks.stress.constrained import verdict
from benchmarks.stress.everyday_parts import BATCH_SIZE, Data, Everyday
from benchmarks.stress.judge import Tally

SOLVABLE = {kind.__name__: kind for kind in everyday.SOLVABLE}
INVALID = {kind.__name__: kind for kind in everyday.INVALID}
KINDS = SOLVABLE | INVALID
SIZES = (8, 30, 2, 13, 45, 3, 20, 5)
# Relative to the terms of the objective and of each constraint: for float64, where HiGHS's own
# tolerance sets the limit, and for data or answers that were rounded to float32.
ALLOWED, ALLOWED_IF_ROUNDED = 1e-8, 1e-5
_TIGHT = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


def build(kind: str, index: int, seed: int = 0) -> Everyday:
    """Batch number `index` of a kind."""
    rng = np.random.default_rng(zlib.crc32(f"{kind} {index} {seed}".encode()))
    built = KINDS[kind](rng, SIZES[index % len(SIZES)])
    return replace(built, degenerate=KINDS[kind] in everyday.DEGENERATE)


def solve(p: Everyday, dtype: torch.dtype, device: str = "cpu") -> tuple[tc.Solution, dict]:
    """The solution, and the leaves."""
    v = {
        k: torch.tensor(a, dtype=dtype, device=device, requires_grad=True)
        for k, a in p.data.items()
    }
    terms = [tc.Composed(tc.Box(upper=v["h"]), v["G"])] if "G" in v else []
    terms += [tc.Composed(tc.Box(v["b"], v["b"]), v["A"])] if "A" in v else []
    f, g = tc.Quadratic(v.get("Q"), v["q"]), tc.Box(v.get("lower"), v.get("upper"))
    return tc.solve(f, g, *terms, on_failure="ignore"), v


def completed(data: Data) -> Data:
    """With every argument, and with the batch dimension in each."""
    n = data["q"].shape[1]
    absent = {"Q": np.zeros((n, n)), "lower": np.full(n, -np.inf), "upper": np.full(n, np.inf)}
    absent |= dict.fromkeys("GA", np.zeros((0, n))) | dict.fromkeys("hb", np.zeros(0))
    return {
        k: np.broadcast_to(v, (BATCH_SIZE, *v.shape[-1 - (k in "QGA") :]))
        for k, v in (absent | data).items()
    }


def errors(p: Everyday, x: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """For the `solved` problems, the larger of the violation and the bound on the objective's
    error.

    It is NaN where HiGHS fails.
    """
    found = np.full(BATCH_SIZE, np.inf)
    if not solved.any():
        return found
    d, x = {k: v[solved] for k, v in completed(p.data | p.tame).items()}, x[solved]
    gradient, size = np.einsum("pij,pj->pi", d["Q"], x) + d["q"], np.abs(x).max(1, keepdims=True)
    outside = [np.where((x < d["lower"]) | (x > d["upper"]), np.inf, 0)]
    for M, side, shape in ((d["G"], d["h"], lambda v: v), (d["A"], d["b"], np.abs)):
        terms = np.abs(M).sum(2) * size + np.abs(side) + 1e-300
        outside.append(shape(np.einsum("pij,pj->pi", M, x) - side) / terms)
    # The problems are stacked into one. A box around `x` keeps each bounded, and loses no proof.
    G, A = (scipy.sparse.block_diag(list(d[k]), "csr") if d[k].size else None for k in "GA")
    h, b = (d[k].ravel() if d[k].size else None for k in "hb")
    bounds = (
        np.maximum(d["lower"], x - 1 - size).ravel(),
        np.minimum(d["upper"], x + 1 + size).ravel(),
    )
    vertex = linprog(gradient.ravel(), G, h, A, b, np.transpose(bounds), options=_TIGHT).x
    gap = np.nan if vertex is None else (gradient * (x - vertex.reshape(x.shape))).sum(1)
    slopes = np.einsum("pij,pj->pi", np.abs(d["Q"]), np.abs(x)) + np.abs(d["q"])
    gap = gap / (slopes.sum(1) * (1 + size[:, 0]) + 1e-300)
    found[solved] = np.maximum(gap, np.concatenate(outside, 1).max(1))
    return found


def judge(p: Everyday, dtype: torch.dtype, device: str = "cpu") -> Tally:
    """Solve a batch, and run its backward pass."""
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", tc.ConvergenceWarning)
            solution, leaves = solve(p, dtype, device)
            x = solution.x[solution.converged]
            loss = (x * torch.arange(x.shape[1], device=device).cos()).sum()
            gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    except Exception as error:
        return Tally(sound=BATCH_SIZE, crashed=BATCH_SIZE, failures=[f"raised {error!r}"])
    total = Tally(library_seconds=time.perf_counter() - start)
    if not all(v.isfinite().all() for v in gradients):
        total += Tally(bad_gradients=1, failures=["a gradient is not finite"])
    if p.degenerate and dtype == torch.float64:
        found = one_sided.faults({k: v.detach() for k, v in leaves.items()})
        lines = [f"problem {i}: {fault}" for i, fault in enumerate(found) if fault]
        total += Tally(checked_gradients=BATCH_SIZE, bad_gradients=len(lines), failures=lines)
    solved = solution.converged.cpu().numpy() & ~np.isin(np.arange(BATCH_SIZE), p.conflicts)
    allowed = ALLOWED_IF_ROUNDED if p.rounded or dtype == torch.float32 else ALLOWED
    for i, error in enumerate(errors(p, solution.x.detach().cpu().double().numpy(), solved)):
        status, steps = tc.Status(int(solution.status[i])).name, int(solution.iterations[i])
        counts, fault = verdict(
            status, "INFEASIBLE" if i in p.conflicts else None, error <= allowed
        )
        if np.isnan(error):
            counts, fault = {"sound": 1, "undecided": 1}, "no reference"
        line = f"problem {i}: {fault} ({status} in {steps} steps, error {error:.1e})"
        total += Tally(most_steps=steps, failures=[line] * bool(fault), **counts)
    return total
