"""The forward pass of `minimize`: runs the solver on an `Objective`, and reports how it went."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..newton import Options
from ..newton.loop import Ledger
from ..newton.options import Accuracy
from ..newton.unconstrained import Model, minimize_batch
from ..solution import Solution, Status, describe_failures, has_answer, report
from .objective import Objective


def descend(
    objective: Objective, options: Options, x0: Tensor, args: Sequence[Any]
) -> tuple[Tensor, ...]:
    """`x`, a step `1 / |Hessian|`, the status, the steps taken and the residual.

    A problem with no answer returns its start, where the function is most likely to be finite.
    """
    assert options.method is not None
    batch, start = objective.batch, x0.reshape(math.prod(objective.batch), -1)
    accuracy = Accuracy.of(options.tol, x0.dtype, x0.dtype)
    jet = functools.partial(objective.jet, args)
    direction = None if objective.direction is None else functools.partial(objective.newton, args)
    model = Model(jet, direction, options.method, accuracy, start)
    ledger = Ledger(start, accuracy, options.step_limit)
    if (callback := options.callback) is not None:
        ledger.observer = lambda ledger: callback(_solution(objective, model, *ledger.snapshot()))
    norm = minimize_batch(model, ledger)
    status, failed = ledger.verdict()
    sound = has_answer(status)
    counts = ledger.iterations, ledger.residual.masked_fill(~sound, torch.nan)
    if failed and options.on_failure != "ignore":
        found = _solution(objective, model, ledger.x, status, *counts)
        report(describe_failures(found, accuracy.accept), options.on_failure, found)
    x, step = torch.where(sound, ledger.x, start), torch.where(sound & (norm > 0), 1 / norm, 1)
    return x.view_as(x0), step.view(*batch, -1), *(v.view(batch) for v in (status, *counts))


def _solution(
    objective: Objective, model: Model, x: Tensor, status: Tensor, steps: Tensor, residual: Tensor
) -> Solution:
    """The solver's rows in the user's shapes."""
    jet, batch = model.jet(x), objective.batch
    points = [torch.where(has_answer(status), v, torch.nan) for v in (x, -jet.gradient)]
    columns = jet.value, status, status == int(Status.CONVERGED), steps, residual
    return Solution(
        *(v.view(batch + objective.shape) for v in points),
        *(v.clone().view(batch) for v in columns),
    )
