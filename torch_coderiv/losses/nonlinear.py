"""What the losses that are not quadratic have in common: each gives a quadratic model."""

import torch
from torch import Tensor

from .base import Loss


class NonlinearLoss(Loss):
    """Its Hessian depends on the point, so only its `model` can be factorised or solved."""

    quadratic = False

    def start(self, x0: Tensor | None) -> Tensor:
        """The point from which the solve starts, given the user's."""
        return self.b.new_zeros(self.size) if x0 is None else x0

    def counted_predictions(self, x: Tensor) -> Tensor | None:
        """The values whose change tells how far the curvature can have moved, if there are any."""
        return None

    @property
    def eps(self) -> float:
        """The rounding unit of its values and gradients."""
        return torch.finfo(self.b.dtype).eps
