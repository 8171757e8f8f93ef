"""Time this library, with default options, beside the fastest other solvers.

Every solver gets the same float64 inputs and number of threads (set OMP_NUM_THREADS to change
it). Answers are judged by certificates of our own: the relative duality gap of a Lasso, and the
relative projected gradient of a box QP; with constraints, the violation and the objective's
distance from PIQP's. A peer runs at the loosest tolerance, in powers of ten, that brings this
residual to 1e-6, and is stopped once a call takes twice as long as an accurate peer's (but never
under a second). This library must reach 1e-7. Times are medians after a
warm-up. The ratio is the time of the fastest accurate peer over ours, with the kernels
and without them.

The "box" and "training" workloads include the backward pass, to the matrix and the vector,
and the "qp" workloads to whatever their users learn.
With --device, the peers that have no such device stay on the CPU.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch

from . import report
from .harness import Bench, Job, Result, peak_memory
from .report import duration, megabytes, scientific, times
from .solvers import OURS, TORCH_PATH, Solver
from .workloads import WORKLOADS, Workload

REPEAT_SECONDS = 0.5
LIMIT_SECONDS = 30


@dataclass(frozen=True)
class Comparison:
    ours: Result
    torch_path: Result
    single: Result
    memory: float
    peers: dict[Solver, Result]
    baseline_memory: float

    @property
    def rival(self) -> tuple[str, Result]:
        """The fastest accurate peer."""
        accurate = [
            (p.name, result) for p, result in self.peers.items() if result.accurate and p.rival
        ]
        return min(accurate, key=lambda pair: pair[1].seconds, default=("-", Result()))


def print_result(workload: str, solver: str, result: Result, remark: str = "") -> None:
    if not result.note and not result.accurate:
        remark = remark or "inaccurate"
    cells = duration(result.seconds), scientific(result.residual), scientific(result.tol)
    report.row(workload, solver, *cells, result.note or remark)


def compare(bench: Bench, name: str, job: Job, peers: tuple[Solver, ...]) -> Comparison:
    """Measure one workload, printing a row for each solver as it finishes."""
    ours = bench.time(job, LIMIT_SECONDS)
    print_result(name, OURS.name, ours)
    single, torch_path, memory = Result(), Result(), math.nan
    if not ours.note:
        torch_path = bench.time(replace(job, solver=TORCH_PATH), LIMIT_SECONDS)
        print_result(name, TORCH_PATH.name, torch_path)
    if not ours.note:
        single = bench.time(replace(job, dtype=torch.float32), LIMIT_SECONDS)
        print_result(name, OURS.name, single, "float32")
        memory = peak_memory(job)
    results, baseline_memory = {}, math.nan
    for peer, result in bench.race(peers, job, LIMIT_SECONDS):
        results[peer] = result
        print_result(name, peer.name, result, "inexact baseline" if peer.inexact else "")
        if peer.inexact and not result.note:
            baseline_memory = peak_memory(replace(job, solver=peer))
    return Comparison(ours, torch_path, single, memory, results, baseline_memory)


def print_ratios(comparisons: dict[str, Comparison]) -> None:
    report.header(
        "Workload", "Ours", "Residual", "Fastest accurate peer", "Its time", "Its residual",
        "Ratio", "Without kernels", "Its ratio", "Target", "Met",
    )  # fmt: skip
    for name, comparison in comparisons.items():
        ours, (rival, theirs), target = comparison.ours, comparison.rival, WORKLOADS[name].target
        ratio = theirs.seconds / ours.seconds
        if not ours.accurate:
            verdict = f"no: {ours.note or 'inaccurate'}"
        else:
            verdict = "-" if math.isnan(ratio) else "yes" if ratio >= target else "no"
        report.row(
            name, duration(ours.seconds), scientific(ours.residual),
            rival, duration(theirs.seconds), scientific(theirs.residual),
            times(ratio), duration(comparison.torch_path.seconds),
            times(theirs.seconds / comparison.torch_path.seconds), f"{target:g}x", verdict,
        )  # fmt: skip


def print_costs(comparisons: dict[str, Comparison]) -> None:
    report.header(
        "Workload", "float64", "float32", "float32 residual",
        "Peak extra memory", "Unrolled FISTA's memory",
    )  # fmt: skip
    for name, comparison in comparisons.items():
        single = comparison.single
        report.row(
            name, duration(comparison.ours.seconds),
            single.note or duration(single.seconds), scientific(single.residual),
            megabytes(comparison.memory), megabytes(comparison.baseline_memory),
        )  # fmt: skip


def main() -> None:
    parser = report.command_line(__doc__)
    parser.add_argument("--peers", nargs="+", default=[""], help="only those whose names hold one")
    args = parser.parse_args()
    chosen: dict[str, Workload] = {
        name: WORKLOADS[name] for name in report.select(WORKLOADS, args.only)
    }
    print(report.hardware(args.device))
    report.header("Workload", "Solver", "Time", "Residual", "Tolerance", "Note")
    comparisons = {}
    with Bench(REPEAT_SECONDS) as bench:
        for name, workload in chosen.items():
            if workload.has_data(args.data):
                job = Job(OURS, partial(workload.build, args.data, args.seed), args.device)
                wanted = [p for p in workload.peers if any(part in p.name for part in args.peers)]
                comparisons[name] = compare(
                    bench, name, job, () if args.no_peers else tuple(wanted)
                )
    if not args.no_peers:
        print_ratios(comparisons)
    print_costs(comparisons)
    peers = (peer for comparison in comparisons.values() for peer in comparison.peers)
    report.footnote("Not installed", (peer.module for peer in peers if not peer.installed))
    skipped = (f"{name} ({chosen[name].file})" for name in chosen if name not in comparisons)
    report.footnote("Skipped for lack of data (see --help)", skipped)


if __name__ == "__main__":
    main()
