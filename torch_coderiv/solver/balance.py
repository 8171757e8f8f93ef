"""Units for a lifted problem, in which the rows and the columns of `C` have about unit norm, and
`x` is about as large as the multipliers. `Q`'s diagonal alone will not do, as it may be zero."""

import torch
from torch import Tensor

from ..operators import KKT
from ..penalties import Penalty

# Sweeps that bring geometric means to 1, which undoes any units; and then norms, which are not
# misled by tiny entries.
_SWEEPS_OF_MEANS, _SWEEPS_OF_NORMS = 3, 2
# An entry this far below the largest has no say in the scale, nor has a bound beyond the second.
_NEGLIGIBLE, _AS_GOOD_AS_INFINITE = 1e-10, 1e15


def balanced_metric(kkt: KKT, q: Tensor, g: Penalty, diagonal: Tensor) -> Tensor:
    """The metric of `(x, z, y)`, given the `diagonal` of `Q`."""
    columns = _column_scales(kkt, diagonal)
    root, tiny = columns.sqrt(), torch.finfo(q.dtype).tiny
    rows = kkt.squares.mv(columns.reciprocal())
    units = torch.cat([root, torch.where(rows > 0, rows.rsqrt(), 0), 0 * rows], 1)
    mu, lower, upper = (getattr(g, name) for name in ("mu", "lower", "upper"))
    slopes = [kkt.split(q)[0] / root, *([] if mu is None else [mu / units])]
    bounds = [bound for bound in (lower, upper) if bound is not None]
    lengths = [bound * (bound.abs() < _AS_GOOD_AS_INFINITE) * units for bound in bounds]
    slope, curvature = _typical(slopes, q), _typical([diagonal / columns], q)
    # The curvature that would stop `x` about where its bounds do.
    stiffness = (slope / _typical(lengths, q)).nan_to_num_(0, 0)
    fallback = torch.where(curvature > 0, curvature, torch.where(slope > 0, slope, 1))
    stiffness = torch.where(stiffness > 0, stiffness, fallback)
    # Rows pass the forces of curved coordinates on to flat ones, which must not be far softer.
    passed_on = (stiffness.sqrt() * curvature.sqrt()).fmax(stiffness)
    metric = torch.addcmul(diagonal, torch.where(diagonal > 0, stiffness, passed_on), columns)
    rows = kkt.squares.mv(metric.reciprocal().expand(len(q), -1))
    rows = torch.where(rows > tiny, rows, stiffness.reciprocal())
    both = g.pooled_diagonal(torch.cat([metric.expand(len(q), -1), rows, rows], 1))
    rows = kkt.split(both)[1]
    return torch.cat([kkt.split(both)[0], rows.reciprocal(), rows], 1)


def _column_scales(kkt: KKT, diagonal: Tensor) -> Tensor:
    """The squares of divisors that equilibrate the columns of `C`. They start from the diagonal."""
    present = kkt.squares.entrywise(torch.sign)
    logs = kkt.squares.entrywise(lambda v: torch.where(v > 0, v, 1).log_())
    start = torch.where(diagonal > 0, diagonal, _typical([diagonal], diagonal).nan_to_num(1)).log_()
    count = len(start) if kkt.C.shared else len(kkt.C.block(None, None))
    scales, ones = start.expand(count, -1), start.new_ones(count, start.shape[1])
    in_row, row_sums = present.mv(ones).clamp_(min=1), logs.mv(ones)
    in_column, column_sums = (v.rmv(torch.ones_like(in_row)) for v in (present, logs))
    for _ in range(_SWEEPS_OF_MEANS):
        rows = (row_sums - present.mv(scales)) / in_row
        scales = torch.where(in_column > 0, (column_sums - present.rmv(rows)) / in_column, start)
    scales = scales.exp()
    for _ in range(_SWEEPS_OF_NORMS):
        rows = kkt.squares.mv(scales.reciprocal()).reciprocal_().nan_to_num_(0, 0)
        scales = torch.where(in_column > 0, kkt.squares.rmv(rows), scales)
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
