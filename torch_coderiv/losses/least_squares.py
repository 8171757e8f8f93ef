"""A sum of squared misfits, with an optional ridge."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, dot, flatten, safe_norm
from ..operators import Gram, Hessian, Stack
from ..tolerances import precision
from .base import Loss, QuadraticForm
from .fit import Fit

# About how many coordinates of a sparse solution are free.
_TYPICAL_SUPPORT = 250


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
        return 0.0  # However `A` was rounded, `A' A` is semidefinite.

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

    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        left = torch.stack([self._misfit(x), self._image(w)])
        return self.matrix.pullback(left, torch.stack([w, x]))

    def design_builder(self, batch: Shape, dtype: torch.dtype) -> Callable[[], Stack]:
        return lambda: self.matrix.stack(batch, dtype, symmetric=False)

    def hessian(self, batch: Shape, dtype: torch.dtype, as_given: bool = False) -> Hessian:
        design = self.design_builder(batch, dtype)()
        # Unless many problems share the design, their free blocks cost less than its Gram matrix.
        formed = design.shared and math.prod(batch) * _TYPICAL_SUPPORT > design.shape[1]
        return Hessian(
            design.gram(math.prod(batch)) if formed else Gram(design), self._ridge(batch, dtype)
        )

    def quadratic_form(self, batch: Shape, dtype: torch.dtype, formed: bool) -> QuadraticForm:
        design, count = self.design_builder(batch, dtype)(), math.prod(batch)
        b, ridge = flatten(self.vector, batch).to(dtype), self._ridge(batch, dtype)
        q = -design.rmv(b if design.shared else b.expand(count, -1)).expand(count, -1)
        hessian = Hessian(design.gram(count) if formed else Gram(design), ridge)
        fit = Fit(design, b.expand(count, -1), ridge)
        eps = precision(dtype).eps
        return QuadraticForm(hessian, q, eps, True, eps, safe_norm(b), fit.select)

    def _ridge(self, batch: Shape, dtype: torch.dtype) -> Tensor | None:
        return None if self.l2 is None else flatten(self.l2, batch).to(dtype)

    def _image(self, x: Tensor) -> Tensor:
        return self.masked(self.matrix.mv(self.masked(x)))

    def _misfit(self, x: Tensor) -> Tensor:
        return self._image(x) - self.masked(self.vector)

    def _back_project(self, misfit: Tensor, x: Tensor) -> Tensor:
        product = self.masked(self.matrix.rmv(misfit))
        return product if self.l2 is None else product + self.masked(self.l2) * x
