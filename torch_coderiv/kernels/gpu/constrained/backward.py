"""The derivative's linear solve, for the problems whose active constraints are independent.

    (Q dx + C'dy)[free] = for_x[free],    C dx - dz = for_y,    -dy[inactive] = for_z[inactive]

It is a QP with equalities only, whose dual is one system on the active set.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import backward
from .dual import Dual, times


def solve(
    Q: Any, ridge: Tensor | None, C: Any, eps: float, free: Sequence[Tensor],
    steps: Sequence[Tensor], rhs: Sequence[Any], with_dy: bool,
) -> tuple[Tensor, ...] | None:  # fmt: skip
    """`dx`, `dz` and `dy`, and which are regular. The arguments are those of the CPU's kernel."""
    (for_x, for_z, for_y), (_, m, n) = rhs, C[0].shape
    if not (dual := Dual.of(Q, ridge, C, len(for_x))):
        return None
    movable = torch.cat([*free], 1)
    # The multipliers of the free values, with their signs turned.
    known = (pad(for_x, (0, m)) if for_z is None else torch.cat([for_x, for_z], 1)) * movable
    gap = times(known, dual.matrix, None if for_y is None else pad(for_y, (n, 0)), beta=-1)
    if not (found := backward.solve((dual.matrix, None), None, ~movable, gap)):
        return None
    multipliers, regular = found
    values = times(multipliers, dual.matrix, gap, alpha=-1) * movable
    return values[:, :n], values[:, n:], (multipliers - known)[:, n:], regular
