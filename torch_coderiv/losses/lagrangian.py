"""A loss with terms `h(C x)`, lifted so that the terms become part of the penalty.

With `w = (x, z, y)`, the solutions and their multipliers are the stationary points of

    f(x) + y'(C x - z)   +   g(x) + h(z).

That is again a quadratic plus a penalty, so the prox, the Newton system and the implicit
derivative carry over. Only the Hessian is no longer semidefinite.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..batch import Shape, dot
from ..operators import KKT, Dense, Hessian, Stack, Stacked, WeightedSparse
from ..tolerances import precision
from .base import Loss, QuadraticForm
from .least_squares import LeastSquaresLoss
from .quadratic import QuadraticLoss


class Lagrangian(Loss):
    """`matrix` stacks that of `f`, a loss of the class `inner`, and `C`."""

    inner: ClassVar[type[Loss]]
    matrix: Stacked

    @property
    def f(self) -> Loss:
        """The loss without the terms."""
        return self.inner(self.matrix.M, self.vector, self.l2, self.valid, self.weights)

    @property
    def size(self) -> int:
        m, n = self.matrix.C.shape
        return n + 2 * m

    @property
    def data_eps(self) -> float:
        given = self.matrix.C.given_dtype(self.vector)
        return max(self.f.data_eps, precision(given).eps)

    def split(self, w: Tensor) -> tuple[Tensor, ...]:
        """`x`, `z` and `y`."""
        m, n = self.matrix.C.shape
        return w.split_with_sizes([n, m, m], -1)

    def evaluate(self, w: Tensor) -> tuple[Tensor, Tensor]:
        x, z, y = self.split(self.masked(w))
        (value, gradient), gap = self.f.evaluate(x), self._image(x) - z
        return value + dot(y, gap).squeeze(-1), torch.cat([gradient + self._force(y), -y, gap], -1)

    def hessian_product(self, w: Tensor) -> Tensor:
        x, z, y = self.split(self.masked(w))
        return torch.cat([self.f.hessian_product(x) + self._force(y), -y, self._image(x) - z], -1)

    def vector_pullback(self, w: Tensor) -> Tensor:
        return self.f.vector_pullback(self.split(w)[0])

    def weights_pullback(self, w: Tensor, x: Tensor) -> Tensor:
        return self.f.weights_pullback(self.split(w)[0], self.split(x)[0])

    def ridge_pullback(self, w: Tensor, x: Tensor) -> Tensor:
        return self.split(w * x)[0]

    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        (w_x, _, w_y), (x, _, y), count = self.split(w), self.split(x), len(self.matrix.M.leaves)
        found: list[Tensor | None] = [None] * len(needs)
        if any(needs[:count]):
            found[:count] = self.f.matrix_pullback(w_x, x, needs[:count])
        if any(needs[count:]):
            found[count:] = self.matrix.C.pullback(torch.stack([y, w_y]), torch.stack([w_x, x]))
        return found

    def hessian(self, batch: Shape, dtype: torch.dtype, as_given: bool = False) -> Hessian:
        return Hessian(self._kkt(self.f.hessian(batch, dtype), batch, dtype))

    def unweighted(self) -> Loss:
        if self.weights is None:
            return self
        f, C, (_, _, *rest) = self.f.unweighted(), self.matrix.C, self.matrix.layout
        M = Dense([f.matrix.to_dense()]) if isinstance(f.matrix, WeightedSparse) else f.matrix
        matrix = Stacked([*M.leaves, *C.leaves], (M.key, M.layout, *rest))
        return type(self)(matrix, f.vector, f.l2, self.valid)

    def design_builder(self, batch: Shape, dtype: torch.dtype) -> Callable[[], Stack] | None:
        return self.f.design_builder(batch, dtype)

    def quadratic_form(self, batch: Shape, dtype: torch.dtype, formed: bool) -> QuadraticForm:
        f, C = self.f.quadratic_form(batch, dtype, formed), self.matrix.C
        given = max(precision(v).eps for v in (C.given_dtype(self.vector), self.vector.dtype))
        return QuadraticForm(
            Hessian(self._kkt(f.hessian, batch, dtype)),
            torch.nn.functional.pad(f.q, (0, 2 * C.shape[0])),
            f.data_eps,
            f.convex,
            f.uncertainty,
            f.b_norm,
            row_eps=given * (given > precision(dtype).eps),
            inner_fit=f.fit,
        )

    def _kkt(self, Q: Hessian, batch: Shape, dtype: torch.dtype) -> KKT:
        return KKT.of(Q, self.matrix.C.stack(batch, dtype, symmetric=False))

    def _image(self, x: Tensor) -> Tensor:
        return self.masked(self.matrix.C.mv(x))

    def _force(self, y: Tensor) -> Tensor:
        return self.masked(self.matrix.C.rmv(y))


class QuadraticLagrangian(Lagrangian):
    """That of a `Quadratic`."""

    inner = QuadraticLoss


class LeastSquaresLagrangian(Lagrangian):
    """That of `LeastSquares`."""

    inner = LeastSquaresLoss
