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
        top, level, support = water_level(u, self.total)
        return torch.where(support, u - top - level, 0).clamp(min=0)

    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        support = water_level(u, self.total)[2]
        return ProxJacobian(support, unit_on(support, u.dtype))

    def faults(self) -> dict[Status, Tensor]:
        return {Status.INFEASIBLE: self.total < 0, Status.NOT_FINITE: self.total.isinf()}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        weights = (x > 0) / diagonal
        excess = gradient - dot(weights, gradient) / weights.sum(-1, keepdim=True)
        return torch.where(x > 0, excess, excess.clamp(max=0)).masked_fill(self.total == 0, 0)


def water_level(u: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`top = max(u)`, the `level` with `sum(relu(u - top - level)) = total`, and who is above it.

    Measuring from the top keeps the sum accurate however large `u` is.
    """
    top = u.detach().amax(-1, keepdim=True)
    depth = u - top
    ranks = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
    sums = depth.detach().sort(descending=True).values.cumsum(-1)
    threshold = ((sums - total.detach()) / ranks).amax(-1, keepdim=True)
    support = (depth > threshold) | (depth == 0)
    # Stated again on the support alone, so that autograd and the Jacobian agree at ties.
    level = (torch.where(support, depth, 0).sum(-1, True) - total) / support.sum(-1, True)
    return top, threshold + (level - level.detach()), support


def unit_on(support: Tensor, dtype: torch.dtype) -> Tensor:
    """The unit vector that is constant on `support` and zero elsewhere."""
    ones = support.to(dtype)
    return ones / ones.sum(-1, keepdim=True).clamp(min=1).sqrt()
