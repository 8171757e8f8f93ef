"""The solve of a batch, and that of the barrier problem at which `smoothing` differentiates."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..auto.interior_point import InteriorPoint
from ..auto.stages import COLD, WARM, WARMED_UP, made_convex, solve_auto
from ..batch import Shape, flatten, take
from ..linalg import FactorCache
from ..losses import Loss
from ..methods import Options
from ..methods.composite import SemismoothNewton
from ..methods.loop import Loop
from ..methods.results import Results
from ..penalties import Penalty, Polyhedral
from ..penalties.held import barrier_derivatives
from ..problem import Problem
from ..refine import certify
from ..solution import Status, has_answer
from ..tolerances import Tolerances, precision
from .dual import start_from_dual
from .finish import finish
from .path import Path, levels
from .reporting import report_failures, show_progress
from .setup import set_up
from .working_set import solve_by_working_sets, suits_working_sets, working_set_bytes

# Hessians with at most this many entries in all are factorised whole, to prove them convex.
_CHEAP_TO_CHECK = 2**16


class Outcome(NamedTuple):
    """`x` is zero for a problem with no answer. The derivative is taken at `x = prox(u, step)`.

    `u` is empty for `L1` and `Box`, whose face can be read from `x`.
    """

    x: Tensor
    step: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor
    u: Tensor


def solve_batch(
    loss: Loss,
    g: Penalty,
    x0: Tensor | None,
    batch: Shape,
    options: Options,
    path: Path | None = None,
    cache: FactorCache | None = None,
) -> Outcome:
    """Solve every problem, and raise or warn about failures as the options say."""
    count, n, result = math.prod(batch), loss.matrix.shape[1], loss.vector.dtype
    what = f"A batch of {count:,} problems with {n:,} variables each"
    memory.require(48 * count * n, loss.vector.device, what, "Solve it in parts.")
    tolerances = Tolerances.of(options.tol, loss.working_dtype, result)
    x0 = None if x0 is None else flatten(x0, batch).to(loss.working_dtype).expand(count, n)
    wide = options.method is None and suits_working_sets(loss, g, count)
    given, results = set_up(loss, g, x0, batch, tolerances, formed=not wide)
    if given.f.fit is None:
        tolerances = tolerances.for_quadratic
    else:
        results.require_certificates()
    loop = Loop(results, tolerances, options.step_limit)
    if options.callback is not None:
        loop.callback = functools.partial(show_progress, loss, g, batch, options, tolerances.tol)
    if x0 is not None:
        results.latest = x0 if options.method else _sensible_start(given, x0, results.latest)
    given = given if wide else given.calibrated()
    problem = _checked_for_convexity(given, results)
    loop.cache = cache if problem.f.hessian is given.f.hessian else None
    length = _chunk_length(problem, working_set_bytes(problem) if wide else 0)
    groups = [(problem.rows, False)] if path is None else levels(problem, results, batch, path)
    for level, interpolated in groups:
        for rows in level.split(length):
            part = loop.pending(take(problem, None if len(rows) == count else rows))
            if part is not None:
                _solve(part, loop, options, wide, warm=interpolated or x0 is not None)
    if not given.polyhedral:
        results.u, results.step = results.x, given.scaling.step.expand(count, n)
    for rows in problem.rows.split(length):
        finish(take(given, None if len(rows) == count else rows), loop, result)
    step = given.scaling.step if results.step is None else results.step
    outcome, failed = _outcome(results, step, batch, result)
    if failed:
        shown = tolerances if given.f.fit is None or tolerances.chosen else tolerances.strict
        report_failures(loss, g, outcome.x, *outcome[2:5], options, shown)
    return outcome


def solve_barrier_problem(
    loss: Loss, g: Penalty, x: Tensor, batch: Shape, options: Options
) -> Outcome:
    """Solve the barrier problem of weight `smoothing`, from the solution `x` of the exact one."""
    work = loss.working_dtype
    tolerances, x = Tolerances.of(None, work, work), flatten(x, batch).to(work)
    problem, results = set_up(loss, g, x, batch, tolerances, pin=False)
    loop, results.latest = Loop(results, tolerances, Options().step_limit), x.expand_as(results.x)
    problem = _checked_for_convexity(problem.calibrated(), results)
    for rows in problem.rows.split(_chunk_length(problem)):
        if (part := loop.pending(take(problem, rows))) is not None:
            state = InteriorPoint.start(part, tolerances.tol, loop.latest(part), options.smoothing)
            loop.run(state, loop.max_iter, patience=30)
    loop.conclude(problem.rows)
    assert isinstance(problem.g, Polyhedral)
    walls = barrier_derivatives(problem.g, results.x, options.smoothing)[0]
    stiffness = problem.scaling.x_weight.square() + walls
    step = torch.where(stiffness > 0, stiffness, problem.scaling.metric).reciprocal_()
    outcome, failed = _outcome(results, step, batch, work)
    # Problems without an answer were reported by the exact solve. The others are never silent.
    raises, status = options.on_failure == "raise", outcome.status
    if failed and (raises or (has_answer(status) & (status != Status.CONVERGED)).any()):
        prefix = "The barrier problem of smoothing was not solved.\n"
        loud = Options(on_failure="raise" if raises else "warn")
        report_failures(loss, g, outcome.x, *outcome[2:5], loud, tolerances, prefix)
    return outcome


def empty_outcome(loss: Loss, g: Penalty, batch: Shape, dtype: torch.dtype) -> Outcome:
    """The outcome of a batch with nothing to solve, and the shapes and dtypes of any other."""
    like, n = loss.vector.new_zeros((), dtype=dtype), loss.matrix.shape[1]
    status, iterations = (like.new_zeros(batch, dtype=torch.int64) for _ in range(2))
    step = like.new_ones(*batch, n, dtype=loss.working_dtype)
    u = step.new_zeros(*batch, 0 if isinstance(g, Polyhedral) else n)
    return Outcome(like.new_zeros(*batch, n), step, status, iterations, like.new_zeros(batch), u)


def _solve(problem: Problem, loop: Loop, options: Options, wide: bool, warm: bool) -> None:
    if options.method is not None:
        x, tol = loop.latest(problem), loop.tolerances.tol
        state = SemismoothNewton.as_printed(problem, tol, x, options.method)
        loop.run(state, options.step_limit, patience=options.step_limit)
        certify(problem, loop, persist=False)
    elif wide:
        solve_by_working_sets(problem, loop, warm)
    else:
        stages = WARM if warm else WARMED_UP if start_from_dual(problem, loop) else COLD
        certify(solve_auto(problem, loop, stages), loop)


def _checked_for_convexity(problem: Problem, results: Results) -> Problem:
    """Check the whole of `Q` if that is cheap. Else have the steps vouch for the free block."""
    f, (count, n) = problem.f, problem.f.q.shape
    if f.convex:
        return problem
    results.fail(problem.rows, ~problem.scaling.lipschitz.isfinite(), Status.NOT_FINITE)
    if (1 if f.hessian.shared else count) * n * n <= _CHEAP_TO_CHECK:
        problem = made_convex(problem, results)
    elif f.hessian.matrix.dense:
        results.definite = torch.zeros_like(results.x, dtype=torch.bool)
    return problem


def _chunk_length(problem: Problem, extra_bytes: int = 0) -> int:
    vectors = memory.VECTORS_PER_PROBLEM * problem.f.q.shape[1] * problem.f.q.element_size()
    return memory.chunk_length(vectors + extra_bytes, memory.BUDGET_BYTES)


def _sensible_start(problem: Problem, x0: Tensor, origin: Tensor) -> Tensor:
    """Start cold wherever the user's start is far worse: its size would pass for accuracy."""
    feasible = problem.g.prox(x0, problem.scaling.step * precision(x0.dtype).eps)
    given, cold = (problem.f.value(x) + problem.g.value(x)[:, None] for x in (feasible, origin))
    scale = cold.abs() + problem.scaling.q_size.square().sum(1, keepdim=True)
    return torch.where((given <= cold + 1e3 * scale) & (scale > 0), x0, origin)


def _outcome(
    results: Results, step: Tensor, batch: Shape, dtype: torch.dtype
) -> tuple[Outcome, bool]:
    """The results in the user's shapes, and whether any is a failure."""
    x, status, residual = results.x, results.status, results.residual
    u = x[:, :0] if results.u is None else results.u
    if failed := bool(status.any()):
        valid = has_answer(status)
        x, u, step = x.masked_fill(~valid, 0), u.masked_fill(~valid, 0), torch.where(valid, step, 1)
        residual = residual.masked_fill(~valid, torch.nan)
    x, step, u = (
        v.contiguous().view(*batch, v.shape[1]) for v in (x.to(dtype), step.expand_as(x), u.clone())
    )
    columns = (v.view(batch) for v in (status, results.iterations, residual.to(dtype)))
    return Outcome(x, step, *columns, u), failed  # type: ignore[call-arg]
