"""One sparse matrix whose rows each problem weights in its own way, as folds and bootstraps do."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, flatten, take
from .base import Operator

# The order up to which the CPU's kernel takes a sparse design's `A' A` as a dense matrix.
_SMALL = 1024


@dataclass(frozen=True, eq=False)
class Weighted(Operator):
    """`diag(factors) matrix`. The `factors` are `(..., m)`, and the sparse `matrix` is shared."""

    event_dims = (1,)

    factors: Tensor
    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def shared(self) -> bool:
        return False

    @property
    def apart(self) -> bool:
        """Whether the problems are best solved one by one, as each needs a sparse factor."""
        return self.factors.is_cpu and self.shape[1] > _SMALL

    def mv(self, x: Tensor) -> Tensor:
        return self.factors * self.matrix.mv(x)

    def rmv(self, y: Tensor) -> Tensor:
        return self.matrix.rmv(self.factors * y)

    def flat(self, batch: Shape, dtype: torch.dtype) -> "Weighted":
        return Weighted(flatten(self.factors, batch, dtype), self.matrix.flat(batch, dtype))

    def take(self, problems: Tensor) -> Operator:  # type: ignore[override]
        """One problem gets a matrix of its own, which every sparse solver takes."""
        factors = take(self.factors, problems)
        if len(problems) == 1:
            return self.matrix.scale_rows(factors[0])
        return Weighted(factors, self.matrix)

    def column_squares(self, like: Tensor) -> Tensor:
        return self.matrix.squares.rmv(self.factors.square())

    def select_columns(self, index: Tensor) -> "Weighted":
        return Weighted(self.factors, self.matrix.select_columns(index))

    def product_time(self, count: int) -> float:
        return self.matrix.product_time(count)
