"""The derivative's linear solve, for the problems whose active constraints are independent.

    (Q dx + C'dy)[free] = for_x[free],    C dx - dz = for_y,    -dy[inactive] = for_z[inactive]

It is a QP with equalities only, whose dual is one system on the active set.
"""

from typing import Any

import torch
from torch import Tensor

from .. import backward
from .dual import Dual, times


def solve(
    Q: Any, ridge: Tensor | None, C: Any, eps: float, free: Tensor, step: Tensor, rhs: Tensor,
    with_dy: bool,
) -> tuple[Tensor, Tensor] | None:  # fmt: skip
    """The solutions, and which are regular. The vectors run over `(x, z, y)`."""
    (count, _), (_, m, n) = rhs.shape, C[0].shape
    if not (dual := Dual.of(Q, ridge, C, count)):
        return None
    free, for_y = free[:, : n + m], torch.nn.functional.pad(rhs[:, n + m :], (n, 0))
    known = rhs[:, : n + m] * free  # The multipliers of the free values, with their signs turned.
    gap = times(known, dual.matrix, for_y, beta=-1)
    if not (found := backward.solve((dual.matrix, None), None, ~free, gap)):
        return None
    multipliers, regular = found
    values = times(multipliers, dual.matrix, gap, alpha=-1) * free
    return torch.cat([values, (multipliers - known)[:, n:]], 1), regular
