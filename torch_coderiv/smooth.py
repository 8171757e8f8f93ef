"""The smooth part `f` of the objective: a convex quadratic, in one of two forms."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .batch import Batched, dot
from .operators import MatrixFree, Operator
from .penalties import Penalty
from .precision import epsilon, widest_dtype
from .solution import Solution, Status


class Quadratic:
    """`f(x) = x'Qx / 2 + q'x`.

    Args:
        Q: `(..., n, n)`, dense, sparse or a `LinearOperator`. It stands for its symmetric part,
            which must be positive semidefinite.
        q: Broadcasts against `(..., n)`.
    """

    def __init__(self, Q: Any, q: Any) -> None:
        self.Q, self.q = Q, q


class LeastSquares:
    """`f(x) = |Ax - b|^2 / 2 + sum(l2 * x^2) / 2`.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        l2: Ridge weights that broadcast against `(..., n)`.
    """

    def __init__(self, A: Any, b: Any, l2: Any = 0) -> None:
        self.A, self.b, self.l2 = A, b, l2


@dataclass(frozen=True, eq=False)
class Smooth(Batched):
    """Either form once it is checked, with differentiable formulas.

    `matrix` and `vector` are `A` and `b` if `squared`, else `Q` and `q`. Problems outside
    `sound` are cut off before and after every product, so their NaNs reach no shared gradient.
    """

    squared: bool
    matrix: Operator
    vector: Tensor
    l2: Tensor | None
    sound: Tensor | None = None

    def working_dtype(self) -> torch.dtype:
        """The widest that the device has, unless a user's products cannot work in it."""
        if isinstance(self.matrix, MatrixFree) and not self.matrix.layout.wide:
            return torch.promote_types(self.vector.dtype, torch.float32)
        return widest_dtype(self.vector.device)

    def data_eps(self) -> float:
        """How far rounding the matrix to its dtype may have moved a zero eigenvalue."""
        given = self.vector if isinstance(self.matrix, MatrixFree) else self.matrix.leaves[0]
        return epsilon(given.dtype) ** (2 if self.squared else 1)

    def cast(self, dtype: torch.dtype) -> "Smooth":
        """The same function in another dtype."""
        l2 = None if self.l2 is None else self.l2.to(dtype)
        return Smooth(self.squared, self.matrix.cast(dtype), self.vector.to(dtype), l2, self.sound)

    def clean(self, v: Tensor, fill: float = 0.0) -> Tensor:
        """`v`, with `fill` for the problems that have no answer."""
        return v if self.sound is None else torch.where(self.sound, v, fill)

    def clean_penalty(self, penalty: Penalty) -> Penalty:
        """`penalty`, with harmless parameters for the problems that have no answer."""
        return penalty._map(lambda v: self.clean(v, 1.0) if v.is_floating_point() else v)

    def image(self, x: Tensor) -> Tensor:
        """`A x`."""
        return self.clean(self.matrix.mv(self.clean(x)))

    def misfit(self, x: Tensor) -> Tensor:
        """`A x - b`."""
        return self.image(x) - self.clean(self.vector)

    def curvature(self, y: Tensor) -> Tensor:
        """The Hessian times `y`."""
        if self.squared:
            return self._back_project(self.image(y), y)
        return self.clean(self.matrix.symmetric_mv(self.clean(y)))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`f(x)` and its gradient."""
        if not self.squared:
            product, q = self.curvature(x), self.clean(self.vector)
            return dot(x, product / 2 + q).squeeze(-1), product + q
        misfit = self.misfit(x)
        value = dot(misfit, misfit)
        if self.l2 is not None:
            value = value + dot(x, self.clean(self.l2) * x)
        return value.squeeze(-1) / 2, self._back_project(misfit, x)

    def _back_project(self, misfit: Tensor, x: Tensor) -> Tensor:
        product = self.clean(self.matrix.rmv(misfit))
        return product if self.l2 is None else product + self.clean(self.l2) * x


def complete_solution(
    smooth: Smooth, penalty: Penalty, x: Tensor, status: Tensor, steps: Tensor, residual: Tensor
) -> Solution:
    """Add the dual and the objective to a minimiser, and NaN where there is no answer."""
    dtype = torch.promote_types(x.dtype, torch.float32)
    smooth, penalty, point = smooth.cast(dtype), penalty._cast(dtype), x.to(dtype)
    value, gradient = smooth.evaluate(point)
    if x.shape[-1]:
        value = value + smooth.clean_penalty(penalty).value(point)
    x, dual, objective = (
        smooth.clean(v.to(x.dtype), torch.nan) for v in (x, -gradient, value.unsqueeze(-1))
    )
    converged = status == int(Status.CONVERGED)
    return Solution(x, dual, objective.squeeze(-1), status, converged, steps, residual)
