"""Dense and diagonal matrices. One that several problems share is never copied for each."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, broadcast, flatten, gather, take, unexpand
from .base import Operator

# Below this order, torch multiplies a batch with a loop of its own, and not with BLAS.
_BLAS_ORDER = 20
# This many entries stay in the CPU's cache.
_CACHED_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Dense(Operator):
    """`data` is `(..., m, n)`. In a flat batch it is `(1, m, n)` or `(problems, m, n)`, unless
    `slots` says who uses which.

    Then each matrix has `group` consecutive slots, and problem `i` has the slot `slots[i]`.
    """

    event_dims = (2,)

    data: Tensor
    slots: Tensor | None = None
    group: int = 1

    @property
    def leaves(self) -> tuple[Tensor]:
        return (self.data,)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]

    @property
    def shared(self) -> bool:
        return self.data.shape[:-2].numel() == 1

    @property
    def dense(self) -> bool:
        return True

    def mv(self, x: Tensor) -> Tensor:
        return self._times(x, self.data.mT)

    def rmv(self, y: Tensor) -> Tensor:
        return self._times(y, self.data)

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        own = tuple(self.data.shape[:-2])
        batch = broadcast([left.shape[:-1], right.shape[:-1], own])
        left, right = _by_matrix(left, batch, own)[0], _by_matrix(right, batch, own)[0]
        return [(left.mT @ right).reshape(self.data.shape)]

    def scale_rows(self, factors: Tensor) -> "Dense":
        nbytes = math.prod(broadcast([self.data.shape, (*factors.shape, 1)])) * factors.itemsize
        what, remedy = "A weighted copy of A for each problem", "Solve fewer problems at a time."
        memory.require(nbytes, factors.device, what, remedy)
        return Dense(self.data * factors[..., None])

    def flat(self, batch: Shape, dtype: torch.dtype) -> "Dense":
        data = self.data if self.data.dim() == 2 else unexpand(self.data, 2)
        own, count = data.shape[:-2], data.shape[:-2].numel()
        if data.dtype != dtype or 0 in data.stride()[-2:]:
            _require_copy(data, dtype)
            data = data.to(dtype)
        data = data if len(own) == 1 else data.reshape(count, *data.shape[-2:])
        if count in (1, math.prod(batch)):
            return Dense(data)
        owners = torch.arange(count, device=data.device).reshape(own).expand(batch).reshape(-1)
        return Dense(data, owners.argsort(stable=True).argsort(), math.prod(batch) // count)

    def symmetric_mv(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        if offset is not None and self.shared:
            return torch.addmm(offset, x, self.data[0])
        if offset is not None and self.slots is None and not x.is_cpu:
            return torch.baddbmm(offset.unsqueeze(1), x.unsqueeze(1), self.data).squeeze(1)
        # BLAS is quicker along rows, and torch's own loop along columns.
        product = self._times(x, self.data if x.shape[1] >= _BLAS_ORDER else self.data.mT)
        return product if offset is None else product.add_(offset)

    def diagonal(self, like: Tensor) -> Tensor:
        return self.spread(self.data.diagonal(dim1=1, dim2=2).contiguous())

    def column_squares(self, like: Tensor) -> Tensor:
        if not self.data.is_cpu:
            return self.spread(torch.linalg.vector_norm(self.data, dim=1).square_())
        # A few rows at a time stay in the cache, and need no second copy of the matrix.
        rows = memory.chunk_length(len(self.data) * self.shape[1], _CACHED_ENTRIES)
        total = torch.zeros_like(self.data[:, :rows])
        for part in self.data.split(rows, 1):
            total[:, : part.shape[1]].addcmul_(part, part)
        return self.spread(total.sum(1))

    def select_columns(self, index: Tensor) -> "Dense":
        return Dense(self.columns(index, None).mT)

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        if index is None:
            whole = problems is None and self.slots is None
            return self.data if whole else take(self.data, self._owners(problems))
        n = self.shape[1]
        starts = index * n
        if (owners := self._owners(problems)) is not None:
            starts = starts + owners[:, None] * (n * n)
        places = starts[:, :, None] + index[:, None, :]
        flat = self.data.reshape(1, -1).expand(len(index), -1)
        return flat.gather(1, places.flatten(1)).view_as(places)

    def columns(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        """`M[:, index]'` for these `problems`, with shape `(problems, k, m)`."""
        if index is None:
            return self.block(None, problems).mT
        if (owners := self._owners(problems)) is not None:
            return self.data.mT[owners[:, None], index]
        chosen = self.data[0].gather(1, index.reshape(1, -1).expand(self.shape[0], -1))
        return chosen.T.unflatten(0, index.shape)

    def entrywise(self, function: Callable[[Tensor], Tensor]) -> "Dense":
        return Dense(function(self.data), self.slots, self.group)

    def take(self, problems: Tensor) -> "Dense":
        if self.shared:
            return self
        # Copies beat so many empty slots.
        if self.slots is None or len(problems) <= len(self.data):
            return Dense(self.block(None, problems))
        return Dense(self.data, self.slots[problems], self.group)

    def for_kernel(self) -> tuple[Tensor, Tensor | None]:
        """The matrices, and which of them each problem has, if that is not plain."""
        return self.data, None if self.slots is None else self.slots // self.group

    def spread(self, values: Tensor) -> Tensor:
        """Turn one vector for each matrix into one for each problem, unless all share it."""
        return values if self.slots is None else take(values, self.slots // self.group)

    @functools.cached_property
    def symmetric_part(self) -> "Dense":
        """`(M + M') / 2`."""
        data = self.data
        _require_copy(data, data.dtype)
        # The sum is symmetric to the last bit, and the interpolation takes one launch.
        mean = (data + data.mT).mul_(0.5) if data.is_cpu else data.lerp(data.mT, 0.5)
        return Dense(mean.contiguous(), self.slots, self.group)

    @functools.cached_property
    def multiplied_out(self) -> "Dense":
        """`M' M`."""
        return Dense(self.data.mT @ self.data, self.slots, self.group)

    def _owners(self, problems: Tensor | None) -> Tensor | None:
        if self.shared:
            return None
        if self.slots is not None:
            return take(self.slots, problems) // self.group
        return (
            torch.arange(len(self.data), device=self.data.device) if problems is None else problems
        )

    def _times(self, x: Tensor, data: Tensor) -> Tensor:
        if self.slots is None:
            return _times(x, data)
        placed = x.new_zeros(len(data) * self.group, x.shape[-1]).index_copy_(0, self.slots, x)
        return torch.bmm(placed.view(len(data), self.group, -1), data).flatten(0, 1)[self.slots]


def _require_copy(data: Tensor, dtype: torch.dtype) -> None:
    what = f"A working copy of the {data.shape[-2]:,} x {data.shape[-1]:,} matrix"
    remedy = "Pass it as a sparse matrix or a LinearOperator."
    memory.require(data.numel() * dtype.itemsize, data.device, what, remedy)


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    if matrix.dim() == 2:
        return x @ matrix
    if x.dim() == 2 and matrix.shape[:-2] == (1,):
        return torch.mm(x, matrix[0])
    if x.dim() == 2 and matrix.shape[:-2] == x.shape[:-1]:
        return torch.bmm(x.unsqueeze(1), matrix).squeeze(1)
    if x.shape[:-1] == matrix.shape[:-2]:
        return (x.unsqueeze(-2) @ matrix).squeeze(-2)
    # matmul would copy a shared matrix, and a vectorised backward pass cannot take einsum.
    batch = broadcast([x.shape[:-1], matrix.shape[:-2]])
    rows, order = _by_matrix(x, batch, tuple(matrix.shape[:-2]))
    product = rows @ matrix.reshape(rows.shape[0], *matrix.shape[-2:])
    product = product.reshape(*[batch[axis] for axis in order], matrix.shape[-1])
    return product.permute(*[order.index(axis) for axis in range(len(batch))], -1)


def _by_matrix(v: Tensor, batch: Shape, own: Shape) -> tuple[Tensor, list[int]]:
    """The vectors as `(matrices, problems that share each, n)`, for matrices with the batch
    dimensions `own`. Also the order into which that puts the dimensions of `batch`."""
    own = (1,) * (len(batch) - len(own)) + own
    kept = [axis for axis, size in enumerate(own) if size != 1]
    shared = [axis for axis, size in enumerate(own) if size == 1]
    sizes = math.prod(own), math.prod([batch[axis] for axis in shared]), v.shape[-1]
    return v.expand(*batch, -1).permute(*kept, *shared, -1).reshape(sizes), kept + shared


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
