"""One sparse matrix whose rows each problem weights in its own way, as folds and bootstraps do."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Shape, flatten, take
from .base import Operator
from .sparse import Sparse, SparseStack
from .stack import Stack

# The order up to which the CPU's kernel takes a sparse design's `A' A` as a dense matrix.
_SMALL = 1024


class WeightedSparse(Operator):
    """`diag(factors) M`. The leaves are the factors, `(..., m)`, and those of the shared `M`."""

    event_dims, key = (1, 1, 1, 1), "weighted"

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout

    @property
    def plain(self) -> Sparse:
        """`M`."""
        return Sparse(self.leaves[1:], self.layout)

    def mv(self, x: Tensor) -> Tensor:
        return self.leaves[0] * self.plain.mv(x)

    def rmv(self, y: Tensor) -> Tensor:
        return self.plain.rmv(self.leaves[0] * y)

    def stack(self, batch: Shape, dtype: torch.dtype, symmetric: bool) -> Stack:
        matrix = self.plain.stack(batch, dtype, symmetric=False)
        assert isinstance(matrix, SparseStack)
        return WeightedStack(matrix, flatten(self.leaves[0].to(dtype), batch))

    def to_dense(self) -> Tensor:
        """The same matrices as one tensor."""
        return self.plain.scale_rows(self.leaves[0]).to_dense()


@dataclass(frozen=True, eq=False)
class WeightedStack(Stack):
    """The solver's view. `factors` is `(problems, m)`."""

    matrix: SparseStack
    factors: Tensor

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

    def take(self, problems: Tensor) -> Stack:  # type: ignore[override]
        """One problem gets a matrix of its own, which every sparse solver takes."""
        if len(problems) != 1:
            return WeightedStack(self.matrix, take(self.factors, problems))
        return self.matrix.scale_rows(take(self.factors, problems)[0])

    def mv(self, x: Tensor) -> Tensor:
        return self.factors * self.matrix.mv(x)

    def rmv(self, y: Tensor) -> Tensor:
        return self.matrix.rmv(self.factors * y)

    def diagonal(self, like: Tensor) -> Tensor:
        raise TypeError("Only a design has weights")

    def column_squares(self, like: Tensor) -> Tensor:
        return self.matrix.entrywise(torch.square).rmv(self.factors.square())

    def select_columns(self, index: Tensor) -> "WeightedStack":
        return WeightedStack(self.matrix.select_columns(index), self.factors)

    def product_time(self, count: int) -> float:
        return self.matrix.product_time(count)

    def float32(self) -> "WeightedStack":
        return WeightedStack(self.matrix.float32(), self.factors.float())


def with_scaled_rows(matrix: Operator, factors: Tensor) -> Operator:
    """`diag(factors) M`, without a copy of a shared sparse `M` for each problem."""
    if isinstance(matrix, Sparse) and not matrix.batch and factors.shape[:-1].numel() > 1:
        factors = factors.expand(*factors.shape[:-1], matrix.shape[0])
        return WeightedSparse([factors, *matrix.leaves], matrix.shape)
    return matrix.scale_rows(factors)
