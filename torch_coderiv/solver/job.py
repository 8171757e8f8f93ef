"""The solve of a flat batch on the torch path, in parts that fit in memory."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..auto.stages import COLD, WARM, WARMED_UP, made_convex, solve_auto
from ..batch import Shape, take
from ..linalg import FactorCache
from ..linalg.saddle import factor_bytes
from ..losses import QuadraticForm
from ..methods import Options
from ..methods.composite import SemismoothNewton
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import WeightedStack
from ..penalties import Penalty
from ..problem import Problem
from ..refine import certify
from ..solution import Status
from ..termination.convexity import is_cheap_to_check
from ..tolerances import Tolerances, precision
from .dual import start_from_dual
from .finish import finish
from .lifted import lifted_start, solve_lifted, with_convex_loss
from .path import Path, levels
from .setup import set_up
from .working_set import solve_by_working_sets, working_set_bytes


@dataclass(frozen=True)
class Job:
    """How to solve: to which `result` dtype, whether by working sets, and along which path."""

    options: Options
    tolerances: Tolerances
    result: torch.dtype
    by_working_sets: bool = False
    path: tuple[Shape, Path] | None = None

    def solve(
        self,
        f: QuadraticForm,
        g: Penalty,
        x0: Tensor | None,
        start: Tensor | None,
        steps: Tensor | None = None,
        show: Callable[[float, Results], None] | None = None,
        cache: FactorCache | None = None,
    ) -> Results:
        """Solve from `start`, which is the user's `x0` after so many `steps`."""
        given, results = set_up(f, g, x0, self.tolerances)
        tolerances = self.tolerances if f.fit else self.tolerances.for_quadratic
        tolerances = self.tolerances.for_rows if given.kkt else tolerances
        loop = Loop(results, tolerances, self.options.step_limit)
        loop.callback = show and functools.partial(show, tolerances.tol)
        results.iterations = results.iterations if steps is None else steps
        if f.fit is not None:
            results.require_certificates()
        if start is not None:
            sensible = self.options.method is None
            results.latest = _sensible_start(given, start, results.latest) if sensible else start
        given = given if self.by_working_sets or given.kkt else given.calibrated()
        problem = checked_for_convexity(given, results, tolerances)
        loop.cache = cache if problem.f.hessian is given.f.hessian else None
        length = chunk_length(problem, working_set_bytes(problem) if self.by_working_sets else 0)
        count, whole = len(problem.rows), [(problem.rows, False)]
        for level, interpolated in levels(problem, results, *self.path) if self.path else whole:
            for rows in level.split(length):
                if part := loop.pending(take(problem, None if len(rows) == count else rows)):
                    self._solve(part, loop, warm=interpolated or x0 is not None)
        results.step = given.scaling.step
        if not given.polyhedral:
            results.u, results.step = results.x, results.step.expand_as(results.x)
        for rows in problem.rows.split(length):
            finish(take(given, None if len(rows) == count else rows), loop, self.result)
        return results

    def _solve(self, problem: Problem, loop: Loop, warm: bool) -> None:
        if (method := self.options.method) is not None:
            x, steps = loop.latest(problem), self.options.step_limit
            state = SemismoothNewton.as_printed(problem, loop.tolerances.tol, x, method)
            loop.run(state, steps, patience=steps)
            certify(problem, loop, persist=False)
        elif problem.kkt:
            solve_lifted(problem, loop, warm)
        elif self.by_working_sets:
            solve_by_working_sets(problem, loop, warm)
        else:
            stages = WARM if warm else WARMED_UP if start_from_dual(problem, loop) else COLD
            certify(solve_auto(problem, loop, stages), loop)


def checked_for_convexity(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Check the whole of `Q` if that is cheap. Else have the steps vouch for the free block."""
    if problem.kkt:
        return with_convex_loss(problem, results, tolerances)
    if (f := problem.f).convex:
        return problem
    results.fail(problem.rows, ~(problem.scaling.lipschitz < torch.inf), Status.NOT_FINITE)
    if is_cheap_to_check(f):
        problem = made_convex(problem, results)
    elif f.hessian.matrix.dense:
        results.definite = torch.zeros_like(results.x, dtype=torch.bool)
    return problem


def chunk_length(problem: Problem, extra_bytes: int = 0) -> int:
    """How many of the problems are solved together."""
    if isinstance(design := problem.f.hessian.design, WeightedStack) and design.apart:
        return 1
    vectors = memory.VECTORS_PER_PROBLEM * problem.f.q.shape[1] * problem.f.q.element_size()
    extra_bytes += factor_bytes(problem.kkt, problem.f.q) if problem.kkt else 0
    return memory.chunk_length(vectors + extra_bytes, memory.BUDGET_BYTES)


def _sensible_start(problem: Problem, x0: Tensor, origin: Tensor) -> Tensor:
    """Start cold wherever the user's start is far worse: its size would pass for accuracy."""
    if problem.kkt:  # There a start that is not on the right face is soon dropped.
        return lifted_start(problem, x0)
    feasible = problem.g.prox(x0, problem.scaling.step * precision(x0.dtype).eps)
    given, cold = (problem.f.value(x) + problem.g.value(x)[:, None] for x in (feasible, origin))
    scale = cold.abs() + problem.scaling.q_size.square().sum(1, keepdim=True)
    return torch.where((given <= cold + 1e3 * scale) & (scale > 0), x0, origin)
