"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import inf_norm
from ..operators import Hessian, Operator
from ..tolerances import precision
from .blocks import Reduced

# Iterations between two looks at the residuals, each of which waits for the device.
_BETWEEN_CHECKS = 8


class ConjugateGradients:
    """The Newton system by iteration, preconditioned by its diagonal."""

    def __init__(self, matrix: Operator, reduced: Reduced, tol: Tensor | float, limit: int) -> None:
        ridge = reduced.diagonal_shift if reduced.diagonal_shift.any() else None
        self.hessian = Hessian(matrix, ridge)
        self.tol, self.limit = tol, limit
        self.root, self.penalty_term = reduced.root(), None
        self.diagonal = reduced.scale + reduced.diagonal_shift
        if reduced.coupling is not None:
            self.penalty_term = reduced.penalty_term()
            self.diagonal = self.diagonal * reduced.coupling.diagonal + self.penalty_term.diagonal

    def product(self, z: Tensor) -> Tensor:
        """The Newton matrix times `z`, which is zero off the free set."""
        if self.penalty_term is None:
            return self.root(self.hessian(z))
        return self.root(self.hessian(self.root(z))) + self.penalty_term(z)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and the least curvature that each problem met.

        That is infinite if the products ran out, and the solution is then only a descent.
        """
        product: Callable[[Tensor], Tensor] = self.product
        weights = 1 / self.diagonal
        if self.penalty_term is None:  # The preconditioner can do the masking, and save a pass.
            product, weights = self.hessian, self.root(weights)
        rhs = self.root(rhs)
        z, pivot, solved = conjugate_gradients(product, rhs, weights, self.tol, self.limit)
        return self.root(z), pivot.masked_fill(~solved & (pivot > 0), torch.inf)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    inverse_diagonal: Tensor | None,
    tol: Tensor | float,
    limit: int,
    flat: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `product(y) = rhs` to a relative `tol`, in at most about `limit` products.

    Coordinates at which `inverse_diagonal` is zero are left out of the system. Returns `y`, the
    least curvature met, and whether each problem reached `tol`. A problem whose curvature
    falls to `flat` is given up, and its `y` is of no use. `y` is linear in `rhs` at any scale.
    """
    least = precision(rhs.dtype).tiny
    scale = inf_norm(rhs).clamp_(min=least)
    residual, y = rhs / scale, torch.zeros_like(rhs)
    direction = residual.clone() if inverse_diagonal is None else residual * inverse_diagonal
    floor = rhs.new_full((1, 1, 1), least)  # It keeps 0 / 0 out of a problem that is done.
    size, zero = _dot(residual, direction, floor), rhs.new_zeros(())
    goal, pivot = (size * tol**2).clamp_(min=2 * least), torch.ones_like(size)
    for _ in range(0, limit, _BETWEEN_CHECKS):
        bar = goal.masked_fill(~(pivot > flat), torch.inf)
        if not (size > bar).any():
            break
        lengths = []
        for _ in range(_BETWEEN_CHECKS):
            image = product(direction)
            length = torch.where(size > bar, size / _dot(direction, image, floor), zero)
            lengths.append(length)
            y.addcmul_(length, direction)
            residual.addcmul_(length, image, value=-1)
            scaled = residual if inverse_diagonal is None else residual * inverse_diagonal
            previous, size = size, _dot(residual, scaled, floor)
            direction = torch.addcmul(scaled, size / previous, direction)
        pivot = torch.cat([pivot, torch.cat(lengths, 1).reciprocal_()], 1).amin(1, keepdim=True)
    return y.mul_(scale), pivot, size <= goal


def _dot(a: Tensor, b: Tensor, offset: Tensor) -> Tensor:
    if a.shape[0] == 1:
        return torch.addmv(offset[0, 0], a, b[0])[None]
    return torch.baddbmm(offset, a.unsqueeze(1), b.unsqueeze(2)).squeeze(2)
