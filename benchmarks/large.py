"""Time and memory of large solves: wide, sparse and convolutional problems, and paths.

Everything is in float64. Memory is the peak beyond the inputs, results and gradients included,
in a fresh process: the resident set on the CPU (Linux only), the allocator's peak on CUDA.
Residuals are those of benchmarks.speed unless named. The only peer is unrolled FISTA, which
needs 2 to 5 GB. The paper's test 2 takes minutes; use --only to leave it out.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from . import convolution, probes, report, total_variation
from . import generators as make
from .harness import Bench, Job, Result, peak_memory
from .problems import Problem
from .processes import WorkerError, in_fresh_process
from .report import duration, megabytes, scientific
from .solvers import OUR_ACCURACY, OURS

LIMIT_SECONDS = 600
MILLION = 1_000_000
CONVOLUTION_GAP = 1e-3  # FISTA needs about 400 steps for this, and over 1,000 for 1e-4.


@dataclass(frozen=True)
class Figure:
    """A row of the table. `met` is None where there is no target or nothing to judge."""

    name: str
    measured: str
    target: str = "-"
    met: bool | None = None


Figures = Iterator[Figure]
Args = argparse.Namespace


def at_most(value: float, bound: float) -> bool | None:
    return None if math.isnan(value + bound) else value <= bound


@cache
def measure(device: str, seed: int, *recipe: Any) -> tuple[Result, float]:
    """The timing and the peak extra bytes for a generator and its arguments."""
    return measure_job(Job(OURS, partial(make.seeded, seed, *recipe), device))


def measure_job(job: Job) -> tuple[Result, float]:
    with Bench(budget=1) as bench:
        result = bench.time(job, LIMIT_SECONDS)
    if result.note:
        raise WorkerError(result.note)
    return result, peak_memory(job)


def accuracy(name: str, result: Result) -> Figure:
    measured = f"{duration(result.seconds)}, residual {scientific(result.residual)}"
    return Figure(name, measured, f"residual {OUR_ACCURACY:.0e}", result.accurate)


def million(generate: Callable[[int], Problem], args: Args) -> Figures:
    result, peak = measure(args.device, args.seed, generate, MILLION)
    yield accuracy("Forward and backward", result)
    yield Figure("Memory", megabytes(peak), megabytes(2e9), at_most(peak, 2e9))


def paper_test_2(args: Args) -> Figures:
    build = partial(make.seeded, args.seed, make.paper_lasso, 4000, 8000)
    reached, seconds, steps, residual, gap = in_fresh_process(
        probes.time_to_residual, build, args.device, 1e-6
    )
    name = "4000 x 8000, to the paper's KKT residual of 1e-6"
    yield Figure(name, duration(reached), "reached", not math.isnan(reached))
    errors = f"KKT residual {scientific(residual)}, gap {scientific(gap)}"
    yield Figure("To the default tolerance", f"{duration(seconds)}, {steps} steps, {errors}")


def path(build: Callable[[], Problem], device: str) -> Figures:
    warm, cold, gap = in_fresh_process(probes.path_and_cold_solves, build, device, 100)
    measured = f"{duration(warm)} against {duration(cold)}, {cold / warm:.1f}x faster"
    yield Figure("100 points against 100 cold solves", measured, "3x", cold >= 3 * warm)
    yield Figure("Worst gap on the path", scientific(gap), "1e-06", gap <= 1e-6)


def gaussian_path(args: Args) -> Figures:
    return path(partial(make.seeded, args.seed, make.noise_lasso, 200, 2000, 0.01), args.device)


def convolutional(args: Args) -> Figures:
    where = args.seed, args.device

    def cost(method: Callable[..., Any], setting: float) -> tuple[float, float, float, str]:
        seconds, gap = in_fresh_process(convolution.time_and_gap, method, setting, *where)
        peak = in_fresh_process(convolution.memory, method, setting, *where)
        return seconds, peak, gap, f"{duration(seconds)}, {megabytes(peak)}, gap {scientific(gap)}"

    tol = in_fresh_process(convolution.loosest_tolerance, *where, CONVOLUTION_GAP)
    seconds, peak, gap, text = cost(convolution.implicit, tol)
    name = f"16 images of 32 x 32, 16 filters, tol={tol:.0e}, forward and backward"
    yield Figure(name, text, f"gap {CONVOLUTION_GAP:.0e}", gap <= CONVOLUTION_GAP)
    if args.no_peers or not gap <= CONVOLUTION_GAP:
        return
    steps = in_fresh_process(convolution.fewest_steps, *where, CONVOLUTION_GAP)
    their_seconds, their_peak, their_gap, text = cost(convolution.unrolled, steps)
    yield Figure(f"{steps} unrolled FISTA steps", text)
    bound = "" if their_gap <= CONVOLUTION_GAP else "over "
    faster, smaller = their_seconds / seconds, their_peak / max(peak, 1)
    yield Figure("FISTA's time over ours", f"{bound}{faster:.1f}x", "1x", faster > 1)
    yield Figure("FISTA's memory over ours", f"{bound}{smaller:.1f}x", "10x", at_most(10, smaller))


def denoising(args: Args) -> Figures:
    for name, *shape in (("20,000 points", False, 20_000), ("128 x 128 pixels", True, 128)):
        seconds, gap = in_fresh_process(
            total_variation.time_and_gap, *shape, args.seed, args.device
        )
        measured = f"{duration(seconds)}, gap {scientific(gap)}"
        yield Figure(f"{name}, forward and backward", measured, "gap 1e-07", gap <= OUR_ACCURACY)


def shared_matrix(args: Args) -> Figures:
    batch, n = 8192, 256
    size = batch * n * n * 8
    result, peak = measure(args.device, args.seed, make.box_layer, batch, n, True)
    yield accuracy(f"{batch:,} box QPs of {n}, forward and backward", result)
    measured = f"{megabytes(peak)}, {peak / size:.2f}x batch x n x n"
    yield Figure("Memory", measured, "0.25x", at_most(peak, size / 4))


CASES: dict[str, Callable[[Args], Figures]] = {
    "shared matrix": shared_matrix,
    "million-variable box QP": partial(million, make.chain_qp),
    "million-column Lasso": partial(million, make.sparse_lasso),
    "path, Gaussian": gaussian_path,
    "convolution": convolutional,
    "total variation": denoising,
    "test2": paper_test_2,
}
VERDICTS = {True: "yes", False: "no", None: "-"}


def main() -> None:
    args = report.command_line(__doc__, data=False).parse_args()
    names = report.select(CASES, args.only)
    print(report.hardware(args.device))
    report.header("Case", "Figure", "Measured", "Target", "Met")
    for name in names:
        try:
            for figure in CASES[name](args):
                report.row(name, figure.name, figure.measured, figure.target, VERDICTS[figure.met])
        except WorkerError as error:
            report.row(name, "Failed", error, "-", "no")


if __name__ == "__main__":
    main()
