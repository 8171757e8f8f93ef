"""Generalized linear models: `sum(weights * (cumulant(u) - y u))` for `u = A x + offset`."""

import math
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from ..batch import inf_norm
from ..hints import Matrix, Values
from ..operators import LinearOperator
from .base import Loss, NonlinearLoss
from .least_squares import checked_intercept

# In a step's model no sample asks for a larger change of its prediction. One that is badly wrong
# has next to no curvature, and its target would swamp the others'.
_LONGEST_PULL = 1e3
# A warm start is shrunk to predictions within this. Further out, rounding hides whether the
# classes are separable.
_FARTHEST_START = 20.0
# A dropped sample's loss stays under this power of the largest number: room for its products.
_ROOM = 0.75


class GeneralizedLinear:
    """The arguments that `Logistic` and `Poisson` share."""

    checked: ClassVar[type["GeneralizedLinearLoss"]]
    offset: Values | None = None  # An instance that an earlier release pickled has none.

    def __init__(
        self,
        A: Matrix | LinearOperator,
        y: Values,
        l2: Values | None = 0,
        *,
        weights: Values | None = None,
        intercept: bool = False,
        offset: Values | None = None,
    ) -> None:
        self.intercept = checked_intercept(intercept)
        self.A, self.y, self.l2, self.weights, self.offset = A, y, l2, weights, offset


class GeneralizedLinearLoss(NonlinearLoss):
    """`b` is `y`, which lies between zero and `largest`."""

    largest: ClassVar[float]
    requirement: ClassVar[str]
    exponential: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def curvature(u: Tensor) -> Tensor:
        """The second derivative of each sample's loss."""

    def advice(self) -> str:
        """For a `y` that is out of range."""
        return ""

    def curved(self, u: Tensor, change: Tensor) -> Tensor:  # type: ignore[override]
        return self.masked(self.curvature(u) * change)

    def model(self, x: Tensor, for_step: bool) -> Loss:
        u, y = self.predictions(x), self.masked(self.b)
        curvature, target = self.curvature(u), y.detach()
        if for_step:
            slope = self.slope(u, y)
            curvature = curvature.maximum(slope.abs() / _LONGEST_PULL)
            image = u if self.offset is None else u - self.masked(self.offset)
            target = image - slope / curvature.clamp(min=torch.finfo(u.dtype).tiny)
        return Loss(self.A, target, self.weighted(curvature), self.l2, valid=self.valid)

    def start(self, x0: Tensor | None) -> Tensor:
        outside = (self.b < 0) | (self.b > self.largest)
        outside = outside if self.weights is None else outside & (self.weights != 0)
        if outside.any():
            example = self.b.expand_as(outside)[outside][0].item()
            raise ValueError(f"y must {self.requirement}, got {example:g}.{self.advice()}")
        if x0 is None:
            return super().start(x0)
        x0 = x0.expand(*x0.shape[:-1], self.size)
        return x0 * (_FARTHEST_START / inf_norm(self.counted_predictions(x0))).clamp(max=1)

    def counted_predictions(self, x: Tensor) -> Tensor:
        u = self.image(x) if self.weights is None else self.image(x) * (self.weights != 0)
        return u if u.shape[-1] else u.sum(-1, keepdim=True)

    def predictions(self, x: Tensor) -> Tensor:
        """Zero times infinity is NaN, so a sample of weight zero is kept well short of overflow."""
        u = self.image(x) if self.offset is None else self.image(x) + self.masked(self.offset)
        if self.weights is None:
            return u
        size = torch.finfo(u.dtype).max ** _ROOM
        most = math.log(size) if self.exponential else size
        return torch.where(self.weights == 0, u.clamp(-size, most), u)
