"""Times QPs as users of qpth write them: bounds as rows, and a copy of each matrix for each
problem.

Forward and backward, beside our own time on the tidy form, or beside qpth.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

import torch_coderiv as tc

from . import report
from .constrained import QP, battery, sudoku, transport


def as_for_qpth(problem: QP) -> QP:
    data, (count, n) = dict(problem.data), problem.data["q"].shape
    identity = torch.eye(n, dtype=torch.float64)
    G = torch.cat([data["G"], -identity, identity])
    h = torch.cat([v.expand(count, -1) for v in (data["h"], -data["lower"], data["upper"])], 1)
    finite, endless = h[0].isfinite(), torch.full_like(identity[0], torch.inf)
    data |= {"G": G[finite], "h": h[:, finite], "lower": -endless, "upper": endless}
    copies = {k: data[k].expand(count, -1, -1).contiguous() for k in "QGA"}
    return replace(problem, data=data | copies)


def earth_mover(count: int = 5, sites: int = 25) -> QP:
    """Its masses were summed in float32, so about half of the problems conflict by their
    rounding."""
    problem = transport(count, sites)
    masses = problem.data["h"].float().view(count, 2, sites)
    masses = sites * masses / masses.sum(2, keepdim=True)
    sides = {"h": masses.flatten(1).double(), "b": masses.sum(2).amin(1, keepdim=True).double()}
    return as_for_qpth(replace(problem, data=problem.data | sides))


def ours(lower: Tensor, upper: Tensor, **data: Tensor) -> Tensor:
    bounds = {k: v for k, v in (("lower", lower), ("upper", upper)) if v.isfinite().any()}
    return tc.qp(**data, **bounds)


def qpth(**data: Tensor) -> Tensor:
    from qpth.qp import QPFunction

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return QPFunction(verbose=-1)(*(data[k] for k in "QqGhAb"))


def timed(problem: QP, layer: Callable[..., Tensor], repeats: int) -> tuple[float, Tensor]:
    """The best time, and the answer."""
    times = []
    for _ in range(repeats):
        start, x = time.perf_counter(), problem.run(layer)
        times.append(time.perf_counter() - start)
    return min(times), x.detach()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    pairs = [(make.__name__, make()) for make in (battery, sudoku, transport)]
    cases = [(name, as_for_qpth(tidy), "the tidy form", tidy, ours) for name, tidy in pairs]
    cases.append(("earth mover", written := earth_mover(), "qpth", written, qpth))
    report.header("Workload", "As written", "Beside", "Its time", "Ratio", "Objectives differ by")
    for name, written, label, other, layer in cases:
        (own, x), (theirs, y) = (
            timed(written, ours, 7),
            timed(other, layer, 2 if layer is qpth else 7),
        )
        gap = (written.objective(x) - written.objective(y)).abs().max()
        times = f"{1e3 * own:.0f} ms", label, f"{1e3 * theirs:.0f} ms"
        report.row(name, *times, f"{theirs / own:.2f}x", f"{gap:.0e}")


if __name__ == "__main__":
    main()
