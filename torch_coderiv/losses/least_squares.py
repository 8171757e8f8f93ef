"""A sum of squared misfits, with an optional ridge."""

import math
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, dot, flatten, safe_norm
from ..operators import Hessian
from ..tolerances import precision
from .base import Loss, QuadraticForm


class LeastSquares:
    """`f(x) = |Ax - b|^2 / 2 + sum(l2 * x^2) / 2`.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        l2: Ridge weight, a number or a tensor that broadcasts against `(..., n)`.
    """

    def __init__(self, A: Any, b: Any, l2: Any = 0) -> None:
        self.A, self.b, self.l2 = A, b, l2


class LeastSquaresLoss(Loss):
    """`matrix` is `A`, and `vector` is `b`."""

    @property
    def data_eps(self) -> float:
        return precision(self.matrix.given_dtype(self.vector)).eps ** 2

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        misfit = self._misfit(x)
        value = dot(misfit, misfit)
        if self.l2 is not None:
            value = value + dot(x, self.masked(self.l2) * x)
        return value.squeeze(-1) / 2, self._back_project(misfit, x)

    def hessian_product(self, y: Tensor) -> Tensor:
        return self._back_project(self._image(y), y)

    def vector_pullback(self, w: Tensor) -> Tensor:
        return self._image(-w)

    def matrix_pullback(self, w: Tensor, x: Tensor) -> list[Tensor | None]:
        left = torch.stack([self._misfit(x), self._image(w)])
        return self.matrix.pullback(left, torch.stack([w, x]))

    def hessian(self, batch: Shape, dtype: torch.dtype) -> Hessian:
        design = self.matrix.stack(batch, dtype, symmetric=False)
        ridge = None if self.l2 is None else flatten(self.l2, batch).to(dtype)
        return Hessian(design.gram(math.prod(batch)), ridge)

    def quadratic_form(self, batch: Shape, dtype: torch.dtype) -> QuadraticForm:
        hessian, b = self.hessian(batch, dtype), self.vector.to(dtype)
        q = flatten(-self.matrix.cast(dtype).rmv(b), batch).expand(math.prod(batch), -1)
        data_eps = max(self.data_eps, precision(dtype).eps)
        return QuadraticForm(hessian, q, data_eps, convex=True, b_norm=safe_norm(flatten(b, batch)))

    def _image(self, x: Tensor) -> Tensor:
        return self.masked(self.matrix.mv(self.masked(x)))

    def _misfit(self, x: Tensor) -> Tensor:
        return self._image(x) - self.masked(self.vector)

    def _back_project(self, misfit: Tensor, x: Tensor) -> Tensor:
        product = self.masked(self.matrix.rmv(misfit))
        return product if self.l2 is None else product + self.masked(self.l2) * x
