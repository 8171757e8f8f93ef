"""Residual against Newton step on the paper's three kinds of problem.

On a logarithmic axis a linear rate is a straight line, and a superlinear one bends down. Each run
goes on until the library's own test holds. The first step of auto includes its warm-up.
"""

import argparse

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks import report
from benchmarks.paper import box_qp, cli, lasso, max_function, runs

MARKERS = {"GDNM": "o", "GRNM": "s", "auto": "^"}
# A residual of exactly zero is drawn here.
FLOOR = 1e-16
# Residuals below this are rounding, so a run that reaches it is over.
TOLERANCE = 1e-13


def max_function_runs(options: argparse.Namespace) -> dict[str, runs.Run]:
    x0 = max_function.start(1000, options.seed, options.device)
    methods = [method for method in options.methods if method != "auto"]
    return {method: max_function.run(x0, method, options.cap, TOLERANCE) for method in methods}


def lasso_runs(options: argparse.Namespace) -> dict[str, runs.Run]:
    problem = lasso.CASES["9"].build(options.seed, options.device)
    return {m: lasso.run(problem, m, options.cap, TOLERANCE) for m in options.methods}


def box_qp_runs(options: argparse.Namespace) -> dict[str, runs.Run]:
    problem = box_qp.CASES["2"].build(True, options.seed, options.device)

    def run(method: str) -> runs.Run:
        x0, cap = torch.ones_like(problem.q), runs.cap_of(method, options.cap)
        referee = runs.Referee(x0, problem.residual, TOLERANCE, cap)
        return box_qp.run_library(problem, method, referee, trust=True)

    return {method: run(method) for method in options.methods}


PANELS = {
    "max_function": (max_function_runs, "Max function, n = 1000", "Gradient norm"),
    "lasso": (lasso_runs, "Lasso test 9, 800 x 400", "Relative KKT residual"),
    "box_qp": (box_qp_runs, "Signed box QP, n = 500", "Projected gradient step"),
}


def draw(axes: Axes, results: dict[str, runs.Run], title: str, label: str) -> None:
    for method, run in results.items():
        residuals = [max(residual, FLOOR) for residual in run.history]
        colour = f"C{list(MARKERS).index(method)}"
        axes.semilogy(residuals, color=colour, marker=MARKERS[method], markersize=4, label=method)
    axes.set(title=title, xlabel="Newton step", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    if results:
        axes.legend()


def main() -> None:
    options = cli.command_line(__doc__, PANELS, MARKERS, cap=30, plots=True).parse_args()
    cli.announce(options)
    figure = Figure(figsize=(4 * len(options.only), 3.6), layout="constrained")
    panels = figure.subplots(ncols=len(options.only), squeeze=False)[0]
    report.header("Problem", "Method", "Steps", "Last four residuals")
    for name, axes in zip(options.only, panels, strict=True):
        experiment, title, label = PANELS[name]
        results = experiment(options)
        draw(axes, results, title, label)
        for method, run in results.items():
            finish = ", ".join(map(report.scientific, run.history[-4:]))
            steps = run.steps if run.outcome == "inexact" else run.describe_steps()
            report.row(title, method, steps, finish)
    cli.save(figure, options.output, "convergence")


if __name__ == "__main__":
    main()
