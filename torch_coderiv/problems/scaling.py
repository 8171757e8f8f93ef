"""The units in which a problem is solved."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, inf_norm
from ..tolerances import FALL_OF_WEIGHT


def typical(parts: list[Tensor]) -> Tensor:
    """A geometric mean of the magnitudes that are finite and not zero; NaN if there is none.

    An entry counts the less, the more digits it is from 1. Those far from it are what people write
    for a forbidden choice or an absent bound, and what rounding or a tail leaves of a zero.
    """
    count = max(len(v) for v in parts)
    joined = torch.cat([v.expand(count, -1) for v in parts], 1) if len(parts) > 1 else parts[0]
    logs = joined.abs().log()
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
        fits_float32: Whether float32 can hold the data.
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
    fits_float32: bool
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
