"""A user's convex function with a Lipschitz gradient, as `newton_step` needs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, dot, inf_norm, probe
from ..linalg.cg import conjugate_gradients
from ..tolerances import precision

# Up to this order a Newton system is cheap enough to solve to the last digits at every step.
_SMALL = 64
# The products allowed for a larger one: first unscaled, then scaled. Any iterate is a descent.
_UNSCALED_LIMIT, _SCALED_LIMIT = 400, 2000


class Jet(NamedTuple):
    """The function's value and gradient at `x`, and the product with a generalized Hessian."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class SmoothFunction(Batched):
    """A function of `(problems, n)`, which is always evaluated for all of them.

    Attributes:
        direction: The user's own solver of the Newton system, if there is one.
        weight: Turns `x` into units in which the Hessian's rows have about unit norm.
        residual: How far each problem is from solved. One at zero stays where it is.
    """

    jet: Callable[[Tensor], Jet]
    direction: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    weight: Tensor
    residual: Tensor

    def gradient(self, point: Jet) -> Tensor:
        """`grad phi(x)`."""
        return point.gradient

    def newton_direction(self, point: Jet, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """Step 3 of Algorithm 1, or with `mu` of Algorithm 2."""
        shift = torch.zeros_like(self.residual) if mu is None else mu
        if self.direction is not None:
            d = self.direction(point.x, gradient, shift)
        else:
            d, pivot = self._solve(point, shift, torch.where(self.residual > 0, -gradient, 0))
            singular = pivot <= (precision(d.dtype).eps if mu is None else 0)
            d = d.masked_fill(singular, torch.nan)
        return d.masked_fill((dot(gradient, d) >= 0) | ~(self.residual > 0), 0)

    def change(self, point: Jet, d: Tensor) -> Callable[[Tensor], Tensor]:
        """Where two values cancel, the mean of two slopes stands in for their difference."""
        levels = precision(d.dtype)
        close, rounding = self.residual < levels.half**0.5, levels.noise * point.value.abs()

        def change(tau: Tensor) -> Tensor:
            end = self.jet(point.x + tau * d.nan_to_num())
            by_values = end.value - point.value
            by_slopes = tau * dot(point.gradient + end.gradient, d) / 2
            best = torch.where(close, torch.minimum(by_slopes, by_values), by_values)
            return torch.where(by_values.abs() <= rounding, by_slopes, best)

        return change

    def curves_down(self, point: Jet) -> Tensor:
        """Whether a short Krylov search finds negative curvature."""
        n, levels = self.weight.shape[1], precision(self.weight.dtype)
        shift, rhs = levels.half * self.weight.square(), probe(1, n, self.weight) * self.weight
        return (
            _scaled_solve(point, self.weight, shift, rhs, levels.regularization, min(2 * n, 100))[1]
            < 0
        )

    def _solve(self, point: Jet, shift: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Solve `(H + shift) d = rhs`, closely enough for a superlinear rate."""
        n, levels, weight = rhs.shape[1], precision(rhs.dtype), self.weight
        # Solving for the rounding error in rhs would send d far along any flat direction.
        tol = (4 * levels.eps / self.residual).clamp(levels.regularization, 0.1)
        if n <= _SMALL:
            return _scaled_solve(point, weight, shift, rhs, tol, 10 * n + 20)[:2]
        tol = tol.maximum(self.residual.clamp(max=1e-4))
        # Scaling would spread the one repeated eigenvalue of a ridge plus a matrix of low rank.
        limit = min(2 * n, _UNSCALED_LIMIT)
        plain, pivot, enough = _scaled_solve(point, inf_norm(weight), shift, rhs, tol, limit)
        if (enough := enough & (pivot > levels.eps)).all():
            return plain, pivot
        d, pivot, solved = _scaled_solve(point, weight, shift, rhs, tol, min(10 * n, _SCALED_LIMIT))
        better = enough | (~solved & (dot(rhs, plain) > dot(rhs, d)))
        return torch.where(better, plain, d), torch.where(enough, 1, pivot)


def _scaled_solve(
    point: Jet, weight: Tensor, shift: Tensor, rhs: Tensor, tol: Tensor | float, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Conjugate gradients, scaled on both sides so that no product leaves the dtype's range."""
    diagonal = weight.square() + shift
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()

    def product(y: Tensor) -> Tensor:
        return torch.addcmul(point.hessian(y * scale), shift, y * scale).mul_(scale)

    flat = precision(rhs.dtype).eps ** 2
    y, pivot, solved = conjugate_gradients(product, rhs * scale, None, tol, limit, flat)
    return y * scale, pivot, solved
