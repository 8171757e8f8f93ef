"""A loss that is not quadratic, as `solver/proximal_newton.py` takes it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..batch import Shape
from ..losses import SmoothLoss
from ..losses.base import NonlinearLoss
from ..methods import Options
from ..methods.results import Results
from ..problems import Statement
from ..solver import Job, solve, solve_barrier_problem
from ..solver.proximal_newton import MOST_STEPS, Stopping, proximal_newton
from ..solver.working_set import suits_working_sets
from ..tolerances import Tolerances
from .spec import flat_statement

# The residual that counts where rounding stops progress.
_ACCEPTABLE = 1e-10


@dataclass(frozen=True)
class _Flat:
    """The problem `given` in the working dtype, for points of the flattened `batch`."""

    given: Statement[NonlinearLoss]
    batch: Shape

    @property
    def eps(self) -> float:
        return self.given.f.eps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.given.f.evaluate(x.view(*self.batch, -1))
        return value.reshape(-1, 1), gradient.reshape(x.shape)

    def model(self, x: Tensor) -> Statement:
        f = self.given.f.model(x.view(*self.batch, -1), for_step=True)
        model: Any = self.given.replace(f=f)
        flat = flat_statement(model, self.batch, x.dtype)
        return flat if suits_working_sets(flat) else flat.replace(f=flat.f.formed())

    def predictions(self, x: Tensor) -> Tensor | None:
        found = self.given.f.counted_predictions(x.view(*self.batch, -1))
        return None if found is None else found.reshape(len(x), -1)


def solve_nonlinear(given: Statement, batch: Shape, job: Job, smoothing: float = 0.0) -> Results:
    """With `smoothing`, the barrier problem of that weight, from the exact solution `x0`."""
    f, x0, options, given = given.f, given.x0, job.options, given.replace(x0=None)
    x = (x0 if smoothing else f.start(x0)).expand(*batch, f.size)

    def solve_model(model: Statement, start: Tensor, tol: float | None) -> Results:
        own = Options(options.method, None if smoothing else tol)
        exact = solve(model.replace(x0=start), Job.exact(model, own))
        return solve_barrier_problem(model, exact.best, smoothing) if smoothing else exact

    problem, start = _Flat(given, batch), x.reshape(math.prod(batch), -1)
    warm = x0 is not None and f.traceable
    return proximal_newton(problem, start, warm, solve_model, _stopping(f, job), job.show)


def _stopping(f: NonlinearLoss, job: Job) -> Stopping:
    """The rounding of a gradient sets the least residual that can be asked for."""
    options, found = job.options, Tolerances.of(job.options.tol, f.b.dtype, job.result)
    steps = MOST_STEPS if options.max_iter is None else options.max_iter
    tol, acceptable = max(found.enough, 16 * f.eps), max(_ACCEPTABLE, 256 * f.eps)
    tol, acceptable = (found.tol, found.acceptable_tol) if found.chosen else (tol, acceptable)
    stopping = Stopping(tol, acceptable, steps)
    # The value of a user's function may be huge for no reason. A step's error is about its square.
    return stopping._replace(stride=tol**0.5) if isinstance(f, SmoothLoss) else stopping
