"""What the benchmarks need to know about a solver, and this library in that form."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from torch import Tensor

from .constrained import QP
from .problems import BoxQP, Logistic, Problem

Call = Callable[[], Tensor | np.ndarray]

_FAST = os.environ.get("TORCH_CODERIV_FAST", "1")
PEER_ACCURACY = 1e-6
OUR_ACCURACY = 1e-7


@dataclass(frozen=True)
class Solver:
    """`prepare(problem, tol)` does the set-up that a user pays once and returns the timed call.

    `tolerances` are tried in order until the residual is within `accuracy`. A solver that is not
    `on_device` always gets its inputs on the CPU. An `inexact` one is a baseline at whatever it
    reaches. One that does less of the job is shown, but is no `rival`.
    """

    name: str
    module: str
    prepare: Callable[[Any, Any], Call]
    tolerances: tuple[float | None, ...] = (None,)
    on_device: bool = False
    inexact: bool = False
    rival: bool = True
    accuracy: float = PEER_ACCURACY

    @property
    def installed(self) -> bool:
        return find_spec(self.module) is not None


def decades(loosest: int, tightest: int) -> tuple[float, ...]:
    """The tolerances from 10^-loosest to 10^-tightest."""
    return tuple(10.0**-power for power in range(loosest, tightest + 1))


def solve(problem: Problem | QP, **options: Any) -> Tensor:
    """Solve with this library, with the backward pass if the problem asks for it."""
    import torch_coderiv as tc

    if isinstance(problem, QP):
        return problem.run(partial(tc.qp, **options))
    if isinstance(problem, Logistic):
        return tc.solve(tc.Logistic(problem.A, problem.b), tc.L1(problem.mu), **options).x
    if isinstance(problem, BoxQP):
        return problem.run(partial(tc.box_qp, lower=problem.lower, upper=problem.upper, **options))
    return problem.run(partial(tc.lasso, mu=problem.mu, **options))


def use_kernels() -> None:
    """Undo what timing the torch path in this process has set."""
    os.environ["TORCH_CODERIV_FAST"] = _FAST


def _with_defaults(problem: Problem, tol: None) -> Call:
    use_kernels()
    return partial(solve, problem)


def _without_the_extra(problem: Problem, tol: None) -> Call:
    os.environ["TORCH_CODERIV_FAST"] = "0"
    return partial(solve, problem)


OURS = Solver(
    "torch_coderiv", "torch_coderiv", _with_defaults, on_device=True, accuracy=OUR_ACCURACY
)
TORCH_PATH = replace(OURS, name="torch_coderiv without kernels", prepare=_without_the_extra)
