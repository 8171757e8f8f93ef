"""What a solve is asked for, beside its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from .. import memory
from ..algorithms.dual import dual_bytes
from ..batch import Shape
from ..linalg.saddle import factor_bytes
from ..methods import Options
from ..methods.results import Results
from ..operators import WeightedStack
from ..problems import Constrained, Point, Problem, Statement
from ..tolerances import Tolerances
from .path import Path


@dataclass(frozen=True)
class Job:
    """The user's `options`, and the dtype to which the `result` will be rounded.

    Attributes:
        path: The shape of the batch and its path, if it holds one.
        show: Is called with the results after each step.
    """

    options: Options
    result: torch.dtype
    path: tuple[Shape, Path] | None = None
    show: Callable[[Results], None] | None = None

    def seen_through(self, postsolve: Callable[[Point], Point]) -> "Job":
        """The job for a presolved problem, whose points the callback must see restored."""
        if (show := self.show) is None:
            return self
        return replace(
            self, show=lambda found: show(replace(found, latest=postsolve(found.latest)))
        )

    def tolerances(self, given: Statement) -> Tolerances:
        """Those for this kind of problem."""
        tolerances = Tolerances.of(self.options.tol, given.f.q.dtype, self.result)
        if given.C is not None:
            return tolerances.for_constraints
        return tolerances.for_quadratic if given.f.fit is None else tolerances


def chunk_length(problem: Problem, more_bytes: int = 0) -> int:
    """How many of the problems are solved together."""
    hessian, q = problem.f.hessian, problem.f.q
    if isinstance(hessian.design, WeightedStack) and hessian.design.apart:
        return 1
    entries = q.shape[1]
    if isinstance(problem, Constrained):
        entries += 2 * problem.C.shape[0]
        more_bytes += max(factor_bytes(hessian, problem.C, q), dual_bytes(problem))
    nbytes = memory.VECTORS_PER_PROBLEM * entries * q.itemsize + more_bytes
    return memory.chunk_length(nbytes, memory.BUDGET_BYTES)
