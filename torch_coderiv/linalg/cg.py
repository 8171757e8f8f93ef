"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from .. import kernels
from ..batch import inf_norm
from ..operators import Hessian, SparseStack, Stack
from ..tolerances import precision
from .reduced import Reduced

# Iterations between two looks at the residuals, each of which waits for the device.
_BETWEEN_CHECKS = 8
# A sparse product that takes more microseconds than this gains more from torch's threads than it
# loses to its calls.
_KERNEL_TIME = 500


class ConjugateGradients:
    """The Newton system by iteration, preconditioned by its diagonal."""

    def __init__(self, matrix: Stack, reduced: Reduced, tol: Tensor | float, limit: int) -> None:
        self.hessian = Hessian(matrix, reduced.extra if reduced.extra.any() else None)
        self.tol, self.limit = tol, limit
        self.root, self.stiffness = reduced.root(), None
        self.diagonal = reduced.metric + reduced.extra
        if reduced.coupling is not None:
            self.stiffness = reduced.stiffness()
            self.diagonal = self.diagonal * reduced.coupling.diagonal + self.stiffness.diagonal

    def product(self, z: Tensor) -> Tensor:
        """The Newton matrix times `z`, which is zero off the free set."""
        if self.stiffness is None:
            return self.root(self.hessian(z))
        return self.root(self.hessian(self.root(z))) + self.stiffness(z)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and the least curvature that each problem met. Sets `solved`."""
        product: Callable[[Tensor], Tensor] = self.product
        weights = 1 / self.diagonal
        if self.stiffness is None:  # The preconditioner can do the masking, and save a pass.
            product, weights = self.hessian, self.root(weights)
            matrix = self.hessian.matrix
            small = isinstance(matrix, SparseStack) and matrix.product_time(1) < _KERNEL_TIME
            if small and (module := kernels.load("cg", rhs)):
                return self._in_kernel(module, self.root(rhs), weights)
        z, pivot, self.solved = conjugate_gradients(
            product, self.root(rhs), weights, self.tol, self.limit
        )
        return self.root(z), pivot

    def _in_kernel(self, module: ModuleType, rhs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(self.hessian.matrix, SparseStack)
        matrix = [part.numpy(force=True) for part in self.hessian.matrix.compressed()]
        scale, zero = inf_norm(rhs).clamp_(min=precision(rhs.dtype).tiny), rhs.new_zeros(())
        extra = zero if self.hessian.ridge is None else self.hessian.ridge
        vectors = torch.stack(torch.broadcast_tensors(extra, weights, rhs / scale, zero), 1)
        tols, found = (self.tol + torch.zeros_like(scale)).tolist(), [(1.0, False)] * len(rhs)

        def solve_one(i: int) -> None:
            found[i] = module.solve(matrix, vectors[i].numpy(), tols[i][0], self.limit)

        kernels.for_each(solve_one, len(rhs))
        pivot, solved = rhs.new_tensor(found).split(1, 1)
        self.solved = solved.bool()
        return vectors[:, 3] * scale, pivot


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
            lengths.append(
                length := torch.where(size > bar, size / _dot(direction, image, floor), zero)
            )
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
