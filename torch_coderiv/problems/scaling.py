"""The units in which a problem is solved. They guide the algorithms, and have no say in whether
an answer passes.

With constraints, `Q`'s diagonal alone will not do, as it may be zero. There the rows and the
columns of `C` get about unit norm, and `x` is about as large as the multipliers, whatever outliers
the data hold.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, inf_norm, joined
from ..operators import Operator
from ..tolerances import FALL_OF_WEIGHT
from .point import Statement

# Ruiz's sweeps over rows and columns. They go by norms, which tiny entries cannot move.
_SWEEPS = 4
# No column's square is scaled by more than this, so that one of tiny entries stays tiny.
_LIMIT = 1e16


def typical(parts: list[Tensor]) -> Tensor:
    """A geometric mean of the magnitudes that are finite and not zero; NaN if there is none.

    An entry counts the less, the more digits it is from 1. Those far from it are what people write
    for a forbidden choice or an absent bound, and what rounding or a tail leaves of a zero.
    """
    logs = joined(*parts).abs().log()
    weights = (logs.abs() / -FALL_OF_WEIGHT).nan_to_num(-torch.inf, neginf=-torch.inf).softmax(1)
    return (weights * logs.nan_to_num(0, 0, 0)).sum(1, keepdim=True).exp()


@dataclass(frozen=True, eq=False)
class Scaling(Batched):
    """The units in which `Q` has a unit diagonal. They act through a step for each coordinate,
    so the data are not touched, and bounds stay exact.

    Attributes:
        scale: `Q`'s diagonal, pooled as the penalty needs, and never zero.
        root: Its square root.
        x_weight: The same, but zero where `Q` has no curvature.
        q_size: The magnitude of each entry of `q` in these units.
        q_norm: The largest of them.
        divergence_bound: The norm of `x` at which rounding begins to swamp `q`.
        lipschitz: An estimate of the norm of `Q` in these units.
        step: `1 / (lipschitz * scale)`, the paper's gamma.
        forcing: The data that take `x` away from zero, in these units, unless `q_norm` is typical.
        diagonal: `Q`'s own diagonal, if pooling has hidden a wide spread in it.
    """

    scale: Tensor
    root: Tensor
    x_weight: Tensor
    q_size: Tensor
    q_norm: Tensor
    divergence_bound: Tensor
    lipschitz: Tensor
    step: Tensor
    forcing: list[Tensor] | None = None
    diagonal: Tensor | None = None

    @functools.cached_property
    def typical(self) -> Tensor:
        """A size of `x` in these units that outliers do not move."""
        return self.q_norm if self.forcing is None else typical(self.forcing).nan_to_num(1.0)

    def x_norm(self, x: Tensor) -> Tensor:
        """The largest entry of `x` in these units."""
        return inf_norm(x * self.x_weight)

    def unpooled(self) -> "Scaling":
        """The units of each column's own norm, where pooling has hidden them."""
        if self.diagonal is None:
            return self
        scale = torch.where(self.diagonal > 0, self.diagonal, self.scale)
        return self.replace(scale=scale, root=scale.sqrt(), x_weight=self.diagonal.sqrt())


class Sizes(NamedTuple):
    """In those units, the size of the terms of the data's equations, and of the gradient's.

    The rounding of each is `eps` times its size. They differ only for least squares on `A` itself.
    """

    data: Tensor
    gradient: Tensor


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
