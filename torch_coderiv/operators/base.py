"""A matrix as autograd sees it: differentiable products that broadcast."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..batch import Shape, cast, flatten, probe, take
from ..tolerances import widest_dtype
from .equilibration import equilibrate
from .stack import Stack

M = TypeVar("M", bound="Operator")

# Compiled and exported graphs name an operator's class by its key here.
KINDS: dict[str, type["Operator"]] = {}

# Sixteen probes give each squared column norm to about 35%, which is enough for scaling.
_PROBES = 16
# Up to this order, the unit vectors cost little more than the probes and are exact.
_EXACT_ORDER = 256


class Operator(ABC):
    """A batch of `m x n` matrices, with differentiable products that broadcast.

    `leaves` are its tensors, and `layout` is all else that is needed to build it again.
    """

    # For each leaf, how many of its last dimensions are not batch dimensions.
    event_dims: ClassVar[tuple[int, ...]]
    key: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        KINDS[cls.key] = cls

    def __init__(self, leaves: Sequence[Any], layout: Any = ()) -> None:
        self.leaves, self.layout = tuple(leaves), layout

    @classmethod
    def event_dims_of(cls, layout: Any) -> tuple[int, ...]:
        """`event_dims`, which for an operator made of others depend on its layout."""
        return cls.event_dims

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

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal, for scaling. Here, from products: exact if small, and else a stand-in."""
        if self.shape[0] <= _EXACT_ORDER:
            return self.symmetric_mv(self._probes(like)).diagonal(dim1=0, dim2=-1)
        return equilibrate(self.symmetric_mv, like.new_ones(*self.batch, self.shape[0])).square()

    def column_squares(self, like: Tensor) -> Tensor:
        """The diagonal of `M' M`, for scaling. Here, from products: an estimate unless small."""
        return self.rmv(self._probes(like)).square().sum(0)

    def symmetric_mv(self, x: Tensor) -> Tensor:
        """`(M + M') x / 2`."""
        return self.mv(x).lerp(self.rmv(x), 0.5)

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        """Each leaf's gradient of `sum(left . M right)`, summed over the problems that share it."""

        def product(*leaves: Any) -> Tensor:
            return (left * type(self)(leaves, self.layout).mv(right)).sum()

        return vjp(product, self.leaves, left.new_ones(()))

    def cast(self: M, dtype: torch.dtype) -> M:
        """The same matrices in another dtype."""
        return type(self)([cast(v, dtype) if is_real(v) else v for v in self.leaves], self.layout)

    def scale_rows(self, factors: Tensor) -> "Operator":
        """`diag(factors) M`, for factors that broadcast against `(..., m)`."""
        raise TypeError(f"A {type(self).__name__} takes no weights")

    def is_in(self, dtype: torch.dtype) -> bool:
        """Whether `cast` would have nothing to do."""
        return all(v.dtype == dtype for v in self.leaves if is_real(v))

    def stack(self, batch: Shape, dtype: torch.dtype, symmetric: bool) -> Stack:
        """The solver's view of `M`, or of its `symmetric` part."""
        return OperatorStack(self.cast(dtype), batch, symmetric)

    def working_dtype(self, data: Tensor) -> torch.dtype:
        """The dtype in which to solve a problem whose other data are like `data`."""
        return widest_dtype(data.device)

    def given_dtype(self, data: Tensor) -> torch.dtype:
        """The dtype that the matrix has been rounded to."""
        return self.leaves[0].dtype

    def _probes(self, like: Tensor) -> Tensor:
        m, n = self.shape
        exact = m <= _EXACT_ORDER and m * n <= _EXACT_ORDER**2
        tests = (
            torch.eye(m, dtype=like.dtype, device=like.device)
            if exact
            else probe(_PROBES, m, like) / _PROBES**0.5
        )
        return tests.reshape(len(tests), *(1,) * len(self.batch), m)


@dataclass(frozen=True, eq=False)
class OperatorStack(Stack):
    """Any operator. One with batch dimensions always sees its whole batch, padded with zeros."""

    operator: Operator
    batch: Shape
    symmetric: bool
    problems: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def shared(self) -> bool:
        return not self.operator.batch

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(self.operator.symmetric_mv if self.symmetric else self.operator.mv, x)

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(self.operator.rmv, y)

    def diagonal(self, like: Tensor) -> Tensor:
        return take(flatten(self.operator.diagonal(like), self.batch), self.problems)

    def column_squares(self, like: Tensor) -> Tensor:
        return take(flatten(self.operator.column_squares(like), self.batch), self.problems)

    def take(self, problems: Tensor) -> "OperatorStack":
        if self.shared:
            return self
        return self.replace(problems=problems if self.problems is None else self.problems[problems])

    def _apply(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if self.shared:
            return product(x)
        size = math.prod(self.batch)
        if self.problems is not None:
            x = x.new_zeros(size, x.shape[-1]).index_copy_(0, self.problems, x)
        return take(product(x.reshape(*self.batch, -1)).reshape(size, -1), self.problems)


def is_real(value: Any) -> bool:
    """Whether a leaf can have a derivative."""
    return isinstance(value, Tensor) and value.is_floating_point()


def savable(value: Any) -> Any:
    """Autograd cannot save a tensor that was made in inference mode, but it can save a copy."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def vjp(function: Callable[..., Any], leaves: Sequence[Any], cotangent: Any) -> list[Any]:
    """The vector-Jacobian product in every floating-point leaf, and `None` for the others."""
    places = [i for i, leaf in enumerate(leaves) if is_real(leaf)]
    if not places:
        return [None] * len(leaves)

    def of_reals(*reals: Tensor) -> Any:
        chosen = dict(zip(places, reals, strict=True))
        return function(*(chosen.get(i, leaf) for i, leaf in enumerate(leaves)))

    # A view sheds the wrapper of a transform that has ended, on which `vjp` would fail.
    reals = [leaves[i].view_as(leaves[i]) for i in places]
    gradients = torch.func.vjp(of_reals, *reals)[1](cotangent)
    found = dict(zip(places, gradients, strict=True))
    return [found.get(i) for i in range(len(leaves))]
