"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import peak
from ..precision import tiny

# Iterations between two looks at the residuals, each of which waits for the device.
_BETWEEN_CHECKS = 4


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    inverse_diagonal: Tensor | None,
    tolerance: Tensor | float,
    limit: int,
    floor: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `product(y) = rhs` to a relative `tolerance`, in at most about `limit` products.

    Returns `y`, the least curvature met (as a pivot: a problem stops at `floor` or below),
    and whether each problem reached the tolerance. The result is linear in `rhs` at any scale.
    """
    scale = peak(rhs).clamp_(min=tiny(rhs.dtype))
    residual, y = rhs / scale, torch.zeros_like(rhs)
    direction = residual.clone() if inverse_diagonal is None else residual * inverse_diagonal
    size = _dot(residual, direction)
    goal, pivot = size * tolerance**2, torch.ones_like(size)
    going = size > goal
    for iteration in range(limit):
        if iteration % _BETWEEN_CHECKS == 0 and not going.any():
            break
        image = product(direction)
        curvature = torch.where(going, _dot(direction, image) / size, torch.inf)
        pivot = torch.minimum(pivot, curvature)
        going &= curvature > floor
        length = torch.where(going, curvature.reciprocal_(), 0)
        y.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        scaled = residual if inverse_diagonal is None else residual * inverse_diagonal
        previous, size = size, _dot(residual, scaled)
        going &= size > goal
        direction = torch.addcmul(scaled, torch.where(going, size / previous, 0), direction)
    return y.mul_(scale), pivot, size <= goal


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if len(a) == 1:
        return torch.dot(a[0], b[0]).view(1, 1)
    return torch.bmm(a.unsqueeze(1), b.unsqueeze(2)).squeeze(2)
