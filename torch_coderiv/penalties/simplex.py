"""The simplex constraint."""

from typing import Any

import torch
from torch import Tensor

from ..batch import dot
from ..solution import Status
from .base import Penalty, not_negative
from .jacobian import ProxJacobian


class Simplex(Penalty):
    """The constraint `x >= 0` and `sum(x) = total`.

    Args:
        total: A number, or one for each problem with shape `(..., 1)`.
    """

    parameters = scalar_parameters = ("total",)
    never_negative = True

    def __init__(self, total: Any = 1) -> None:
        self.total = not_negative("total", total)

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        depth = u - u.detach().amax(-1, keepdim=True)  # So the sum is accurate however large u is.
        level = water_level(depth, self.total)
        support = (depth > level) | (depth == 0)
        return torch.where(support, depth - following(level, depth, support, self.total), 0)

    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        depth = u - u.amax(-1, keepdim=True)
        support = (depth > water_level(depth, self.total)) | (depth == 0)
        return ProxJacobian(support, unit_on(support, u.dtype))

    def faults(self) -> dict[Status, Tensor]:
        return {Status.INFEASIBLE: self.total < 0, Status.NOT_FINITE: self.total.isinf()}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        weights = (x > 0) / diagonal
        excess = gradient - dot(weights, gradient) / weights.sum(-1, keepdim=True)
        return torch.where(x > 0, excess, excess.clamp(max=0)).masked_fill(self.total == 0, 0)


def water_level(u: Tensor, total: Tensor) -> Tensor:
    """The `level` with `sum(relu(u - level)) = total`, without a derivative."""
    ranks = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
    sums = u.detach().sort(descending=True).values.cumsum(-1)
    return ((sums - total.detach()) / ranks).amax(-1, keepdim=True)


def following(level: Tensor, u: Tensor, support: Tensor, total: Tensor) -> Tensor:
    """`level`, with the derivative that it has on `support`, as the Jacobian does at a tie."""
    live = (torch.where(support, u, 0).sum(-1, True) - total) / support.sum(-1, True)
    return level + (live - live.detach())


def unit_on(support: Tensor, dtype: torch.dtype) -> Tensor:
    """The unit vector that is constant on `support` and zero elsewhere."""
    ones = support.to(dtype)
    return ones / ones.sum(-1, keepdim=True).clamp(min=1).sqrt()
