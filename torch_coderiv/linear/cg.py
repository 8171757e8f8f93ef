"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import peak
from ..precision import tiny

# Iterations between two looks at the residuals, each of which waits for the device.
_BETWEEN_CHECKS = 8


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    inverse_diagonal: Tensor | None,
    tolerance: Tensor | float,
    limit: int,
    floor: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `product(y) = rhs` to a relative `tolerance`, in at most about `limit` products.

    Coordinates at which `inverse_diagonal` is zero are left out of the system. Returns `y`, the
    least curvature met, and whether each problem reached the tolerance. A problem whose curvature
    falls to `floor` is given up, and its `y` is of no use. `y` is linear in `rhs` at any scale.
    """
    least = tiny(rhs.dtype)
    scale = peak(rhs).clamp_(min=least)
    residual, y = rhs / scale, torch.zeros_like(rhs)
    direction = residual.clone() if inverse_diagonal is None else residual * inverse_diagonal
    size = _dot(residual, direction).clamp_(min=least)
    goal, pivot = (size * tolerance**2).clamp_(min=least), torch.ones_like(size)
    for _ in range(0, limit, _BETWEEN_CHECKS):
        bar = goal.masked_fill(~(pivot > floor), torch.inf)
        if not (size > bar).any():
            break
        lengths = []
        for _ in range(_BETWEEN_CHECKS):
            image = product(direction)
            lengths.append(length := torch.where(size > bar, size / _dot(direction, image), 0))
            y.addcmul_(length, direction)
            residual.addcmul_(length, image, value=-1)
            scaled = residual if inverse_diagonal is None else residual * inverse_diagonal
            previous, size = size, _dot(residual, scaled).clamp_(min=least)
            direction = torch.addcmul(scaled, size / previous, direction)
        pivot = torch.cat([pivot, torch.cat(lengths, 1).reciprocal_()], 1).amin(1, keepdim=True)
    return y.mul_(scale), pivot, size <= goal


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[0] == 1:
        return torch.mv(a, b[0])[None]
    return torch.bmm(a.unsqueeze(1), b.unsqueeze(2)).squeeze(2)
