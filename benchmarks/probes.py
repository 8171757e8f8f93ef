"""Measurements for benchmarks.large that look inside a solve. Each needs a fresh process."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from . import meters
from .harness import miniature
from .problems import Lasso
from .solvers import solve


def time_to_residual(
    build: Callable[[], Lasso], device: str, goal: float
) -> tuple[float, float, int, float, float]:
    """Solve once, following the paper's KKT residual; the time spent on that is left out.

    Returns the seconds to `goal`, then the whole solve's seconds, steps, residual and gap.
    """
    problem = build().to(device)
    solve(miniature(problem).to(device))
    history: list[tuple[float, float]] = []
    excluded = 0.0

    def record(x: Tensor) -> None:
        nonlocal excluded
        meters.synchronize(device)
        now = time.perf_counter()
        history.append((now - start - excluded, problem.kkt_residual(x)))
        excluded += time.perf_counter() - now

    start = time.perf_counter()
    x = solve(problem, on_failure="ignore", callback=lambda solution: record(solution.x))
    record(x)
    reached = next((seconds for seconds, residual in history if residual <= goal), math.nan)
    seconds, residual = history[-1]
    return reached, seconds, len(history) - 1, residual, problem.residual(x)


def path_and_cold_solves(
    build: Callable[[], Lasso], device: str, points: int
) -> tuple[float, float, float]:
    """The seconds of a path from mu_max to the problem's weight, and of a cold solve at each
    point; and the path's worst gap."""
    import torch_coderiv as tc

    problem = build().to(device)
    A, b = problem.A, problem.b
    ends = math.log10((b @ A).abs().max().item()), math.log10(problem.mu)
    mus = torch.logspace(*ends, points, dtype=A.dtype, device=device)

    def warm() -> Tensor:
        return tc.lasso_path(A, b, mus)

    def cold() -> list[Tensor]:
        return [tc.lasso(A, b, mu) for mu in mus.tolist()]

    first, path = meters.timed(warm, device)
    gap = max(Lasso(A, b, mu).residual(x) for mu, x in zip(mus.tolist(), path, strict=True))
    warm_seconds = meters.median_time(warm, device, first, budget=1)
    cold_seconds = meters.median_time(cold, device, meters.timed(cold, device)[0], budget=1)
    return warm_seconds, cold_seconds, gap
