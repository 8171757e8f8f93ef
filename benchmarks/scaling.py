"""Chart the time of a box-QP layer, forward and backward, against its size and its batch.

The problems, certificates and peers' settings are those of benchmarks.speed. Only accurate
answers are drawn, and a curve ends when a call passes the time limit.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import generators, report
from .harness import Bench, Job
from .peers_qp import FASTEST_LAYERS
from .solvers import OURS, Solver

REPEAT_SECONDS = 0.2
LIMIT_SECONDS = 3

Curves = dict[str, dict[int, float]]


@dataclass(frozen=True)
class Sweep:
    """`shapes` maps each value on the axis to a batch and a number of variables."""

    title: str
    axis: str
    shapes: dict[int, tuple[int, int]]
    shared: bool = False


SIZES = (10, 20, 50, 100, 200, 500)
BATCHES = (1, 4, 16, 64, 256, 1024, 4096)
SWEEPS = {
    "size": Sweep("16 problems", "Variables", {n: (16, n) for n in SIZES}),
    "batch": Sweep("50 variables", "Problems", {batch: (batch, 50) for batch in BATCHES}),
    "shared": Sweep(
        "50 variables, one shared Q", "Problems", {batch: (batch, 50) for batch in BATCHES}, True
    ),
}


def trace(bench: Bench, name: str, solver: Solver, args: argparse.Namespace) -> dict[int, float]:
    """The seconds at each point of a sweep, printing a row for each."""
    sweep, curve = SWEEPS[name], {}
    for value, (batch, n) in sweep.shapes.items():
        build = partial(generators.seeded, args.seed, generators.box_layer, batch, n, sweep.shared)
        result = bench.time(Job(solver, build, args.device), LIMIT_SECONDS)
        time = result.note or report.duration(result.seconds)
        report.row(name, solver.name, batch, n, time, report.scientific(result.residual))
        if result.note:
            break
        if result.accurate:
            curve[value] = result.seconds
    return curve


def draw(panels: dict[str, Curves], caption: str, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(7, 4 * len(panels)), 4), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (name, curves) in zip(row, panels.items(), strict=True):
        sweep = SWEEPS[name]
        for solver, curve in curves.items():
            style = "o-" if solver == OURS.name else ".--"
            axes.plot(list(curve), [1e3 * time for time in curve.values()], style, label=solver)
        axes.set(title=sweep.title, xlabel=sweep.axis, xscale="log", yscale="log")
        axes.set_xticks(list(sweep.shapes), [str(value) for value in sweep.shapes])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    row[0].set_ylabel("Forward and backward (ms)")
    row[0].legend()
    figure.supxlabel(caption, fontsize="small")
    figure.savefig(file, dpi=130)


def main() -> None:
    parser = report.command_line(__doc__, data=False)
    parser.add_argument(
        "--output", type=Path, default=Path("output"), metavar="FOLDER", help="default: output"
    )
    args = parser.parse_args()
    names = report.select(SWEEPS, args.only)
    args.output.mkdir(parents=True, exist_ok=True)
    solvers = (OURS,) if args.no_peers else (OURS, *FASTEST_LAYERS)
    print(report.hardware(args.device))
    report.header("Sweep", "Solver", "Problems", "Variables", "Time", "Residual")
    with Bench(REPEAT_SECONDS) as bench:
        panels = {
            name: {s.name: trace(bench, name, s, args) for s in solvers if s.installed}
            for name in names
        }
    report.footnote("Not installed", (solver.module for solver in solvers if not solver.installed))
    file = args.output / "scaling.png"
    draw(panels, f"Box QPs in float64. {report.hardware(args.device)}", file)
    print(f"\nSaved {file}")


if __name__ == "__main__":
    main()
