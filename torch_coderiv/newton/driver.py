"""Takes a checked batch through set-up, the chosen method and the last checks."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, flatten, take
from ..penalties import Penalty, Polyhedral
from ..penalties.held import barrier_derivatives
from ..smooth import Smooth, complete_solution
from ..solution import Solution, Status, describe_failures, has_answer, report
from .auto import Start, solve_auto
from .barrier import Barrier
from .diagnosis import convexified
from .envelope import Problem, calibrated
from .finish import finish
from .loop import Ledger, run
from .options import Accuracy, Options
from .paper import PaperNewton
from .path import levels
from .setup import set_up
from .working_set import solve_by_working_sets, suits_working_sets, working_set_bytes

# Hessians with at most this many entries in all are factorised whole, to prove them convex.
_CHEAP_TO_CHECK = 2**16


class Outcome(NamedTuple):
    """`x` is zero for a problem with no answer. `step` is the prox's, for the derivative."""

    x: Tensor
    step: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor


def solve_batch(
    smooth: Smooth, penalty: Penalty, x0: Tensor | None, batch: Shape, options: Options
) -> Outcome:
    """Solve every problem, and raise or warn about failures as the options say."""
    count, n = math.prod(batch), smooth.matrix.shape[1]
    result, work = smooth.vector.dtype, smooth.working_dtype()
    like = smooth.vector.new_zeros((), dtype=work)
    if options.centred:
        result = work
    if count * n == 0:
        return empty_outcome(smooth, batch, options)
    what = f"A batch of {count:,} problems with {n:,} variables each"
    memory.require(6 * count * n * work.itemsize, like.device, what, "Solve it in parts.")
    accuracy = Accuracy.of(options.tol, work, result, smooth.data_eps())
    x0 = None if x0 is None else flatten(x0, batch).to(work).expand(count, n)
    problem, origin, status = set_up(
        smooth, penalty, x0, batch, like, accuracy, pin=not options.centred
    )
    ledger = Ledger(origin if x0 is None else x0, accuracy, options.step_limit)
    if status is not None:
        ledger.status = status
    if x0 is not None and options.method is None:
        ledger.latest = _sensible_start(problem, x0, origin)
    if options.callback is not None:
        ledger.observer = functools.partial(_show, smooth, penalty, batch, options)
    problem = _solve(smooth, problem, ledger, batch, options, warm=x0 is not None)
    status, failed = ledger.verdict()
    x, step, residual = ledger.x, _derivative_step(problem, ledger.x, options), ledger.residual
    if failed:
        sound = has_answer(status)
        x, step = x.masked_fill(~sound, 0), torch.where(sound, step, 1)
        residual = residual.masked_fill(~sound, torch.nan)
    outcome = Outcome(
        x.to(result).view(*batch, n),
        step.expand(count, n).contiguous().view(*batch, n),
        *(v.view(batch) for v in (status, ledger.iterations, residual.to(result))),
    )
    # Problems without an answer were reported by the solve that the barrier problem follows.
    if failed and options.centred and options.on_failure != "raise":
        failed = bool((has_answer(status) & (status > 0)).any())
    if failed and options.on_failure != "ignore":
        solution = _solution(smooth, penalty, outcome.x, *outcome[2:])
        message = describe_failures(solution, accuracy.accept)
        prefix = "The barrier problem of smoothing was not solved.\n" if options.centred else ""
        report(prefix + message, options.on_failure, solution)
    return outcome


def empty_outcome(smooth: Smooth, batch: Shape, options: Options) -> Outcome:
    """The outcome of a batch with nothing to solve, and the shapes and dtypes of any other."""
    n, work = smooth.matrix.shape[1], smooth.working_dtype()
    like = smooth.vector.new_zeros((), dtype=work if options.centred else None)
    counts = (like.new_zeros(batch, dtype=torch.int64) for _ in range(2))
    x, step = like.new_zeros(*batch, n), like.new_ones(*batch, n, dtype=work)
    return Outcome(x, step, *counts, like.new_zeros(batch))  # type: ignore[call-arg]


def _solve(
    smooth: Smooth,
    problem: Problem,
    ledger: Ledger,
    batch: Shape,
    options: Options,
    *,
    warm: bool,
) -> Problem:
    """Fill in the ledger, and return the problem with the step that was used."""
    n = problem.q.shape[1]
    wide = options.method is None and not options.centred and suits_working_sets(problem)
    problem = problem if wide else calibrated(problem).replace(memo=options.memo)
    given = problem.replace(coarse=None)
    if problem.unproven:
        ledger.fail(problem.rows, ~problem.lipschitz.isfinite(), Status.NOT_FINITE)
        if (1 if problem.hessian.shared else len(problem.q)) * n * n <= _CHEAP_TO_CHECK:
            problem = convexified(problem, ledger)
        elif problem.hessian.dense:
            ledger.proven = torch.zeros_like(ledger.x, dtype=torch.bool)
    each = memory.VECTORS_PER_PROBLEM * n * problem.q.element_size()
    length = memory.chunk_length(each + wide * working_set_bytes(problem), memory.BUDGET_BYTES)
    for rows, started in _groups(problem, ledger, batch, options, length):
        part = ledger.pending(take(problem, rows))
        if part is None:
            continue
        x = ledger.start(part.rows)
        if options.centred:
            run(Barrier.start(part, x, options.smoothing), ledger, options.step_limit, patience=30)
            continue
        if options.method is not None:
            run(PaperNewton.start(part, x, options.method), ledger, *2 * [options.step_limit])
        elif wide:
            solve_by_working_sets(part, ledger, warm or started)
        else:
            solve_auto(part, ledger, Start.NEAR if warm or started else Start.COLD)
    if not options.centred:
        for rows in _chunks(problem.rows, length):
            finish(take(given, rows), ledger, smooth.vector.dtype)
    return given


def _chunks(rows: Tensor, length: int) -> tuple[Tensor | None, ...]:
    return (None,) if len(rows) <= length else rows.split(length)


def _groups(
    problem: Problem, ledger: Ledger, batch: Shape, options: Options, length: int
) -> Iterator[tuple[Tensor | None, bool]]:
    """The rows to solve together, and whether they start from their neighbours on a path."""
    if options.path_axis is None:
        yield from ((rows, False) for rows in _chunks(problem.rows, length))
        return
    for level, started in levels(problem, ledger, batch, options.path_axis, options.progress):
        yield from ((rows, started) for rows in level.split(length))


def _sensible_start(problem: Problem, x0: Tensor, origin: Tensor) -> Tensor:
    """Start cold wherever the user's start is far worse: its size would pass for accuracy."""
    feasible = problem.penalty.prox(x0, problem.step * problem.accuracy.eps)
    given, cold = (problem.objective(x) for x in (feasible, origin))
    scale = cold.abs() + problem.size.square().sum(1, keepdim=True)
    return torch.where((given <= cold + 1e3 * scale) & (scale > 0), x0, origin)


def _derivative_step(problem: Problem, x: Tensor, options: Options) -> Tensor:
    if not options.centred:
        return problem.step
    assert isinstance(problem.penalty, Polyhedral)
    stiffness = (
        problem.weight.square() + barrier_derivatives(problem.penalty, x, options.smoothing)[0]
    )
    return torch.where(stiffness > 0, stiffness, problem.metric).reciprocal_()


def _solution(
    smooth: Smooth, penalty: Penalty, x: Tensor, status: Tensor, *rest: Tensor
) -> Solution:
    smooth = smooth.replace(sound=has_answer(status).unsqueeze(-1))
    return complete_solution(smooth, penalty, x, status, *rest)


def _show(smooth: Smooth, penalty: Penalty, batch: Shape, options: Options, ledger: Ledger) -> None:
    assert options.callback is not None
    dtype = smooth.vector.dtype
    x, status, steps, residual = ledger.snapshot()
    columns = (v.view(batch) for v in (status, steps, residual.to(dtype)))
    options.callback(_solution(smooth, penalty, x.to(dtype).view(*batch, -1), *columns))
