"""The solve of a batch, and that of the barrier problem at which `smoothing` differentiates."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import memory
from ..auto.compiled import Attempt
from ..auto.interior_point import centre
from ..batch import Shape, flatten, take
from ..linalg import FactorCache
from ..losses import Loss
from ..methods import Options
from ..methods.loop import Loop
from ..methods.results import Results
from ..penalties import CappedSimplex, Penalty, Polyhedral, Simplex
from ..penalties.held import barrier_derivatives
from ..solution import Status, has_answer
from ..tolerances import Tolerances
from .compiled import attempt, merged, suits_kernel, unsolved_part
from .job import Job, checked_for_convexity, chunk_length
from .path import Path
from .reporting import report_failures, show_progress
from .setup import flat_penalty, set_up
from .working_set import suits_working_sets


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
    count, n, result = math.prod(batch), loss.size, loss.vector.dtype
    what = f"A batch of {count:,} problems with {n:,} variables each"
    memory.require(48 * count * n, loss.vector.device, what, "Solve it in parts.")
    given, work, loss = loss, loss.working_dtype, loss.unweighted()
    g = _without_idle_caps(g)
    tolerances = Tolerances.of(options.tol, work, result)
    x0 = None if x0 is None else flatten(x0, batch).to(work).expand(count, n)
    wide = options.method is None and suits_working_sets(loss, g, count)
    flat, f, found = flat_penalty(g, batch, work), None, None
    if not (wide or path) and result.itemsize >= 4 and suits_kernel(loss, g, options):
        f, found = attempt(loss, flat, x0, batch, result, tolerances, options.step_limit)
    if found and found.residual.max() < math.inf:
        return _certified_outcome(found, batch, result)
    f = f or loss.quadratic_form(batch, work, formed=not wide)
    job = Job(options, tolerances, result, wide, path and (batch, path))
    if found:
        part, rows = unsolved_part(f, found)
        start, steps = (torch.from_numpy(v)[rows] for v in (found.x, found.steps))
        rest = job.solve(part, take(flat, rows), take(x0, rows), start, steps[:, None])
        results = merged(found, rows, rest)
    else:
        show = options.callback and functools.partial(show_progress, given, g, batch, options)
        results = job.solve(f, flat, x0, x0, show=show, cache=cache)
    outcome, failed = _outcome(results, batch, result)
    if failed:
        strict = tolerances if tolerances.chosen else tolerances.strict
        shown = tolerances.for_quadratic if f.fit is None else strict
        report_failures(given, g, outcome.x, *outcome[2:5], options, shown, x0=x0)
    return outcome


def solve_barrier_problem(
    loss: Loss, g: Penalty, x: Tensor, batch: Shape, options: Options
) -> Outcome:
    """Solve the barrier problem of weight `smoothing`, from the solution `x` of the exact one."""
    work = loss.working_dtype
    tolerances, x = Tolerances.of(None, work, work), flatten(x, batch).to(work)
    f = loss.unweighted().quadratic_form(batch, work, formed=True)
    problem, results = set_up(f, flat_penalty(g, batch, work), x, tolerances, pin=False)
    loop, results.latest = Loop(results, tolerances, Options().step_limit), x.expand_as(results.x)
    problem = checked_for_convexity(
        problem if problem.kkt else problem.calibrated(), results, tolerances
    )
    for rows in problem.rows.split(chunk_length(problem)):
        centre(take(problem, rows), loop, options.smoothing)
    loop.conclude(problem.rows)
    assert isinstance(problem.g, Polyhedral)
    walls = barrier_derivatives(problem.g, results.x, options.smoothing)[0]
    stiffness = problem.scaling.x_weight.square() + walls
    own = (stiffness > 0) & (not problem.kkt)  # A lifted problem keeps its balanced units.
    results.step = torch.where(own, stiffness, problem.scaling.metric).reciprocal_()
    outcome, failed = _outcome(results, batch, work)
    # Problems without an answer were reported by the exact solve. The others are never silent.
    raises, status = options.on_failure == "raise", outcome.status
    if failed and (raises or (has_answer(status) & (status != Status.CONVERGED)).any()):
        prefix = "The barrier problem of smoothing was not solved.\n"
        loud = Options(on_failure="raise" if raises else "warn")
        report_failures(loss, g, outcome.x, *outcome[2:5], loud, tolerances, prefix)
    return outcome


def empty_outcome(loss: Loss, g: Penalty, batch: Shape, dtype: torch.dtype) -> Outcome:
    """The outcome of a batch with nothing to solve, and the shapes and dtypes of any other."""
    like, n = loss.vector.new_zeros((), dtype=dtype), loss.size
    status, iterations = (like.new_zeros(batch, dtype=torch.int64) for _ in range(2))
    step = like.new_ones(*batch, n, dtype=loss.working_dtype)
    u = step.new_zeros(*batch, 0 if isinstance(g, Polyhedral) else n)
    return Outcome(like.new_zeros(*batch, n), step, status, iterations, like.new_zeros(batch), u)


def _without_idle_caps(g: Penalty) -> Penalty:
    """Every simplex of a `Quadratic` arrives with caps, for any masked entries of `q`."""
    return Simplex(g.total) if type(g) is CappedSimplex and g.upper.isposinf().all() else g


def _certified_outcome(found: Attempt, batch: Shape, dtype: torch.dtype) -> Outcome:
    """The kernel's answers in the user's shapes."""
    kind, shape = np.float32 if dtype == torch.float32 else np.float64, (*batch, -1)
    x, residual = found.x.astype(kind, copy=False), found.residual.astype(kind, copy=False)
    columns = np.zeros(batch, np.int64), found.steps.reshape(batch), residual.reshape(batch)
    step = found.step.reshape(shape if len(found.step) == len(x) else -1)
    outcome = Outcome(
        *map(torch.from_numpy, (x.reshape(shape), step, *columns, np.empty((*batch, 0))))
    )
    return outcome if step.ndim == len(shape) else outcome._replace(step=outcome.step.expand(shape))


def _outcome(results: Results, batch: Shape, dtype: torch.dtype) -> tuple[Outcome, bool]:
    """The results in the user's shapes, and whether any is a failure."""
    x, step, status, residual = results.x, results.step, results.status, results.residual
    assert step is not None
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
