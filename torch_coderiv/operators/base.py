"""What every matrix provides."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, Shape, cast_all, flatten, probe, take
from ..tolerances import widest_dtype

M = TypeVar("M", bound="Operator")

# Sixteen probes give each squared column norm to about 35%, which is enough for scaling.
_PROBES = 16
# Up to this order, the unit vectors cost little more than the probes and are exact.
_EXACT_ORDER = 256
# Eight probes give a row's norm to about 25%. No more unit vectors than this give it exactly.
_ROW_PROBES = 8
# Each sweep halves the error in a weight's exponent, and this many cover the range of float64.
_SWEEPS = 10
# Rows whose norms are within this factor of 1 are equilibrated well enough.
_EQUILIBRATED = 4.0


class Operator(Batched, ABC):
    """A batch of `m x n` matrices.

    In the caller's shapes its products broadcast, and are differentiable in its `leaves`. The
    solver takes it `flat`: one matrix for each problem, or one that all share. An argument `like`
    gives the dtype and the device.
    """

    # For each leaf, how many of its last dimensions are not batch dimensions.
    event_dims: ClassVar[tuple[int, ...]] = ()
    # All that `of` needs beside the leaves.
    layout: Any = ()

    @classmethod
    def of(cls: Any, leaves: Sequence[Any], layout: Any) -> "Operator":
        """The operator that has these."""
        return cls(*leaves, layout) if layout else cls(*leaves)

    @property
    def leaves(self) -> tuple[Any, ...]:
        """Its tensors."""
        return tuple(vars(self).values())[: len(self.event_dims)]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    @property
    def batch(self) -> Shape:
        """The batch dimensions."""
        return tuple(self.leaves[0].shape[: -self.event_dims[0]])

    @property
    def shared(self) -> bool:
        """Whether all problems have the same matrix."""
        return math.prod(self.batch) == 1

    @property
    def dense(self) -> bool:
        """Whether `block` can read entries off."""
        return False

    @abstractmethod
    def mv(self, x: Tensor) -> Tensor:
        """`M x`, from `(..., n)` to `(..., m)`."""

    def rmv(self, y: Tensor) -> Tensor:
        """`M' y`. Here, for a symmetric `M`."""
        return self.mv(y)

    def symmetric_mv(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """`M x + offset` for a symmetric `M`."""
        return self.mv(x) if offset is None else self.mv(x) + offset

    def mean_mv(self, x: Tensor) -> Tensor:
        """`(M + M') x / 2`."""
        return self.mv(x).lerp(self.rmv(x), 0.5)

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        """Each leaf's gradient of `sum(left . M right)`, summed over the problems that share it."""

        def product(*leaves: Any) -> Tensor:
            return (left * self.of(leaves, self.layout).mv(right)).sum()

        return vjp(product, self.leaves, left.new_ones(()))

    def cast(self: M, dtype: torch.dtype) -> M:
        """The same matrices in another dtype."""
        return self.of(cast_all(self.leaves, dtype), self.layout)  # type: ignore[return-value]

    def working_dtype(self, data: Tensor) -> torch.dtype:
        """The dtype in which to solve a problem whose other data are like `data`."""
        return widest_dtype(data.device)

    def flat(self, batch: Shape, dtype: torch.dtype) -> "Operator":
        """The same matrices for the flattened `batch`."""
        return Flattened(self.cast(dtype), batch)

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal, for scaling. Here, from products: exact if small, and else a stand-in."""
        if self.shape[0] <= _EXACT_ORDER:
            return self.mean_mv(self._probes(like)).diagonal(dim1=0, dim2=-1)
        return row_weights(self.mean_mv, like.new_ones(*self.batch, self.shape[0])).square()

    def column_squares(self, like: Tensor) -> Tensor:
        """The diagonal of `M' M`, for scaling. Here, from products: an estimate unless small."""
        return self.rmv(self._probes(like)).square().sum(0)

    def product_time(self, count: int) -> float:
        """A guess at the microseconds of a product for `count` problems."""
        return 40 + 1e-2 * count * sum(self.shape)

    @property
    def symmetric_part(self) -> "Operator":
        """`(M + M') / 2`. Here, for a symmetric `M`."""
        return self

    @functools.cached_property
    def squares(self) -> "Operator":
        """The matrices with each entry squared."""
        return self.entrywise(torch.square)

    @functools.cached_property
    def magnitudes(self) -> "Operator":
        """`|M|`, whose products bound the terms of those of `M`."""
        return self.entrywise(torch.abs)

    def entrywise(self, function: Callable[[Tensor], Tensor]) -> "Operator":
        """The matrices with `function`, which keeps zeros, applied to each entry."""
        return self.of([function(self.leaves[0]), *self.leaves[1:]], self.layout)

    def scale_rows(self, factors: Tensor) -> "Operator":
        """`diag(factors) M`, for factors that broadcast against `(..., m)`."""
        raise TypeError(f"A {type(self).__name__} takes no weights")

    def select_columns(self, index: Tensor) -> "Operator":
        """`M[:, index]`, for ascending `index`: one for all, or if dense one for each problem."""
        raise TypeError(f"A {type(self).__name__} has no columns to select")

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        """Rows and columns `index` (all, if `None`) of these `problems`, if `dense`."""
        raise TypeError(f"A {type(self).__name__} has no entries to read")

    def _probes(self, like: Tensor) -> Tensor:
        m, n = self.shape
        if m <= _EXACT_ORDER and m * n <= _EXACT_ORDER**2:
            tests = torch.eye(m, dtype=like.dtype, device=like.device)
        else:
            tests = probe(_PROBES, m, like) / _PROBES**0.5
        return tests.reshape(len(tests), *(1,) * len(self.batch), m)


@dataclass(frozen=True, eq=False)
class Flattened(Operator):
    """An `operator` that cannot be taken apart, or its symmetric part, for the flattened batch of
    the shape `whole`. One with batch dimensions always sees all of it, padded with zeros."""

    operator: Operator
    whole: Shape
    symmetric: bool = False
    problems: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def shared(self) -> bool:
        return not self.operator.batch

    @property
    def symmetric_part(self) -> "Flattened":
        return self.replace(symmetric=True)

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(self.operator.mean_mv if self.symmetric else self.operator.mv, x)

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(self.operator.rmv, y)

    def diagonal(self, like: Tensor) -> Tensor:
        return take(flatten(self.operator.diagonal(like), self.whole), self.problems)

    def column_squares(self, like: Tensor) -> Tensor:
        return take(flatten(self.operator.column_squares(like), self.whole), self.problems)

    def take(self, problems: Tensor) -> "Flattened":
        if self.shared:
            return self
        return self.replace(problems=problems if self.problems is None else self.problems[problems])

    def _apply(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if self.shared:
            return product(x)
        size = math.prod(self.whole)
        if self.problems is not None:
            x = x.new_zeros(size, x.shape[-1]).index_copy_(0, self.problems, x)
        return take(product(x.reshape(*self.whole, -1)).reshape(size, -1), self.problems)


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


def row_weights(product: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
    """Weights `w` that give `H / (w w')` rows of about unit norm; zero for a row of zeros.

    They stand in for the root of the diagonal, which would take `n` products to find.
    """
    n = guess.shape[-1]
    if n <= _ROW_PROBES:
        tests = torch.eye(n, dtype=guess.dtype, device=guess.device)
    else:  # Unit columns make the estimate exact for a diagonal matrix.
        tests = torch.nn.functional.normalize(probe(_ROW_PROBES, n, guess), dim=0)
    weight = guess
    for _ in range(_SWEEPS):
        weight = torch.where(weight > 0, weight, 1)
        norms = torch.zeros_like(weight)
        for test in tests:
            norms = torch.hypot(norms, product(test / weight) / weight)
        weight = weight * norms.sqrt()
        if not ((norms > _EQUILIBRATED) | ((norms > 0) & (norms < 1 / _EQUILIBRATED))).any():
            break
    return weight
