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
from .workloads import WORKLOADS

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


def housing7(args: Args) -> Figures:
    build = partial(WORKLOADS["lasso housing7"].build, args.data, args.seed)
    result, peak = measure_job(Job(OURS, build, args.device))
    size = 506 * 77_520 * 8
    yield accuracy("506 x 77,520, forward", result)
    measured = f"{megabytes(peak)}, {peak / size:.2f}x the size of A"
    yield Figure("Memory", measured, "2x", at_most(peak, 2 * size))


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


def tenfold(generate: Callable[..., Problem], size: int, rest: tuple, args: Args) -> Figures:
    (small, low), (big, high) = (
        measure(args.device, args.seed, generate, count, *rest) for count in (size, 10 * size)
    )
    span, growth = f"{size:,} to {10 * size:,}", big.seconds / small.seconds
    measured = f"{duration(small.seconds)} to {duration(big.seconds)}, {growth:.1f}x"
    accurate = small.accurate and big.accurate
    measured += "" if accurate else ", inaccurate"
    yield Figure(f"Time, {span}", measured, "12x", accurate and growth <= 12)
    growth = high / max(low, 1)
    measured = f"{megabytes(low)} to {megabytes(high)}, {growth:.1f}x"
    yield Figure(f"Memory, {span}", measured, "12x", at_most(growth, 12))


def path(build: Callable[[], Problem], device: str) -> Figures:
    warm, cold, gap = in_fresh_process(probes.path_and_cold_solves, build, device, 100)
    measured = f"{duration(warm)} against {duration(cold)}, {cold / warm:.1f}x faster"
    yield Figure("100 points against 100 cold solves", measured, "3x", cold >= 3 * warm)
    yield Figure("Worst gap on the path", scientific(gap), "1e-06", gap <= 1e-6)


def gaussian_path(args: Args) -> Figures:
    return path(partial(make.seeded, args.seed, make.noise_lasso, 200, 2000, 0.01), args.device)


def leukemia_path(args: Args) -> Figures:
    return path(partial(WORKLOADS["lasso leukemia"].build, args.data, args.seed), args.device)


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


def memory_by_steps(args: Args) -> Figures:
    # Singular and weakly penalised, so that every method needs many steps.
    build = partial(make.seeded, args.seed, make.shared_lasso, 64, 100, 200, 1e-4)
    for method in ("auto", "grnm"):
        (low, few), (high, many) = (
            in_fresh_process(
                probes.memory_and_steps, build, args.device, {"method": method, "max_iter": steps}
            )
            for steps in (5, 100)
        )
        name = f'method="{method}", {few} to {many} steps, forward and backward'
        growth = high / max(low, 1)
        measured = f"{megabytes(low)} to {megabytes(high)}, {growth:.2f}x"
        yield Figure(name, measured, "1.25x", at_most(growth, 1.25))


def shared_matrix(args: Args) -> Figures:
    batch, n = 8192, 256
    size = batch * n * n * 8
    recipes = {
        "Box QP": (make.box_layer, batch, n, True),
        "Lasso": (make.shared_lasso, batch, 64, n, 0.1),
    }
    for name, recipe in recipes.items():
        result, peak = measure(args.device, args.seed, *recipe)
        yield accuracy(f"{name}, {batch:,} x {n}, forward and backward", result)
        measured = f"{megabytes(peak)}, {peak / size:.2f}x batch x n x n"
        yield Figure(f"{name}, memory", measured, "0.25x", at_most(peak, size / 4))


CASES: dict[str, Callable[[Args], Figures]] = {
    "steps": memory_by_steps,
    "shared matrix": shared_matrix,
    "housing7": housing7,
    "million-variable box QP": partial(million, make.chain_qp),
    "million-column Lasso": partial(million, make.sparse_lasso),
    "tenfold batch": partial(tenfold, make.box_layer, 512, (50,)),
    "tenfold columns": partial(tenfold, make.wide_lasso, 5000, ()),
    "tenfold nonzeros, box QP": partial(tenfold, make.chain_qp, MILLION // 10, ()),
    "tenfold nonzeros, Lasso": partial(tenfold, make.sparse_lasso, MILLION // 10, ()),
    "path, Gaussian": gaussian_path,
    "path, leukemia": leukemia_path,
    "convolution": convolutional,
    "total variation": denoising,
    "test2": paper_test_2,
}
DATA_OF = {"housing7": WORKLOADS["lasso housing7"], "path, leukemia": WORKLOADS["lasso leukemia"]}
VERDICTS = {True: "yes", False: "no", None: "-"}


def main() -> None:
    args = report.command_line(__doc__).parse_args()
    names, skipped = report.select(CASES, args.only), []
    print(report.hardware(args.device))
    report.header("Case", "Figure", "Measured", "Target", "Met")
    for name in names:
        if name in DATA_OF and not DATA_OF[name].has_data(args.data):
            skipped.append(f"{name} ({DATA_OF[name].file})")
            continue
        try:
            for figure in CASES[name](args):
                report.row(name, figure.name, figure.measured, figure.target, VERDICTS[figure.met])
        except WorkerError as error:
            report.row(name, "Failed", error, "-", "no")
    report.footnote("Skipped for lack of data (see --help)", skipped)


if __name__ == "__main__":
    main()
