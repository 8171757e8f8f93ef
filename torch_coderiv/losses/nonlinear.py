"""What the losses that are not quadratic have in common: each gives a quadratic model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Loss


class NonlinearLoss(Loss):
    """Its Hessian depends on the point, so only its `model` can be factorised or solved."""

    quadratic = False

    @property
    def data_eps(self) -> float:
        return 0.0

    def _of_model_only(self, *_: Any, **__: Any) -> Any:
        raise TypeError(f"A {type(self).__name__} has a Hessian only at a point")

    hessian_product: Callable[..., Tensor] = _of_model_only
    hessian: Callable[..., Any] = _of_model_only
    quadratic_form: Callable[..., Any] = _of_model_only

    def start(self, x0: Tensor | None) -> Tensor:
        """The point from which the solve starts, given the user's."""
        return self.vector.new_zeros(self.size) if x0 is None else x0

    def predictions(self, x: Tensor) -> Tensor | None:
        """The values whose change tells how far the curvature can have moved, if there are any."""
        return None

    @property
    def eps(self) -> float:
        """The rounding unit of its values and gradients."""
        return torch.finfo(self.vector.dtype).eps
