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

from . import constrained, peers_constrained, peers_lasso, peers_qp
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
    "rows few-shot SVM": Workload(constrained.few_shot_svm, peers_constrained.LAYERS, 2),
    "rows transport": Workload(constrained.transport, peers_constrained.LAYERS, 1),
    "rows sudoku": Workload(constrained.sudoku, peers_constrained.LAYERS, 5),
    "rows battery": Workload(constrained.battery, peers_constrained.LAYERS, 5),
    "rows safety filter": Workload(constrained.safety_filter, peers_constrained.LAYERS, 3),
    "rows dense random": Workload(constrained.dense_random, peers_constrained.LAYERS, 20),
}
