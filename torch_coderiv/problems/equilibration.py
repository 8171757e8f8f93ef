"""Units for a problem with constraints, which no outlier can steer.

In them the rows and the columns of `C` have about unit norm, and `x` is about as large as the
multipliers. `Q`'s diagonal alone will not do, as it may be zero. They guide the algorithms, and
have no say in whether an answer passes.
"""

import torch
from torch import Tensor

from ..operators import Operator
from .scaling import typical
from .statement import Statement

# Ruiz's sweeps over rows and columns. They go by norms, which tiny entries cannot move.
_SWEEPS = 4
# No column's square is scaled by more than this, so that one of tiny entries stays tiny.
_LIMIT = 1e16


def equilibrate(given: Statement, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """The scales of `x` and `z`, given the `diagonal` of `Q`."""
    q, columns = given.f.q, _column_scales(given.C, diagonal)
    blocks = (given.g, columns.sqrt()), (given.h, constraint_scale(given, columns).sqrt())
    slope = typical([q / blocks[0][1], *[g.mu / unit for g, unit in blocks if g.mu is not None]])
    bounds = [v * unit for g, unit in blocks for v in (g.lower, g.upper) if v is not None]
    bounds += [] if given.d is None else [given.d * blocks[1][1]]
    curvature = typical([diagonal / columns])
    # Curvature gives a length too, or a lone bound of 1e-17 would set it.
    length = typical([*bounds, slope / curvature])
    # The curvature that would stop `x` about where its bounds do.
    stopping = (slope / length).nan_to_num(0, 0)
    otherwise = torch.where(curvature > 0, curvature, torch.where(slope > 0, slope, 1))
    stopping = torch.where(stopping > 0, stopping, otherwise)
    # Constraints tie curved coordinates to flat ones, which must not be far softer.
    tied = (stopping.sqrt() * curvature.sqrt()).fmax(stopping)
    scale = (diagonal + columns * torch.where(diagonal > 0, stopping, tied)).expand(len(q), -1)
    return scale, constraint_scale(given, scale)


def constraint_scale(given: Statement, scale: Tensor) -> Tensor:
    """The scale of `z` that gives each row of `C` unit norm, for this scale of `x`."""
    count = len(scale) if given.C.shared else len(given.f.q)
    inverse = scale.reciprocal().expand(count, -1)
    squares = given.h.pooled_diagonal(given.C.squares.mv(inverse))
    tiny = torch.finfo(scale.dtype).tiny
    return torch.where(squares > tiny**0.75, squares, inverse.amax(1, keepdim=True)).reciprocal()


def _column_scales(C: Operator, diagonal: Tensor) -> Tensor:
    """The squares of divisors that equilibrate the columns of `C`. They start from the diagonal."""
    usual = typical([diagonal]).nan_to_num(1)
    start = torch.where(diagonal > 0, diagonal / usual, 1).clamp(1 / _LIMIT, _LIMIT)
    scales = start = start.expand(len(start) if C.shared else len(C.block(None, None)), -1)
    for _ in range(_SWEEPS):
        rows = C.squares.mv(scales.reciprocal()).reciprocal().nan_to_num(0, 0)
        columns = C.squares.rmv(rows) * (C.shape[1] / C.shape[0])
        scales = torch.where(columns > 0, columns.clamp(1 / _LIMIT, _LIMIT), start)
    return scales
