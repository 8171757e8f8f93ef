"""The forward pass of `minimize`: runs the solver on an `Objective`, and reports how it went."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import describe_failures, report
from ..methods import Options
from ..methods.loop import Loop
from ..methods.results import Results
from ..methods.unconstrained import minimize_batch
from ..problems import Point
from ..solution import Solution, Status, has_answer
from ..tolerances import Tolerances
from .objective import Objective


def descend(
    objective: Objective, options: Options, x0: Tensor, args: Sequence[Any]
) -> tuple[Tensor, ...]:
    """`x`, a step `1 / |Hessian|`, the status, the steps taken and the residual.

    A problem with no answer returns its start, where the function is most likely to be finite.
    """
    assert options.method is not None
    batch, start = objective.batch, x0.reshape(math.prod(objective.batch), -1)
    jet = functools.partial(objective.jet, args)
    direction = None if objective.direction is None else functools.partial(objective.newton, args)

    def solution(at: Point, status: Tensor, steps: Tensor, residual: Tensor) -> Solution:
        point, valid = jet(at.x), has_answer(status)
        vectors = (torch.where(valid, v, torch.nan) for v in (at.x, -point.gradient))
        columns = point.value, status, status == int(Status.CONVERGED), steps, residual
        return Solution(
            *(v.view(batch + objective.shape) for v in vectors),
            *(v.clone().view(batch) for v in columns),
        )

    results = Results.starting_at(Point(start))
    tolerances = Tolerances.of(options.tol, x0.dtype, x0.dtype)
    loop = Loop(results, tolerances, options.step_limit)
    if (callback := options.callback) is not None:
        loop.callback = lambda results: callback(solution(*results.snapshot(tolerances.tol)))
    norm = minimize_batch(jet, direction, options.method, loop)
    valid = has_answer(results.status)
    counts = results.status, results.iterations, results.residual.masked_fill(~valid, torch.nan)
    if options.on_failure != "ignore" and results.status.any():
        found = solution(results.best, *counts)
        report(describe_failures(found, tolerances.acceptable_tol), options.on_failure, found)
    x = torch.where(valid, results.best.x, start)
    step = torch.where(valid & (norm > 0), 1 / norm, 1)
    return x.view_as(x0), step.view(*batch, -1), *(v.view(batch) for v in counts)
