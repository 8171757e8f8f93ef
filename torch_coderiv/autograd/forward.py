"""The forward pass: from tensors in the user's shapes to a flat `Statement`, and back."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, cast, flatten
from ..losses import Loss
from ..methods import Options
from ..methods.results import Results
from ..penalties import Penalty, Polyhedral
from ..problems import Point
from ..solution import Status, as_solution, has_answer
from ..solver import Job, Path, solve, solve_barrier_problem
from ..tolerances import Tolerances
from .lagrangian import Lagrangian, packed, statement_of
from .nonlinear import solve_nonlinear
from .reporting import complete_solution, report_failures, with_valid

# The outputs and the least that the solver needs beside them, for each variable of each problem.
_BYTES_PER_VARIABLE = 48


class Outcome(NamedTuple):
    """`x` is zero for a problem with no answer. The derivative is taken at `x = prox(u, step)`.

    For `L1` and `Box`, whose face can be read from the solution, `u` is that before it was rounded,
    or empty if it was not. For their barrier problem it marks the bounds that were dropped.
    `untied` says that a force is known to hold each active coordinate.
    """

    x: Tensor
    step: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor
    u: Tensor
    untied: Tensor


def solve_batch(
    loss: Loss,
    g: Penalty,
    x0: Tensor | None,
    batch: Shape,
    options: Options,
    path: Path | None = None,
) -> Outcome:
    """Solve every problem, and raise or warn about failures as the options say."""
    count, result = math.prod(batch), loss.vector.dtype
    what = f"A batch of {count:,} problems with {loss.size:,} variables each"
    nbytes = _BYTES_PER_VARIABLE * count * loss.size
    memory.require(nbytes, loss.vector.device, what, "Solve it in parts.")
    job = Job(options, result, path and (batch, path))
    given = statement_of(loss, g, batch) if loss.quadratic else None
    tolerances = (
        job.tolerances(given) if given else Tolerances.of(options.tol, loss.working_dtype, result)
    )
    if options.callback:
        show = functools.partial(_show, loss, g, batch, options, tolerances.tol)
        job = Job(options, result, job.path, show)
    if x0 is not None:  # A failed problem's answer is no start, and no fault of this problem.
        x0 = x0.masked_fill(x0.isnan().any(-1, keepdim=True), 0)
    if given:
        results = solve(given, None if x0 is None else _point(loss, x0, batch).x, job)
    else:
        results = solve_nonlinear(loss, g, x0, batch, job)
    outcome, failed = _outcome(results, batch, result)
    if failed:
        certifies_fit = given and given.f.fit and given.C is None and not tolerances.chosen
        shown = tolerances.strict if certifies_fit else tolerances
        report_failures(loss, g, outcome.x, *outcome[2:5], options, shown, x0=x0)
    return outcome


def solve_smoothed(loss: Loss, g: Penalty, x0: Tensor, batch: Shape, options: Options) -> Outcome:
    """Solve the barrier problem of weight `smoothing`. `x0` holds the solution of the exact one,
    and in one more entry whether that failed."""
    x, reported = x0[..., : loss.size], x0[..., loss.size :].any(-1)
    work, weight = loss.working_dtype, options.smoothing
    if loss.quadratic:
        results = solve_barrier_problem(
            statement_of(loss, g, batch), _point(loss, x, batch), weight
        )
    else:
        results = solve_nonlinear(loss, g, x, batch, Job(Options(), work), weight)
    outcome, failed = _outcome(results, batch, work)
    # A problem whose exact solve failed has had its report. The others are never silent.
    if failed and ((outcome.status != Status.CONVERGED) & ~reported).any():
        prefix = "The barrier problem of smoothing was not solved.\n"
        loud = Options(on_failure="raise" if options.on_failure == "raise" else "warn")
        report_failures(
            loss, g, outcome.x, *outcome[2:5], loud, Tolerances.of(None, work, work), prefix
        )
    return outcome


def empty_outcome(loss: Loss, g: Penalty, batch: Shape, dtype: torch.dtype) -> Outcome:
    """The outcome of a batch with nothing to solve, and the shapes and dtypes of any other."""
    like, n = loss.vector.new_zeros((), dtype=dtype), loss.size
    status, iterations = (like.new_zeros(batch, dtype=torch.int64) for _ in range(2))
    step = like.new_ones(*batch, n, dtype=loss.working_dtype)
    u = step.new_zeros(*batch, 0 if isinstance(g, Polyhedral) and dtype == step.dtype else n)
    x, untied = like.new_zeros(*batch, n), like.new_zeros(batch, dtype=torch.bool)
    return Outcome(x, step, status, iterations, like.new_zeros(batch), u, untied)


def _point(loss: Loss, x: Tensor, batch: Shape) -> Point:
    flat = cast(flatten(x, batch), loss.working_dtype).expand(math.prod(batch), loss.size)
    return Point(*loss.split(flat)) if isinstance(loss, Lagrangian) else Point(flat)


def _outcome(results: Results, batch: Shape, dtype: torch.dtype) -> tuple[Outcome, bool]:
    """The results in the user's shapes, and whether any is a failure."""
    best, status, residual, step = results.best, results.status, results.residual, results.step
    x = packed(best)
    u = (
        None
        if results.u is None
        else packed(results.u if results.u.y is not None else results.u.replace(y=best.y))
    )
    step = step.x if step.z is None else packed(step.replace(y=step.z.reciprocal()))
    u = (x[:, :0].clone() if x.dtype == dtype else x) if u is None else u.clone()
    untied = (
        torch.zeros_like(status, dtype=torch.bool) if results.untied is None else results.untied
    )
    if failed := not results.converged and bool(status.any()):
        valid = has_answer(status)
        x, u, step = x.masked_fill(~valid, 0), u.masked_fill(~valid, 0), torch.where(valid, step, 1)
        residual = residual.masked_fill(~valid, torch.nan)
    x, step, u = (
        v.contiguous().view(*batch, v.shape[1]) for v in (cast(x, dtype), step.expand_as(x), u)
    )
    columns = (v.view(batch) for v in (status, results.iterations, cast(residual, dtype)))
    return Outcome(x, step, *columns, u, untied.view(batch)), failed  # type: ignore[call-arg]


def _show(
    loss: Loss, g: Penalty, batch: Shape, options: Options, tol: float, results: Results
) -> None:
    """Call the user's callback with the latest points."""
    assert options.callback is not None
    point, status, steps, residual = results.snapshot(tol)
    dtype, status = loss.vector.dtype, status.view(batch)
    columns = status, steps.view(batch), residual.to(dtype).view(batch)
    x = packed(point).to(dtype).reshape(*batch, -1)
    options.callback(as_solution(complete_solution(with_valid(loss, status), g, x, *columns)))
