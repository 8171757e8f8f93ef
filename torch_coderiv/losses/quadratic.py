"""A convex quadratic, given by its coefficients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import Shape, cast, dot, flatten
from ..hints import Matrix, Values
from ..operators import Dense, Diagonal, Hessian, LinearOperator, MatrixFree, Sparse
from ..tolerances import precision
from .base import Loss, QuadraticForm


class Quadratic:
    """`f(x) = x'Qx / 2 + q'x`.

    Args:
        Q: `(..., n, n)`, dense, sparse or a `LinearOperator`. It stands for its symmetric part,
            which must be positive semidefinite. `None` or 0 stands for a matrix of zeros.
        q: Broadcasts against `(..., n)`.
    """

    def __init__(self, Q: Matrix | LinearOperator | int | None, q: Values) -> None:
        self.Q, self.q = Q, q


class QuadraticLoss(Loss):
    """`matrix` is `Q`, and `vector` is `q`."""

    @property
    def data_eps(self) -> float:
        return precision(self.matrix.given_dtype(self.vector)).eps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        product, q = self.hessian_product(x), self.masked(self.vector)
        return dot(x, product / 2 + q).squeeze(-1), product + q

    def gradient(self, x: Tensor) -> Tensor:
        return self.hessian_product(x) + self.masked(self.vector)

    def hessian_product(self, y: Tensor) -> Tensor:
        return self.masked(self.matrix.symmetric_mv(self.masked(y)))

    def vector_pullback(self, w: Tensor) -> Tensor:
        return w

    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        half = w / 2
        return self.matrix.pullback(torch.stack([half, x]), torch.stack([x, half]))

    def hessian(self, batch: Shape, dtype: torch.dtype, as_given: bool = False) -> Hessian:
        if isinstance(self.matrix, Sparse) and not self.matrix.leaves[0].shape[-1]:
            return Hessian(Diagonal(self.vector.new_zeros(1, self.size, dtype=dtype)))
        return Hessian(self.matrix.stack(batch, dtype, symmetric=not as_given))

    def quadratic_form(self, batch: Shape, dtype: torch.dtype) -> QuadraticForm:
        hessian = self.hessian(batch, dtype, as_given=isinstance(self.matrix, Dense))
        q = cast(flatten(self.vector, batch), dtype)
        shape = math.prod(batch), self.matrix.shape[1]
        eps = precision(dtype).eps
        q = q if q.shape == shape else q.expand(shape)
        return QuadraticForm(
            hessian,
            q,
            max(self.data_eps, eps),
            False,
            eps,
            by_products=isinstance(self.matrix, MatrixFree),
            autocast_eps=self.autocast_eps,
        )
