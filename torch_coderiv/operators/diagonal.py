"""A diagonal matrix, held as a vector."""

import torch
from torch import Tensor

from ..batch import Shape, cast, flatten
from .base import Operator
from .stack import Diagonal


class DiagonalMatrix(Operator):
    """One tensor of shape `(..., n)`."""

    event_dims, key = (1,), "diagonal"

    @property
    def shape(self) -> tuple[int, int]:
        return self.leaves[0].shape[-1], self.leaves[0].shape[-1]

    def mv(self, x: Tensor) -> Tensor:
        return self.leaves[0] * x

    def rmv(self, y: Tensor) -> Tensor:
        return self.mv(y)

    def stack(self, batch: Shape, dtype: torch.dtype, symmetric: bool) -> Diagonal:
        return Diagonal(cast(flatten(self.leaves[0], batch), dtype), iterated=True)
