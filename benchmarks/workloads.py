"""The workloads of the speed benchmark. To profile one:

from benchmarks import solvers, workloads
problem = workloads.WORKLOADS["box 128x50"].build()
solvers.solve(problem)
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from . import constrained, logistic, peers_constrained, peers_lasso, peers_qp, public
from . import generators as make
from .problems import Problem
from .solvers import Solver


@dataclass(frozen=True)
class Workload:
    """A problem, its peers, and the target for the fastest accurate peer's time over ours."""

    generate: Callable[..., Problem]
    peers: tuple[Solver, ...]
    target: float
    file: str | None = None

    def has_data(self, data: Path | None) -> bool:
        return self.file is None or (data is not None and (data / self.file).is_file())

    def build(self, data: Path | str | None = None, seed: int = 0) -> Problem:
        """The inputs, in float64 on the CPU."""
        torch.manual_seed(seed)
        if self.file is None:
            return self.generate()
        if data is None:
            raise ValueError(f"data must be a folder that holds {self.file}, got None")
        return self.generate(Path(data) / self.file)


def _box(batch: int, n: int, target: float, shared: bool = False) -> Workload:
    return Workload(partial(make.box_layer, batch, n, shared), peers_qp.LAYERS, target)


def _forward_box(batch: int, n: int) -> Problem:
    return replace(make.box_layer(batch, n), backward=False)


def _forward(batch: int, n: int, target: float) -> Workload:
    return Workload(partial(_forward_box, batch, n), (peers_qp.DAQP,), target)


def _codes(target: float, cosine: bool, backward: bool) -> Workload:
    peer = peers_lasso.UNROLLED_FISTA if backward else peers_lasso.SPAMS
    return Workload(partial(make.photograph_codes, cosine, backward), (peer,), target)


def _grid(name: str) -> Workload:
    return Workload(make.cutest_qp, peers_qp.SPARSE, 2.5, f"boxqp_{name}.npz")


def _layer(generate: Callable[[], constrained.QP], target: float) -> Workload:
    return Workload(generate, peers_constrained.LAYERS, target)


def _small(*sizes: int, target: float) -> Workload:
    return Workload(partial(constrained.small, *sizes), (peers_constrained.DAQP,), target)


def _public(name: str, target: float) -> Workload:
    return Workload(public.load, (public.PIQP,), target, f"large/qp_{name}.npz")


_REGRESSORS = peers_lasso.REGRESSORS

WORKLOADS = {
    "box 4096x10": _box(4096, 10, target=15),
    "box 128x50": _box(128, 50, target=25),
    "box 128x200 shared": _box(128, 200, target=80, shared=True),
    "box 16x500": _box(16, 500, target=30),
    "box 1x50": _box(1, 50, target=3),
    "forward 1x50": _forward(1, 50, target=0.5),
    "forward 4096x10": _forward(4096, 10, target=4),
    "forward 128x50": _forward(128, 50, target=5),
    "codes gaussian forward": _codes(3, cosine=False, backward=False),
    "codes cosine forward": _codes(2, cosine=True, backward=False),
    "codes gaussian training": _codes(20, cosine=False, backward=True),
    "codes cosine training": _codes(20, cosine=True, backward=True),
    "lasso test1": Workload(partial(make.paper_lasso, 400, 800), _REGRESSORS, 3),
    "lasso test7": Workload(partial(make.paper_lasso, 800, 400), _REGRESSORS, 1.2),
    "lasso leukemia": Workload(make.standardized_lasso, _REGRESSORS, 1.5, "lasso_leukemia.npz"),
    "lasso mpg7": Workload(make.polynomial_lasso, _REGRESSORS, 3, "lasso_mpg.npz"),
    "lasso housing7": Workload(make.polynomial_lasso, _REGRESSORS, 6, "lasso_housing.npz"),
    "sparse TORSIONA": _grid("TORSIONA"),
    "sparse JNLBRNG1": _grid("JNLBRNG1"),
    "sparse JNLBRNG2": _grid("JNLBRNG2"),
    "qp few-shot SVM": _layer(constrained.few_shot_svm, 2),
    "qp transport": _layer(constrained.transport, 2),
    "qp sudoku": _layer(constrained.sudoku, 5),
    "qp battery": _layer(constrained.battery, 5),
    "qp safety filter": _layer(constrained.safety_filter, 3),
    "qp dense random": _layer(constrained.dense_random, 20),
    "small 256x4": _small(256, 4, 6, 0, 4, target=2.5),
    "small 128x20": _small(128, 20, 30, 5, 20, target=1.5),
    "small 128x50": _small(128, 50, 50, 10, 50, target=1.5),
    "small 128x20 LP": _small(128, 20, 30, 5, 0, target=1.2),
    "small 128x20 rank 10": _small(128, 20, 30, 5, 10, target=1.2),
    "small 1x50": _small(1, 50, 50, 10, 50, target=0.4),
    "small polytope": Workload(
        partial(constrained.polytope, 16, 10, 3000), (peers_constrained.DAQP,), 0.5
    ),
    "logistic tall": Workload(partial(logistic.dense, 10000, 200), logistic.PEERS, 0.5),
    "logistic wide": Workload(partial(logistic.dense, 200, 10000), logistic.PEERS, 0.5),
    "logistic sparse": Workload(partial(logistic.sparse, 5000, 20000), logistic.PEERS, 0.5),
    "logistic 256 small": Workload(partial(logistic.dense, 100, 20, 256), logistic.PEERS, 5),
    **{
        f"public {name}": _public(name, 0.2)
        for name in ("QGFRDXPN", "QSIERRA", "UBH1", "KSIP", "FINNIS", "GANGES", "SHIP08S")
    },
    "public LISWET1": _public("LISWET1", 0.3),
}
