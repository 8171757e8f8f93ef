"""Print the ratio and the target of each workload that this library is tuned on.

A ratio is the peer's time over ours, in float64, and where a row names several peers it is that of
the fastest accurate one. Solvers are judged and timed as in `benchmarks.speed`, but for models
written in CVXPY. There each back end of cvxpylayers keeps its default tolerance, and the error is
the relative distance from Clarabel's answer: at most 1e-2 for a peer, and 1e-4 for this library.

Rows include the backward pass, except for those of small QPs, the Lasso, the fit and the loop.
To profile one:

    from benchmarks.targets import CASES
    call = CASES["one qp 3x5"].call()
    call()
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from . import constrained, models, peers_constrained, report, yardsticks
from .generators import seeded
from .harness import Bench, Job, Result
from .models import DIFFCP, MOREAU, Model, Modelled
from .report import duration, scientific, times
from .solvers import OURS, TORCH_PATH, Call, Solver
from .workloads import WORKLOADS

LIMIT_SECONDS = 30

# For each group of peers, the ratio to reach. None only asks for the ratio.
Targets = dict[tuple[Solver, ...], float | None]


@dataclass(frozen=True)
class Case:
    generate: Callable[[], object]
    targets: Targets
    ours: Solver = OURS

    def call(self, seed: int = 0) -> Call:
        """What is timed of this library."""
        return self.ours.prepare(seeded(seed, self.generate), None)


def _workload(name: str, peer: str) -> Case:
    """A workload of the speed benchmark, beside the solvers of one package."""
    workload = WORKLOADS[name]
    peers = tuple(p for p in workload.peers if p.module == peer)
    return Case(workload.generate, {peers: workload.target})


def _on_torch_path(name: str, target: float) -> Case:
    case = _workload(name, "moreau")
    return Case(case.generate, dict.fromkeys(case.targets, target), TORCH_PATH)


def _batch(model: Callable[[], Model], diffcp: float | None, moreau: float | None) -> Case:
    targets = {(DIFFCP,): diffcp, (MOREAU,): moreau}
    return Case(partial(Modelled.batch, model), targets, models.OUR_LAYER)


def _single(model: Callable[[], Model], targets: Targets) -> Case:
    return Case(partial(Modelled.single, model), targets, models.OUR_LAYER)


def _named(model: Callable[[], Model]) -> str:
    return model.__name__.replace("_", " ")


_DAQP = (peers_constrained.DAQP,)
# A batch's target beside diffcp.
_QP_MODELS = {
    models.box_projection: 50,
    models.sparse_code: 30,
    models.barrier_filter: 100,
    models.portfolio: 15,
    models.controller: 15,
    models.matching: 20,
    models.least_deviation: 10,
    models.springs: None,
}
# A batch's targets beside diffcp and beside Moreau, and one problem's beside diffcp.
_CONE_MODELS = {
    models.risk_limit: (8, None, 1),
    models.round_filter: (8, 1, None),
    models.root_lasso: (8, 1, None),
    models.friction: (8, None, None),
    models.soft_top_k: (8, 1, 1),
    models.sparse_logistic: (8, 1, None),
    models.kelly: (8, None, None),
    models.fair_shares: (None, 1, None),
    models.nearest_correlation: (4, None, None),
    models.sparse_precision: (4, None, None),
}

CASES = {
    "one qp 3x5": Case(partial(constrained.safety_filter, 1), {(yardsticks.EMPTY,): 0.2}),
    "one qp 20x40": Case(partial(constrained.small, 1, 20, 40, 0, 20), {_DAQP: 0.2}),
    "one box 50": _workload("box 1x50", "moreau"),
    "one fit 9x10": Case(
        constrained.budgeted_fit, {(yardsticks.AS_QUADRATIC,): 0.5}, yardsticks.AS_FIT
    ),
    "control loop of 50": Case(
        constrained.control_loop, {_DAQP: 0.2, (yardsticks.COLD_LOOP,): None}, yardsticks.WARM_LOOP
    ),
    "box 4096x10": _workload("box 4096x10", "moreau"),
    "box 128x50": _workload("box 128x50", "moreau"),
    "torch path 4096x10": _on_torch_path("box 4096x10", 4),
    "torch path 128x50": _on_torch_path("box 128x50", 6),
    "lasso codes gaussian": _workload("codes gaussian forward", "spams"),
    "lasso codes cosine": _workload("codes cosine forward", "spams"),
    "lasso test1": _workload("lasso test1", "sklearn"),
    **{
        f"small {size}": _workload(f"small {size}", "daqp")
        for size in ("256x4", "128x20", "128x50", "128x20 LP", "128x20 rank 10")
    },
    "backward 128x20": Case(
        WORKLOADS["small 128x20"].generate, {(yardsticks.FORWARD,): 2}, yardsticks.BACKWARD
    ),
    **{
        f"layer {name}": _workload(f"qp {name}", "moreau")
        for name in ("safety filter", "battery", "sudoku", "dense random")
    },
    **{f"cvxpy single {_named(m)}": _single(m, {(MOREAU, DIFFCP): 2}) for m in _QP_MODELS},
    **{f"cvxpy batch {_named(m)}": _batch(m, target, None) for m, target in _QP_MODELS.items()},
    **{f"cones batch {_named(m)}": _batch(m, *t[:2]) for m, t in _CONE_MODELS.items()},
    **{
        f"cones single {_named(m)}": _single(m, {(DIFFCP,): t[2], (MOREAU,): None})
        for m, t in _CONE_MODELS.items()
    },
}


def _fault(result: Result) -> str:
    return result.note or f"off by {scientific(result.residual)}"


def measure(bench: Bench, case: Case, seed: int, with_peers: bool) -> Iterator[tuple[str, ...]]:
    """The cells of a row for each of the case's targets."""
    build = partial(seeded, seed, case.generate)
    # Each solver warms up on the problem itself, which loads just the code that is then timed.
    job = Job(case.ours, build, build_tiny=build)
    ours = bench.time(job, LIMIT_SECONDS)
    own_cells = duration(ours.seconds), scientific(ours.residual)
    if not with_peers:
        yield *own_cells, *"-" * 6, "" if ours.accurate else f"ours: {_fault(ours)}"
        return
    for peers, target in case.targets.items():
        results = dict(bench.race(peers, job, LIMIT_SECONDS))
        faults = [f"{p.name}: {_fault(r)}" for p, r in results.items() if not r.accurate]
        faults += [] if ours.accurate else [f"ours: {_fault(ours)}"]
        accurate = {p: r for p, r in results.items() if r.accurate}
        rival = min(accurate, key=lambda p: accurate[p].seconds, default=peers[0])
        theirs = accurate.get(rival, Result())
        ratio = theirs.seconds / ours.seconds if ours.accurate else math.nan
        judged = target is not None and (theirs.accurate or not ours.accurate)
        yield (
            *own_cells, rival.name, duration(theirs.seconds),
            scientific(None if rival.inexact else theirs.residual), times(ratio),
            "-" if target is None else f"{target:g}x",
            ("yes" if ratio >= target else "no") if judged else "-", "; ".join(faults),
        )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", metavar="SUBSTRING", help="rows whose names hold one")
    parser.add_argument("--list", action="store_true", help="print the rows' names, and stop")
    parser.add_argument("--no-peers", action="store_true", help="measure only this library")
    parser.add_argument("--seed", type=int, default=0, help="for the random inputs (default: 0)")
    parser.add_argument(
        "--seconds", type=float, default=0.25, help="of each window of repeats (default: 0.25)"
    )
    args = parser.parse_args()
    names = report.select(CASES, args.only)
    if args.list:
        print("\n".join(names))
        return
    print(report.hardware("cpu"))
    report.header(
        "Workload",
        "Ours",
        "Error",
        "Peer",
        "Its time",
        "Its error",
        "Ratio",
        "Target",
        "Met",
        "Note",
    )
    with Bench(args.seconds) as bench:
        for name in names:
            for cells in measure(bench, CASES[name], args.seed, not args.no_peers):
                report.row(name, *cells)


if __name__ == "__main__":
    main()
