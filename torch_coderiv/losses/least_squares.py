"""A sum of squared misfits, with an optional ridge."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..batch import Shape, dot, flatten, safe_norm, two_norm
from ..hints import Matrix, Values
from ..operators import Gram, Hessian, LinearOperator, Stack, with_scaled_rows
from ..tolerances import precision
from .base import Loss, QuadraticForm
from .fit import Fit

# About how many coordinates of a sparse solution are free.
_TYPICAL_SUPPORT = 250


def checked_intercept(intercept: bool) -> bool:
    """The argument of that name, which must be a truth value."""
    if intercept not in (True, False):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    return bool(intercept)


class LeastSquares:
    """`f(x) = sum(weights * (Ax - b)^2) / 2 + sum(l2 * x^2) / 2`.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        l2: Ridge weight, a number or a tensor that broadcasts against `(..., n)`.
        weights: Broadcast against `(..., m)`. A zero drops its sample, even if that holds a NaN.
        intercept: Whether a constant is added to `Ax`. It is the last of `n + 1` entries of `x`
            and of `x0`, and no penalty, bound or term touches it.
    """

    # Instances that an earlier release pickled have neither.
    weights: Values | None = None
    intercept: bool = False

    def __init__(
        self,
        A: Matrix | LinearOperator,
        b: Values,
        l2: Values | None = 0,
        *,
        weights: Values | None = None,
        intercept: bool = False,
    ) -> None:
        self.intercept = checked_intercept(intercept)
        self.A, self.b, self.l2, self.weights = A, b, l2, weights


class DesignLoss(Loss):
    """A weighted sum over the samples of a design `A`, which is the `matrix`, and a ridge."""

    def image(self, x: Tensor) -> Tensor:
        """`A x`."""
        return self.masked(self.matrix.mv(self.masked(x)))

    def weighted(self, v: Tensor) -> Tensor:
        """Each sample's entry times its weight."""
        return v if self.weights is None else self.masked(self.weights) * v

    def back_project(self, slopes: Tensor, x: Tensor) -> Tensor:
        """The gradient at `x`, given the slope of each sample's loss."""
        product = self.masked(self.matrix.rmv(self.weighted(slopes)))
        return product if self.l2 is None else product + self.masked(self.l2) * x

    def vector_pullback(self, w: Tensor) -> Tensor:
        return self.weighted(self.image(-w))


class LeastSquaresLoss(DesignLoss):
    """`matrix` is `A`, and `vector` is `b`."""

    @property
    def data_eps(self) -> float:
        return 0.0  # However `A` was rounded, `A' A` is semidefinite.

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        misfit = self._misfit(x)
        value = dot(misfit, self.weighted(misfit))
        if self.l2 is not None:
            value = value + dot(x, self.masked(self.l2) * x)
        return value.squeeze(-1) / 2, self.back_project(misfit, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.back_project(self._misfit(x), x)

    def hessian_product(self, y: Tensor) -> Tensor:
        return self.back_project(self.image(y), y)

    def weights_pullback(self, w: Tensor, x: Tensor) -> Tensor:
        return self._misfit(x) * self.image(w)

    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        left = torch.stack([self.weighted(self._misfit(x)), self.weighted(self.image(w))])
        return self.matrix.pullback(left, torch.stack([w, x]))

    def unweighted(self) -> Loss:
        if self.weights is None:
            return self
        loss, l2 = self.cast(self.working_dtype), self.l2
        assert loss.weights is not None
        root = loss.weights.abs().sqrt_()
        if (negative := (self.weights < 0).any(-1, keepdim=True)).any():  # They are not convex.
            l2 = torch.where(negative, -1, root.new_zeros(1) if l2 is None else l2)
        matrix = with_scaled_rows(loss.matrix, root)
        return LeastSquaresLoss(matrix, loss.vector * root, l2, self.valid)

    def design_builder(self, batch: Shape, dtype: torch.dtype) -> Callable[[], Stack]:
        return lambda: self.matrix.stack(batch, dtype, symmetric=False)

    def hessian(self, batch: Shape, dtype: torch.dtype, as_given: bool = False) -> Hessian:
        design = self.design_builder(batch, dtype)()
        # Unless many problems share the design, their free blocks cost less than its Gram matrix.
        formed = design.shared and math.prod(batch) * _TYPICAL_SUPPORT > design.shape[1]
        return Hessian(
            design.gram(math.prod(batch)) if formed else Gram(design), self._ridge(batch, dtype)
        )

    def quadratic_form(self, batch: Shape, dtype: torch.dtype) -> QuadraticForm:
        design, count = self.design_builder(batch, dtype)(), math.prod(batch)
        b, ridge = flatten(self.vector, batch).to(dtype), self._ridge(batch, dtype)
        q = -design.rmv(b if design.shared else b.expand(count, -1)).expand(count, -1)
        hessian = Hessian(Gram(design), ridge)
        fit = Fit(design, b.expand(count, -1), ridge)
        eps = precision(dtype).eps
        norm = safe_norm if self.vector.dtype == dtype else two_norm  # A wider dtype has room.
        return QuadraticForm(hessian, q, eps, True, eps, norm(b), fit.select)

    def _ridge(self, batch: Shape, dtype: torch.dtype) -> Tensor | None:
        return None if self.l2 is None else flatten(self.l2, batch).to(dtype)

    def _misfit(self, x: Tensor) -> Tensor:
        return self.image(x) - self.masked(self.vector)
