"""A matrix as the solver sees it: one for each problem of a flat batch, or one that all share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, gather, take


class Stack(Batched, ABC):
    """Products map `(problems, n)` to `(problems, m)`. `like` gives the dtype and the device."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    @property
    @abstractmethod
    def shared(self) -> bool:
        """Whether all problems have the same matrix."""

    @abstractmethod
    def mv(self, x: Tensor) -> Tensor:
        """`M x`."""

    @abstractmethod
    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal, once if the matrix is shared."""

    @property
    def dense(self) -> bool:
        """Whether `block` can read entries off."""
        return False

    def rmv(self, y: Tensor) -> Tensor:
        """`M' y`. Here, for a symmetric `M`."""
        return self.mv(y)

    def symmetric_mv(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """`M x + offset` for a symmetric `M`."""
        return self.mv(x) if offset is None else self.mv(x) + offset

    def column_squares(self, like: Tensor) -> Tensor:
        """The diagonal of `M' M`."""
        raise TypeError(f"A {type(self).__name__} is not a design")

    def select_columns(self, index: Tensor) -> "Stack":
        """`M[:, index]`, for ascending `index`: one for all, or if dense one for each problem."""
        raise TypeError(f"A {type(self).__name__} has no columns to select")

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        """Rows and columns `index` (all, if `None`) of these `problems`, if `dense`."""
        raise TypeError(f"A {type(self).__name__} has no entries to read")

    def entrywise(self, function: Callable[[Tensor], Tensor]) -> "Stack":
        """The matrices with `function`, which keeps zeros, applied to each entry."""
        raise TypeError(f"A {type(self).__name__} has no entries to read")

    @functools.cached_property
    def squares(self) -> "Stack":
        """The matrices with each entry squared."""
        return self.entrywise(torch.square)

    @functools.cached_property
    def magnitudes(self) -> "Stack":
        """`|M|`, whose products bound the terms of those of `M`."""
        return self.entrywise(torch.abs)

    def product_time(self, count: int) -> float:
        """A guess at the microseconds of a product for `count` problems."""
        return 40 + 1e-2 * count * sum(self.shape)

    def gram(self, count: int) -> "Stack":
        """`M' M`, in the form that suits `count` problems."""
        return Gram(self)

    def float32(self) -> "Stack | None":
        """The same matrices in float32, where that is possible and makes products quicker."""
        return None


@dataclass(frozen=True, eq=False)
class Gram(Stack):
    """`A' A`, with products through the `design` `A`. Its blocks come from `entries` if formed."""

    design: Stack
    entries: Stack | None = None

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
        return outer_square(self.design.columns(index, problems))  # type: ignore[attr-defined]

    def product_time(self, count: int) -> float:
        return 2 * self.design.product_time(count)

    @functools.cached_property
    def magnitudes(self) -> Stack:
        return Gram(self.design.magnitudes)

    def float32(self) -> "Gram | None":
        design = self.design.float32()
        return None if design is None else Gram(design)


@dataclass(frozen=True, eq=False)
class Diagonal(Stack):
    """`values` is `(1, n)` or `(problems, n)`. If `iterated`, no block of it is ever formed."""

    values: Tensor
    iterated: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[1]

    @property
    def shared(self) -> bool:
        return len(self.values) == 1

    @property
    def dense(self) -> bool:
        return not self.iterated

    def mv(self, x: Tensor) -> Tensor:
        return self.values * x

    def diagonal(self, like: Tensor) -> Tensor:
        return self.values

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        values = take(self.values, problems)
        return torch.diag_embed(values if index is None else gather(values, index))

    def entrywise(self, function: Callable[[Tensor], Tensor]) -> "Diagonal":
        return Diagonal(function(self.values))


def outer_square(C: Tensor) -> Tensor:
    """`C C'`. A large one skips most of the redundant half."""
    k = C.shape[-2]
    if k < 256:
        return C @ C.mT
    result, half = C.new_empty(*C.shape[:-1], k), k // 2
    top, bottom = C[..., :half, :], C[..., half:, :]
    result[..., :half, :half] = outer_square(top)
    result[..., half:, half:] = outer_square(bottom)
    result[..., half:, :half] = corner = bottom @ top.mT
    result[..., :half, half:] = corner.mT
    return result
