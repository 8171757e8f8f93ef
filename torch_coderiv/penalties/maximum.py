"""The largest coordinate as a penalty."""

from typing import Any

import torch
from torch import Tensor

from ..hints import Values
from ..solution import Status
from .base import Penalty, converting
from .jacobian import ProxJacobian
from .simplex import following, unit_on, water_level


class Max(Penalty):
    """`g(x) = weight * max(x)`.

    Args:
        weight: A number, or one for each problem with shape `(..., 1)`.
    """

    parameters = scalar_parameters = ("weight",)
    fixed_faces = True
    weight: Any

    def __init__(self, weight: Values = 1) -> None:
        self.weight = weight

    @converting
    def value(self, x: Tensor) -> Tensor:
        return (self.weight * x).amax(-1)

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        level = self._level(u, step)
        cut = u >= level
        return torch.where(cut, following(level, u, cut, step[..., :1] * self.weight), u)

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        cut = u >= self._level(u, step)
        return ProxJacobian(~cut, unit_on(cut, u.dtype), torch.ones_like(u[..., :1]))

    def faults(self) -> dict[Status, Tensor]:
        return {Status.NOT_CONVEX: self.weight < 0, Status.NOT_FINITE: self.weight.isinf()}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        top = x == x.amax(-1, keepdim=True)
        shares, weights = (-gradient).clamp(min=0) * top, diagonal * top
        missing = self.weight - shares.sum(-1, keepdim=True)
        return gradient + shares + missing * weights / weights.sum(-1, keepdim=True)

    def _level(self, u: Tensor, step: Tensor) -> Tensor:
        top = u.detach().amax(-1, keepdim=True)
        return top + water_level(u - top, step[..., :1] * self.weight)
