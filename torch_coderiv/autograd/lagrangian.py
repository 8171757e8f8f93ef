"""A problem with terms `h(C x)` as autograd sees it: one loss and one penalty of a packed vector.

With `w = (x, z, y)`, the solutions and their multipliers are the stationary points of

    f(x) + y'(C x - z)   +   g(x) + h(z).

That is again a quadratic plus a penalty, so the implicit derivative carries over. Exported programs
hold this form. It is taken apart here, and nothing below autograd sees it.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..batch import Shape, dot, flatten
from ..linalg import Reduced
from ..losses import (
    LeastSquaresLoss,
    LogisticLoss,
    Loss,
    PoissonLoss,
    QuadraticForm,
    QuadraticLoss,
    SmoothLoss,
)
from ..operators import Dense, DenseStack, Hessian, Sparse, Stack, Stacked, WeightedSparse
from ..operators.constraints import matched
from ..penalties import L1, BoundedGroups, Penalty, ProxJacobian
from ..penalties.base import cast_parameters, map_parameters
from ..problems import Point, Statement
from ..tolerances import precision


def packed(point: Point) -> Tensor:
    """`x`, or with constraints `(x, z, y)`."""
    if point.z is None:
        return point.x
    count = max(len(point.x), len(point.z))
    return torch.cat([part.expand(count, -1) for part in (point.x, point.z, point.y)], 1)


def _compact(v: Tensor) -> Tensor:
    """Only the CPU gains more from contiguous entries than the copy costs."""
    return v.contiguous() if v.is_cpu else v


class Lagrangian(Loss):
    """`matrix` stacks that of `f`, a loss of the class `inner`, and `C`."""

    inner: ClassVar[type[Loss]]
    matrix: Stacked

    @property
    def f(self) -> Loss:
        """The loss without the terms."""
        return self.inner(
            self.matrix.M, self.vector, self.l2, self.valid, self.weights, self.autocast_eps
        )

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
        return value + dot(y, gap).squeeze(-1), torch.cat(
            [gradient + self._back_project(y), -y, gap], -1
        )

    def gradient(self, w: Tensor) -> Tensor:
        x, z, y = self.split(self.masked(w))
        return torch.cat([self.f.gradient(x) + self._back_project(y), -y, self._image(x) - z], -1)

    def hessian_product(self, w: Tensor) -> Tensor:
        x, z, y = self.split(self.masked(w))
        return torch.cat(
            [self.f.hessian_product(x) + self._back_project(y), -y, self._image(x) - z], -1
        )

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
        return self.f.hessian(batch, dtype, as_given)

    def unweighted(self) -> Loss:
        if self.weights is None:
            return self
        f = self.f.unweighted()
        M = Dense([f.matrix.to_dense()]) if isinstance(f.matrix, WeightedSparse) else f.matrix
        return self.with_f(f.replace(matrix=M))

    def model(self, x: Tensor, for_step: bool) -> Loss:
        return self.with_f(self.f.cast(x.dtype).model(self.split(x)[0], for_step))

    def with_f(self, f: Loss) -> Loss:
        """The same terms beside another loss."""
        M, C, (_, _, *rest) = f.matrix, self.matrix.C, self.matrix.layout
        matrix = Stacked([*M.leaves, *C.leaves], (M.key, M.layout, *rest))
        return LAGRANGIANS[type(f)](matrix, f.vector, f.l2, self.valid, f.weights)

    def design_builder(self, batch: Shape, dtype: torch.dtype) -> Callable[[], Stack] | None:
        return self.f.design_builder(batch, dtype)

    def quadratic_form(self, batch: Shape, dtype: torch.dtype) -> QuadraticForm:
        return self.f.quadratic_form(batch, dtype)

    def matrices(self, batch: Shape, dtype: torch.dtype) -> tuple[Hessian, Stack]:
        """`Q` and `C` for the flat batch, in forms that go together."""
        as_given = isinstance(self.f, QuadraticLoss) and isinstance(self.matrix.M, Dense)
        Q, C = matched(self.hessian(batch, dtype, as_given), self.constraints(batch, dtype))
        dense = as_given and isinstance(Q.matrix, DenseStack)
        return Hessian(Q.matrix.symmetric_part) if dense else Q, C  # type: ignore[attr-defined]

    def constraints(self, batch: Shape, dtype: torch.dtype) -> Stack:
        """`C` for the flat batch. A sparse one has batch dimensions only if `vmap` made them."""
        C = self.matrix.C
        C = Dense([C.to_dense()]) if isinstance(C, Sparse) and C.batch else C
        return C.stack(batch, dtype, symmetric=False)

    def statement(self, penalty: Any, batch: Shape, dtype: torch.dtype) -> Statement:
        """The problem in its named parts, given the flat penalty of the packed vector."""
        g: Penalty = map_parameters(penalty, lambda v: _compact(self.split(v)[0]))
        h = map_parameters(penalty, lambda v: _compact(self.split(v)[1]))
        if isinstance(g, BoundedGroups):
            g = L1(g.mu, g.lower, g.upper)
            h = h.replace(groups=h.groups - self.matrix.C.shape[1])
        f, C = self.quadratic_form(batch, dtype), self.constraints(batch, dtype)
        return Statement(f, g, C, h, self.constraint_eps(dtype))

    def constraint_eps(self, dtype: torch.dtype) -> float:
        """The rounding unit of the constraints, if they came in a narrower `dtype`, and else 0."""
        given = self.matrix.C.given_dtype(self.vector), self.vector.dtype
        eps = max(precision(v).eps for v in given)
        return eps * (eps > precision(dtype).eps)

    def reduced_parts(self, P: ProxJacobian, step: Tensor) -> list[Reduced]:
        """What `g` and `h` add to the Newton matrix, given the packed prox's Jacobian."""
        n, (x_step, z_step, _) = self.matrix.C.shape[1], self.split(step)
        on_x, on_z, _ = self.split(P.diagonal)
        of_h = ProxJacobian(on_z)
        if P.direction is not None and P.groups is not None:
            of_h = ProxJacobian(
                on_z, self.split(P.direction)[1], P.along, self.split(P.groups)[1] - n
            )
        pairs = (ProxJacobian(on_x), x_step), (of_h, z_step)
        return [Reduced.of(part, own, own.reciprocal()) for part, own in pairs]

    def _image(self, x: Tensor) -> Tensor:
        return self.masked(self.matrix.C.mv(x))

    def _back_project(self, y: Tensor) -> Tensor:
        return self.masked(self.matrix.C.rmv(y))


def _lagrangian_of(inner: type[Loss]) -> type[Lagrangian]:
    members = {"inner": inner, "quadratic": inner.quadratic, "traceable": inner.traceable}
    return type(inner.__name__.replace("Loss", "Lagrangian"), (Lagrangian,), members)


LAGRANGIANS: dict[type[Loss], type[Lagrangian]] = {
    inner: _lagrangian_of(inner)
    for inner in (QuadraticLoss, LeastSquaresLoss, LogisticLoss, PoissonLoss, SmoothLoss)
}


def flat_penalty(g: Penalty, batch: Shape, dtype: torch.dtype) -> Penalty:
    """`g` for the flat batch."""
    return map_parameters(cast_parameters(g, dtype), lambda v: flatten(v, batch))


def statement_of(loss: Loss, g: Penalty, batch: Shape) -> Statement:
    """The flat problem, in the working dtype."""
    work, loss = loss.working_dtype, loss.unweighted()
    g = flat_penalty(g, batch, work)
    if isinstance(loss, Lagrangian):
        return loss.statement(g, batch, work)
    return Statement(loss.quadratic_form(batch, work), g)
