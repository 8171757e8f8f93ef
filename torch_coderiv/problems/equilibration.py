"""Units for a problem with constraints, in which the rows and the columns of `C` have about unit
norm, and `x` is about as large as the multipliers. `Q`'s diagonal alone will not do, as it may be
zero."""

import torch
from torch import Tensor

from ..operators import Stack
from .composite import Statement

# Sweeps that bring geometric means to 1, which undoes any units; and then norms, which are not
# misled by tiny entries.
_SWEEPS_OF_MEANS, _SWEEPS_OF_NORMS = 3, 2
# An entry this far below the largest has no say in the scale, nor has a bound beyond the second.
_NEGLIGIBLE, _AS_GOOD_AS_INFINITE = 1e-10, 1e15


def equilibrate(given: Statement, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """The scales of `x` and `z`, given the `diagonal` of `Q`."""
    C, q, columns = given.C, given.f.q, _column_scales(given.C, diagonal)
    root, tiny = columns.sqrt(), torch.finfo(q.dtype).tiny
    rows = C.squares.mv(columns.reciprocal())
    blocks = (given.g, root), (given.h, torch.where(rows > 0, rows.rsqrt(), 0))
    slopes = [q / root, *[g.mu / unit for g, unit in blocks if g.mu is not None]]
    bounds = [(v, unit) for g, unit in blocks for v in (g.lower, g.upper) if v is not None]
    lengths = [v * (v.abs() < _AS_GOOD_AS_INFINITE) * unit for v, unit in bounds]
    slope, curvature = _typical(slopes, q), _typical([diagonal / columns], q)
    # The curvature that would stop `x` about where its bounds do.
    stiffness = (slope / _typical(lengths, q)).nan_to_num_(0, 0)
    fallback = torch.where(curvature > 0, curvature, torch.where(slope > 0, slope, 1))
    stiffness = torch.where(stiffness > 0, stiffness, fallback)
    # Constraints tie curved coordinates to flat ones, which must not be far softer.
    passed_on = (stiffness.sqrt() * curvature.sqrt()).fmax(stiffness)
    scale = torch.addcmul(diagonal, torch.where(diagonal > 0, stiffness, passed_on), columns)
    rows = C.squares.mv(scale.reciprocal().expand(len(q), -1))
    rows = torch.where(rows > tiny, rows, stiffness.reciprocal())
    return scale.expand(len(q), -1), given.h.pooled_diagonal(rows).reciprocal()


def _column_scales(C: Stack, diagonal: Tensor) -> Tensor:
    """The squares of divisors that equilibrate the columns of `C`. They start from the diagonal."""
    present = C.squares.entrywise(torch.sign)
    logs = C.squares.entrywise(lambda v: torch.where(v > 0, v, 1).log_())
    start = torch.where(diagonal > 0, diagonal, _typical([diagonal], diagonal).nan_to_num(1)).log_()
    count = len(start) if C.shared else len(C.block(None, None))
    scales, ones = start.expand(count, -1), start.new_ones(count, start.shape[1])
    in_row, row_sums = present.mv(ones).clamp_(min=1), logs.mv(ones)
    in_column, column_sums = (v.rmv(torch.ones_like(in_row)) for v in (present, logs))
    for _ in range(_SWEEPS_OF_MEANS):
        rows = (row_sums - present.mv(scales)) / in_row
        scales = torch.where(in_column > 0, (column_sums - present.rmv(rows)) / in_column, start)
    scales = scales.exp()
    for _ in range(_SWEEPS_OF_NORMS):
        rows = C.squares.mv(scales.reciprocal()).reciprocal_().nan_to_num_(0, 0)
        scales = torch.where(in_column > 0, C.squares.rmv(rows), scales)
    return scales


def _typical(parts: list[Tensor], like: Tensor) -> Tensor:
    """The geometric mean of the entries that are finite and not zero; NaN if there is none."""
    if not parts:
        return like.new_full((1, 1), torch.nan)
    count = max(len(v) for v in parts)
    sizes = torch.cat([v.expand(count, -1) for v in parts], 1).abs_().nan_to_num_(0, 0)
    # Data often hold rounding errors where zeros were meant.
    logs = sizes.masked_fill_(sizes <= _NEGLIGIBLE * sizes.amax(1, True), torch.nan).log_()
    return logs.nanmean(1, keepdim=True).exp_()
