"""The two views of a matrix: one for derivatives, and one for the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, Shape, flatten, take

M = TypeVar("M", bound="Operator")


class Operator(ABC):
    """A batch of `m x n` matrices, with differentiable products that broadcast.

    `leaves` are its tensors, and `layout` is all else that is needed to build it again.
    """

    # For each leaf, how many of its last dimensions are not batch dimensions.
    event_dims: ClassVar[tuple[int, ...]]

    def __init__(self, leaves: Sequence[Any], layout: Any = ()) -> None:
        self.leaves, self.layout = tuple(leaves), layout

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    @property
    def batch(self) -> Shape:
        """The batch dimensions."""
        return tuple(self.leaves[0].shape[: -self.event_dims[0]])

    @abstractmethod
    def mv(self, x: Tensor) -> Tensor:
        """`M x`, from `(..., n)` to `(..., m)`."""

    @abstractmethod
    def rmv(self, y: Tensor) -> Tensor:
        """`M' y`, from `(..., m)` to `(..., n)`."""

    @abstractmethod
    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        """The diagonal of `M' M` if `squared`, else of `M`."""

    def symmetric_mv(self, x: Tensor) -> Tensor:
        """`(M + M') x / 2`."""
        return (self.mv(x) + self.rmv(x)) / 2

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        """Each leaf's gradient of `sum(left . M right)`, summed over the problems that share it."""

        def product(*leaves: Any) -> Tensor:
            return (left * type(self)(leaves, self.layout).mv(right)).sum()

        return vjp(product, self.leaves, left.new_ones(()))

    def cast(self: M, dtype: torch.dtype) -> M:
        """The same matrices in another dtype."""
        return type(self)([v.to(dtype) if is_real(v) else v for v in self.leaves], self.layout)

    def stack(self, batch: Shape, dtype: torch.dtype, squared: bool) -> "Stack":
        """The solver's view: of `M` itself if `squared`, else of its symmetric part."""
        return OperatorStack(self.cast(dtype), batch, not squared, None)


class Stack(Batched, ABC):
    """The matrices of a flat batch. Products map `(problems, n)` to `(problems, m)`."""

    @abstractmethod
    def mv(self, x: Tensor) -> Tensor:
        """`M x`."""

    @abstractmethod
    def rmv(self, y: Tensor) -> Tensor:
        """`M' y`."""

    @abstractmethod
    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        """The diagonal of `M' M` if `squared`, else of `M`; one row if the matrix is shared."""

    @property
    @abstractmethod
    def shared(self) -> bool:
        """Whether all problems have the same matrix."""

    @property
    @abstractmethod
    def height(self) -> int:
        """The number of rows."""

    def symmetric_mv(self, x: Tensor) -> Tensor:
        """`M x` for a symmetric `M`."""
        return self.mv(x)

    def affine(self, offset: Tensor) -> Callable[[Tensor], Tensor]:
        """The map `M x + offset` for a symmetric `M`, with the least overhead a call."""
        return lambda x: self.symmetric_mv(x) + offset

    def single(self) -> "Stack | None":
        """The same matrices in float32, where that is possible and makes products quicker."""
        return None


@dataclass(frozen=True, eq=False)
class OperatorStack(Stack):
    """Any operator. One with batch dimensions always sees its whole batch, padded with zeros."""

    operator: Operator
    batch: Shape
    symmetric: bool
    rows: Tensor | None

    @property
    def shared(self) -> bool:
        return not self.operator.batch

    @property
    def height(self) -> int:
        return self.operator.shape[0]

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(self.operator.symmetric_mv if self.symmetric else self.operator.mv, x)

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(self.operator.rmv, y)

    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        return take(flatten(self.operator.diagonal(squared, like), self.batch), self.rows)

    def take(self, rows: Tensor) -> "OperatorStack":
        return self.replace(rows=rows if self.rows is None else self.rows[rows])

    def _apply(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if self.shared:
            return product(x)
        size = math.prod(self.batch)
        if self.rows is not None:
            x = x.new_zeros(size, x.shape[-1]).index_copy_(0, self.rows, x)
        return take(product(x.reshape(*self.batch, -1)).reshape(size, -1), self.rows)


def is_real(value: Any) -> bool:
    """Whether a leaf can have a derivative."""
    return isinstance(value, Tensor) and value.is_floating_point()


def vjp(function: Callable[..., Any], leaves: Sequence[Any], cotangent: Any) -> list[Any]:
    """The vector-Jacobian product in every floating-point leaf, and `None` for the others."""
    places = [i for i, leaf in enumerate(leaves) if is_real(leaf)]
    if not places:
        return [None] * len(leaves)

    def of_reals(*reals: Tensor) -> Any:
        chosen = dict(zip(places, reals, strict=True))
        return function(*(chosen.get(i, leaf) for i, leaf in enumerate(leaves)))

    gradients = torch.func.vjp(of_reals, *(leaves[i] for i in places))[1](cotangent)
    found = dict(zip(places, gradients, strict=True))
    return [found.get(i) for i in range(len(leaves))]
