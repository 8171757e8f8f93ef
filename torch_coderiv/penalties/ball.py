"""The Euclidean ball constraint."""

import torch
from torch import Tensor

from ..batch import dot
from ..hints import Values
from ..solution import Status
from ..tolerances import precision
from .base import Indicator, converting, not_negative, safe_sqrt
from .jacobian import ProxJacobian


class Ball(Indicator):
    """The constraint `|x| <= radius`, in the Euclidean norm.

    Args:
        radius: A number, or one for each problem with shape `(..., 1)`. In a term, beside
            terms or with `smoothing`, a tensor of radii must be finite.
    """

    parameters = scalar_parameters = ("radius",)

    def __init__(self, radius: Values) -> None:
        self.radius = not_negative("radius", radius)

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return u * self._contraction(u)[0]

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        factor, normal = self._contraction(u)
        return ProxJacobian(factor, normal)

    def faults(self) -> dict[Status, Tensor]:
        return {Status.INFEASIBLE: self.radius < 0}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        inside = dot(x, x) < self.radius.square() * (1 - 4 * precision(x.dtype).noise)
        multiplier = (-dot(gradient, x / diagonal) / dot(x, x / diagonal)).clamp(min=0)
        violation = gradient + multiplier.masked_fill(inside, 0) * x
        return violation.masked_fill(self.radius == 0, 0)

    def _contraction(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The factor that brings `u` into the ball, and the outward normal (zero inside)."""
        norm = safe_sqrt(dot(u, u))
        outside = norm >= self.radius
        norm = torch.where(norm > 0, norm, 1)
        return torch.where(outside, self.radius, norm) / norm, u * outside / norm
