"""A diagonal matrix, held as a vector."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Shape, flatten, gather, take
from .base import Operator


@dataclass(frozen=True, eq=False)
class Diagonal(Operator):
    """`values` is `(..., n)`. If `iterated`, no block of it is ever formed."""

    event_dims = (1,)

    values: Tensor
    iterated: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-1], self.values.shape[-1]

    @property
    def dense(self) -> bool:
        return not self.iterated

    def mv(self, x: Tensor) -> Tensor:
        return self.values * x

    def flat(self, batch: Shape, dtype: torch.dtype) -> "Diagonal":
        return Diagonal(flatten(self.values, batch, dtype), iterated=True)

    def diagonal(self, like: Tensor) -> Tensor:
        return self.values

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        values = take(self.values, problems)
        return torch.diag_embed(values if index is None else gather(values, index))
