"""The solve of a batch of QPs with constraints."""

import torch
from torch import Tensor

from ...contract import Answer, Batch, Constraints, Rule
from .. import backward, dense
from ..launch import on_device
from .dual import Dual, times


def solve(
    batch: Batch, constraints: Constraints, start: Tensor | None, steps: Tensor | int, rule: Rule
) -> Answer | None:
    """As the contract says, but the dual has no use for a `start`. The error only says whether
    `Q` is definite and the point has no tie: the rest is for the caller to judge."""
    (count, n), C = batch.q.shape, constraints.matrices[0]
    if not (dual := Dual.of(batch.matrices, batch.ridge, constraints.matrices, count)):
        return None
    mu, lower, upper = (
        _joined(getattr(batch, name), getattr(constraints, name), absent, C)
        for name, absent in (("mu", 0.0), ("lower", -torch.inf), ("upper", torch.inf))
    )
    M, most = dual.matrix, steps if isinstance(steps, int) else int(steps.min())
    given = Batch((M, None), None, times(batch.q, M), mu, lower, upper)
    if not (found := dense.minimise(given, None, most, rule, True, True, conjugate=True)):
        return None

    # The dual squares the condition number. A Newton step on the true errors wins the digits back.
    x = times(found.x, M[..., :n], given.q[:, :n], alpha=-1, beta=-1)
    gradient = times(found.x, dual.B, times(x, dual.Q, batch.q))
    values = times(gradient, M, times(x, dual.B.mT), alpha=-1)
    face, active = _face(values, found.x, mu, lower, upper)
    if not (change := backward.solve(given.matrices, None, active, values - face)):
        return None
    values = torch.where(active, face, times(change[0], M, values, alpha=-1))
    return found._replace(
        x=values[:, :n],
        z=values[:, n:],
        y=(found.x + change[0])[:, n:],
        # Rounding may leave a tie just off its bound, where the derivative would take it as free.
        error=torch.where(found.untied, dual.failed, 1),
        step=dual.Q.diagonal(dim1=1, dim2=2).reciprocal(),
        z_step=found.step[:, n:].reciprocal(),
    )


def _joined(of_x: Tensor | None, of_z: Tensor | None, absent: float, C: Tensor) -> Tensor | None:
    if of_x is None and of_z is None:
        return None
    parts = [on_device((absent,), C.device)[None] if v is None else v for v in (of_x, of_z)]
    count = max(map(len, parts))
    return torch.cat([parts[0].expand(count, C.shape[2]), parts[1].expand(count, C.shape[1])], 1)


def _face(
    values: Tensor, y: Tensor, mu: Tensor | None, lower: Tensor | None, upper: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The bound or the kink at which each multiplier holds its value, and whether it does."""
    lower, upper = (values if v is None else v for v in (lower, upper))
    bound = torch.where(y > 0, upper, lower)
    if mu is None:
        return bound, y.bool()
    return torch.where(y.abs() < mu, 0, bound), y.abs() != mu
