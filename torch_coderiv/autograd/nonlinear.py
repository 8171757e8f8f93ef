"""A loss that is not quadratic, as `solver/proximal_newton.py` takes it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..batch import Shape, cast
from ..losses import Loss, NonlinearLoss, SmoothLoss
from ..methods import Options
from ..methods.results import Results
from ..penalties.base import cast_parameters
from ..problems import Statement
from ..solver import Job, solve, solve_barrier_problem
from ..solver.proximal_newton import MOST_STEPS, Stopping, proximal_newton
from ..solver.working_set import suits_working_sets
from ..tolerances import Tolerances
from .few_columns import solve_on_few_columns, suits_few_columns
from .lagrangian import Lagrangian, statement_of

# The residual that counts where rounding stops progress.
_ACCEPTABLE = 1e-10


@dataclass(frozen=True)
class _Flat:
    """`f` is the `loss` without any terms, in the working dtype."""

    loss: Loss
    f: NonlinearLoss
    g: Any
    batch: Shape

    @property
    def eps(self) -> float:
        return self.f.eps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.f.evaluate(x.view(*self.batch, -1))
        return value.reshape(-1, 1), gradient.reshape(x.shape)

    def model(self, x: Tensor) -> Statement:
        model = self.f.model(x.view(*self.batch, -1), for_step=True)
        model = self.loss.with_f(model) if isinstance(self.loss, Lagrangian) else model
        given = statement_of(model, self.g, self.batch)
        return given if suits_working_sets(given) else given.replace(f=given.f.formed())

    def predictions(self, x: Tensor) -> Tensor | None:
        found = self.f.predictions(x.view(*self.batch, -1))
        return None if found is None else found.reshape(len(x), -1)


def solve_nonlinear(
    loss: Loss, g: Any, x0: Tensor | None, batch: Shape, job: Job, smoothing: float = 0.0
) -> Results:
    """With `smoothing`, the barrier problem of that weight, from the exact solution `x0`."""
    work, options = loss.working_dtype, job.options
    f: Any = (loss.f if isinstance(loss, Lagrangian) else loss).cast(work)
    x = x0 if x0 is None else cast(x0[..., : f.size], work)
    x = (x if smoothing and x is not None else f.start(x)).expand(*batch, f.size)

    def solve_model(model: Statement, start: Tensor, tol: float | None) -> Results:
        exact = solve(model, start, Job(Options(options.method, None if smoothing else tol), work))
        return solve_barrier_problem(model, exact.best, smoothing) if smoothing else exact

    def solved(problem: _Flat, start: Tensor, warm: bool, steps: int | None = None) -> Results:
        flat, stopping = start.reshape(math.prod(batch), -1), _stopping(f, job)
        stopping = stopping if steps is None else stopping._replace(steps=steps)
        return proximal_newton(problem, flat, warm, solve_model, stopping, job.show)

    def solve_part(part: Any, penalty: Any, start: Tensor, steps: int | None) -> Results:
        return solved(_Flat(part, part, penalty, batch), start, steps is None, steps)

    plain = not (smoothing or job.show or options.max_iter is not None)
    if plain and not isinstance(loss, Lagrangian) and suits_few_columns(f, g):
        x, found = solve_on_few_columns(f, cast_parameters(g, work), x, solve_part)
        if found:
            return found
    return solved(_Flat(loss, f, g, batch), x, x0 is not None and f.traceable)


def _stopping(f: NonlinearLoss, job: Job) -> Stopping:
    """The rounding of a gradient sets the least residual that can be asked for."""
    options, found = job.options, Tolerances.of(job.options.tol, f.working_dtype, job.result)
    steps = MOST_STEPS if options.max_iter is None else options.max_iter
    tol, acceptable = max(found.enough, 16 * f.eps), max(_ACCEPTABLE, 256 * f.eps)
    tol, acceptable = (found.tol, found.acceptable_tol) if found.chosen else (tol, acceptable)
    stopping = Stopping(tol, acceptable, steps)
    # The value of a user's function may be huge for no reason. A step's error is about its square.
    return stopping._replace(stride=tol**0.5) if isinstance(f, SmoothLoss) else stopping
