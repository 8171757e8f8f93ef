"""The Hessian of the loss, for a flat batch."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import memory
from ..batch import Batched, gather
from .base import Operator
from .dense import Dense


@dataclass(frozen=True, eq=False)
class Gram(Operator):
    """`A' A`, with products through the `design` `A`. Its blocks come from `entries` if formed."""

    design: Operator
    entries: Operator | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[1], self.design.shape[1]

    @property
    def shared(self) -> bool:
        return self.design.shared

    @property
    def dense(self) -> bool:
        return self.design.dense

    def mv(self, x: Tensor) -> Tensor:
        return self.design.rmv(self.design.mv(x))

    def diagonal(self, like: Tensor) -> Tensor:
        return self.design.column_squares(like)

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        if self.entries is not None:
            return self.entries.block(index, problems)
        columns = self.design.columns(index, problems)  # type: ignore[attr-defined]
        return columns @ columns.mT

    def product_time(self, count: int) -> float:
        return 2 * self.design.product_time(count)

    @functools.cached_property
    def magnitudes(self) -> Operator:
        return Gram(self.design.magnitudes)


def gram_of(design: Operator, count: int) -> Operator:
    """`A' A`, in the form that suits `count` problems."""
    if not isinstance(design, Dense):
        return Gram(design)
    matrices, m, n = design.data.shape
    if n <= m:
        return design.multiplied_out
    # A wide design's is formed only if it is no larger than the solutions are.
    return Gram(design, None if matrices * n > count else design.multiplied_out)


@dataclass(frozen=True, eq=False)
class Hessian(Batched):
    """`Q = M + diag(ridge)`, for a symmetric `M`.

    One that is not dense may have a `factoriser`, which does the work of `linalg.factor`.
    """

    matrix: Operator
    ridge: Tensor | None = None
    factoriser: Callable[..., Any] | None = None

    def __call__(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """`Q x + offset`."""
        product = self.matrix.symmetric_mv(x, offset)
        return product if self.ridge is None else torch.addcmul(product, self.ridge, x)

    @property
    def shared(self) -> bool:
        """Whether all problems have the same Hessian."""
        return self.matrix.shared and (self.ridge is None or len(self.ridge) == 1)

    @property
    def design(self) -> Operator | None:
        """`A`, if `M` is held as `A' A`."""
        return self.matrix.design if isinstance(self.matrix, Gram) else None

    @property
    def rank(self) -> int:
        """A bound on the rank of `M`."""
        return min((self.design or self.matrix).shape)

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal, once if the Hessian is shared."""
        diagonal = self.matrix.diagonal(like)
        return diagonal if self.ridge is None else diagonal + self.ridge

    def terms(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """`|Q| |x| + offset`."""
        return Hessian(self.matrix.magnitudes, self.ridge)(x.abs(), offset)

    def with_ridge(self, ridge: Tensor) -> "Hessian":
        """The same with more on its diagonal."""
        return self.replace(ridge=ridge if self.ridge is None else self.ridge + ridge)

    def restrict(self, index: Tensor, count: int) -> tuple["Hessian", Operator]:
        """The Hessian of the design's columns `index` for `count` problems, and those columns."""
        assert self.design is not None
        columns = self.design.select_columns(index)
        ridge = None if self.ridge is None else gather(self.ridge, index)
        return Hessian(gram_of(columns, count), ridge), columns

    def block(self, index: Tensor | None, problems: Tensor | None, like: Tensor) -> Tensor:
        """Rows and columns `index` (all, if `None`) of `M` for these `problems`.

        `like` has a vector for each of those. Unless `M` is dense, this takes a product a column.
        """
        if self.matrix.dense:
            return self.matrix.block(index, problems)
        matrix = self.matrix if problems is None else self.matrix.take(problems)
        n = self.matrix.shape[1]
        if index is None:
            index = torch.arange(n, device=like.device).expand(1 if matrix.shared else len(like), n)
        longest = max((self.design or matrix).shape)
        width = memory.chunk_length(4 * len(index) * longest * like.element_size())
        parts = []
        for columns in index.split(width if matrix.shared else 1, dim=1):
            units = like.new_zeros(columns.numel(), n).scatter_(1, columns.reshape(-1, 1), 1)
            images = matrix.symmetric_mv(units).view(len(index), -1, n)
            parts.append(images.gather(2, index[:, None].expand(-1, images.shape[1], -1)))
        return torch.cat(parts, dim=1)

    def explicit(self, like: Tensor) -> "Hessian":
        """The same Hessian as dense `n x n` matrices. `like` has a vector for each problem."""
        if isinstance(self.matrix, Dense):
            return self
        data = self.block(None, None, like)
        return Hessian(Dense(torch.lerp(data, data.mT, 0.5)), self.ridge)
