"""Turns a solve's results into the `Solution` that a user, a callback or an error gets."""

import torch
from torch import Tensor

from ..losses import Loss
from ..messages import describe_failures, report
from ..methods import Options
from ..penalties import GroupL1, Penalty, Polyhedral
from ..penalties.base import cast_parameters, map_parameters
from ..solution import Status, as_solution, has_answer
from ..tolerances import Tolerances
from .causes import causes
from .lagrangian import Lagrangian


def complete_solution(
    loss: Loss, g: Penalty, x: Tensor, status: Tensor, steps: Tensor, residual: Tensor
) -> tuple[Tensor, ...]:
    """The fields of the `Solution` and then any multipliers, with NaN where there is no answer."""
    dtype = torch.promote_types(x.dtype, torch.float32)
    loss, point = loss.cast(dtype), x.to(dtype)
    value, gradient = loss.evaluate(point)
    if x.shape[-1]:
        value = value + _value(masked_penalty(loss, cast_parameters(g, dtype)), point, -gradient)
    multipliers: tuple[Tensor, ...] = ()
    if isinstance(loss, Lagrangian):
        (x, _, y), sizes = loss.split(x), loss.matrix.sizes
        gradient = loss.f.evaluate(loss.split(point)[0])[1]
        multipliers = y[..., : sum(sizes)].split_with_sizes(sizes, -1) if sizes else ()
        x = x.clone()  # Outputs must not be views of each other.
        multipliers = tuple(v.clone() for v in multipliers)
    x, dual, objective, *others = (
        loss.masked(v.to(x.dtype), torch.nan)
        for v in (x, -gradient, value.unsqueeze(-1), *multipliers)
    )
    converged = status == int(Status.CONVERGED)
    return x, dual, objective.squeeze(-1), status, converged, steps, residual, *others


def _value(g: Penalty, x: Tensor, dual: Tensor) -> Tensor:
    """`g(x)`. At a kink its slope is that of the `dual` and not zero, as a tie may move off it."""
    if not isinstance(g, Polyhedral | GroupL1) or g.mu is None:
        return g.value(x)
    mu = g.mu.nan_to_num(posinf=0.0)
    sign = (dual / mu).detach().nan_to_num(0.0).clamp(-1, 1) * (x == 0)
    return g.value(x) + (mu * sign * (x - x.detach())).sum(-1)


def masked_penalty(loss: Loss, g: Penalty) -> Penalty:
    """`g`, with harmless parameters for the problems that have no answer."""
    if loss.valid is None:
        return g
    return map_parameters(g, lambda v: loss.masked(v, 1.0) if v.is_floating_point() else v)


def with_valid(loss: Loss, status: Tensor) -> Loss:
    """The loss, with the problems that have no answer marked."""
    return loss.replace(valid=has_answer(status).unsqueeze(-1))


def report_failures(
    loss: Loss,
    g: Penalty,
    x: Tensor,
    status: Tensor,
    steps: Tensor,
    residual: Tensor,
    options: Options,
    tolerances: Tolerances,
    prefix: str = "",
    x0: Tensor | None = None,
) -> None:
    """Raise, warn or stay silent, as the options say."""
    if options.on_failure != "ignore":
        fields = complete_solution(with_valid(loss, status), g, x, status, steps, residual)
        solution = as_solution(fields)
        message = describe_failures(
            solution, tolerances.acceptable_tol, causes(loss, g, x0, options)
        )
        report(prefix + message, options.on_failure, solution)
