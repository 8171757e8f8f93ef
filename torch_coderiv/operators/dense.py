"""Dense matrices. One that several problems share is never copied for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, broadcast, peak, probe, take, unexpand
from ..precision import epsilon
from .base import Operator, Stack

# Below this order, torch multiplies a batch with a loop of its own.
_BLAS_ORDER = 20
# From this many entries, two products to test for symmetry cost less than a symmetric copy.
_LARGE = 2**17


class Dense(Operator):
    """One tensor of shape `(..., m, n)`."""

    event_dims = (2,)

    @property
    def shape(self) -> tuple[int, int]:
        return self.leaves[0].shape[-2], self.leaves[0].shape[-1]

    def mv(self, x: Tensor) -> Tensor:
        return _times(x, self.leaves[0].mT)

    def rmv(self, y: Tensor) -> Tensor:
        return _times(y, self.leaves[0])

    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        return _diagonal(self.leaves[0], squared)

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        if not self.batch and left.shape[:-1] == right.shape[:-1]:
            count = math.prod(left.shape[:-1])
            return [left.reshape(count, self.shape[0]).T @ right.reshape(count, self.shape[1])]
        batch = broadcast([left.shape[:-1], right.shape[:-1], self.batch])
        own = (1,) * (len(batch) - len(self.batch)) + self.batch
        # Bring the dimensions that share a matrix together, for the product to sum over them.
        kept = [axis for axis, size in enumerate(own) if size != 1]
        summed = [axis for axis, size in enumerate(own) if size == 1]
        sizes = math.prod(own), math.prod([batch[axis] for axis in summed])
        left, right = (
            v.expand(*batch, -1).permute(*kept, *summed, -1).reshape(*sizes, v.shape[-1])
            for v in (left, right)
        )
        if sizes[1] == 2 and max(self.shape) < _BLAS_ORDER:  # Quicker than torch's loop.
            first, second = ((left[:, i, :, None], right[:, i, None, :]) for i in range(2))
            return [torch.addcmul(torch.mul(*first), *second).reshape(self.leaves[0].shape)]
        return [(left.mT @ right).reshape(self.leaves[0].shape)]

    def stack(self, batch: Shape, dtype: torch.dtype, squared: bool) -> "DenseStack":
        data = unexpand(self.leaves[0], 2)
        own, count = data.shape[:-2], math.prod(data.shape[:-2])
        if not squared or data.dtype != dtype or 0 in data.stride()[-2:]:
            what = f"A working copy of the {self.shape[0]:,} x {self.shape[1]:,} matrix"
            remedy = "Pass it as a sparse matrix or a LinearOperator."
            memory.require(data.numel() * dtype.itemsize, data.device, what, remedy)
        data = data.to(dtype).reshape(count, *self.shape)
        if not squared and not (data.numel() >= _LARGE and _is_symmetric(data)):
            data = torch.add(data, data.mT).contiguous().mul_(0.5)
        elif not squared:
            data = data.contiguous()
        if count in (1, math.prod(batch)):
            return DenseStack(data)
        owners = torch.arange(count, device=data.device).reshape(own).expand(batch).reshape(-1)
        return DenseStack(data, owners.argsort(stable=True).argsort(), math.prod(batch) // count)


@dataclass(frozen=True, eq=False)
class DenseStack(Stack):
    """`data` is `(1, m, n)` or `(problems, m, n)`, unless `slots` says who uses which.

    Then each matrix has `seats` consecutive slots, and problem `i` sits in `slots[i]`.
    """

    data: Tensor
    slots: Tensor | None = None
    seats: int = 1

    @property
    def shared(self) -> bool:
        return self.data.shape[0] == 1

    @property
    def height(self) -> int:
        return self.data.shape[1]

    def mv(self, x: Tensor) -> Tensor:
        return self._times(x, self.data.mT)

    def rmv(self, y: Tensor) -> Tensor:
        return self._times(y, self.data)

    def symmetric_mv(self, x: Tensor) -> Tensor:
        # BLAS is quicker along rows. torch's own loop, which takes tiny matrices, along columns.
        return self._times(x, self.data if x.shape[1] >= _BLAS_ORDER else self.data.mT)

    def affine(self, offset: Tensor) -> Callable[[Tensor], Tensor]:
        if self.shared:
            matrix = self.data[0]
            return lambda x: torch.addmm(offset, x, matrix)
        return lambda x: self.symmetric_mv(x).add_(offset)

    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        return self.spread(_diagonal(self.data, squared))

    def single(self) -> "DenseStack":
        return self.replace(data=self.data.float())

    def take(self, rows: Tensor) -> "DenseStack":
        if self.slots is None:
            return self.replace(data=take(self.data, rows))
        if len(rows) <= len(self.data):  # Copies for so few cost less than the empty seats.
            return DenseStack(self.data.index_select(0, self.slots[rows] // self.seats))
        return self.replace(slots=self.slots[rows])

    def spread(self, values: Tensor) -> Tensor:
        """Turn one row for each matrix into one for each problem, unless all share it."""
        return values if self.slots is None else take(values, self.slots // self.seats)

    def gram(self) -> "DenseStack":
        """`M' M`, once for each distinct matrix."""
        return self.replace(data=outer_square(self.data.mT))

    def block(self, index: Tensor, rows: Tensor | None = None) -> Tensor:
        """`M[index, index]` for the problems `rows`, with `index` of shape `(problems, k)`."""
        n = self.data.shape[-1]
        starts = index * n
        if (owners := self._owners(rows, index)) is not None:
            starts = starts + owners[:, None] * (n * n)
        places = starts[:, :, None] + index[:, None, :]
        flat = self.data.reshape(1, -1).expand(len(index), -1)
        return flat.gather(1, places.flatten(1)).view_as(places)

    def columns(self, index: Tensor, rows: Tensor | None = None) -> Tensor:
        """`M[:, index]'` for the problems `rows`, with shape `(problems, k, m)`."""
        if (owners := self._owners(rows, index)) is not None:
            return self.data.mT[owners[:, None], index]
        matrix, (m, n) = self.data[0], self.data.shape[1:]
        if index.numel() >= n:
            return matrix.T.contiguous().index_select(0, index.flatten()).view(*index.shape, m)
        chosen = matrix.gather(1, index.reshape(1, -1).expand(m, -1))
        return chosen.T.unflatten(0, index.shape)

    def _owners(self, rows: Tensor | None, index: Tensor) -> Tensor | None:
        if self.shared:
            return None
        if self.slots is not None:
            return take(self.slots, rows) // self.seats
        return torch.arange(len(index), device=index.device) if rows is None else rows

    def _times(self, x: Tensor, data: Tensor) -> Tensor:
        if self.shared:
            return torch.mm(x, data[0])
        if self.slots is None:
            return torch.bmm(x.unsqueeze(1), data).squeeze(1)
        seated = x.new_zeros(len(data) * self.seats, x.shape[-1]).index_copy_(0, self.slots, x)
        return torch.bmm(seated.view(len(data), self.seats, -1), data).flatten(0, 1)[self.slots]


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


def _is_symmetric(data: Tensor) -> bool:
    """Whether `M` and `M'` agree to rounding on a test vector, with a unit diagonal."""
    scale = data.diagonal(dim1=1, dim2=2).rsqrt()[:, None]
    test = probe(1, data.shape[1], data)
    test = (test + test.sign()) * scale  # No entry is small enough to hide a column.
    left, right = (torch.bmm(test, v).mul_(scale) for v in (data, data.mT))
    return bool((peak(left - right) <= 16 * epsilon(data.dtype) * peak(left)).all())


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    if matrix.dim() == 2:
        return x @ matrix
    if x.shape[:-1] == matrix.shape[:-2]:
        return (x.unsqueeze(-2) @ matrix).squeeze(-2)
    return torch.einsum("...i,...ij->...j", x, matrix)  # matmul would copy a shared matrix.


def _diagonal(data: Tensor, squared: bool) -> Tensor:
    if not squared:
        return data.diagonal(dim1=-2, dim2=-1).contiguous()
    if data.numel() <= 8 * _LARGE:
        return data.square().sum(-2)
    # A few rows at a time stay in the cache, and need no second copy of the matrix.
    rows = memory.chunk_length(data.numel() // data.shape[-2], _LARGE)
    total = torch.zeros_like(data[..., :rows, :])
    for part in data.split(rows, -2):
        total[..., : part.shape[-2], :].addcmul_(part, part)
    return total.sum(-2)
