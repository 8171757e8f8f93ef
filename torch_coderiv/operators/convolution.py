"""The synthesis operator of convolutional sparse coding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ..batch import Shape, broadcast
from .base import Operator, OperatorStack, Stack

# Up to this many channels, float32's library convolution leaves most of its vector lanes idle.
_FEW_CHANNELS = 3


class Convolution(Operator):
    """Maps flattened codes to the flattened image that is the sum of their filters.

    The leaf holds the filters, `(..., codes, channels, rows, columns)`. The layout is the image's
    height and width, which the codes keep.
    """

    event_dims = (4,)

    @property
    def shape(self) -> tuple[int, int]:
        codes, channels = self.leaves[0].shape[-4:-2]
        return channels * math.prod(self.layout), codes * math.prod(self.layout)

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(synthesise, x, self.leaves[0].shape[-4])

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(analyse, y, self.leaves[0].shape[-3])

    def diagonal(self, squared: bool, like: Tensor) -> Tensor:
        squares = Convolution([self.leaves[0].square()], self.layout)
        return squares.rmv(like.new_ones(self.shape[0]))

    def stack(self, batch: Shape, dtype: torch.dtype, squared: bool) -> Stack:
        return _ConvolutionStack(self.cast(dtype), batch, False, None)

    def _apply(self, convolve: Callable[..., Tensor], v: Tensor, channels: int) -> Tensor:
        filters = self.leaves[0]
        batch = broadcast([v.shape[:-1], self.batch])
        count = math.prod(batch)
        if self.batch:  # Each problem has its own filters: one group each.
            filters = filters.expand(*batch, *filters.shape[-4:]).flatten(0, -4)
            images = v.expand(*batch, -1).reshape(1, count * channels, *self.layout)
            result = convolve(images, filters, count)
        else:
            result = convolve(v.reshape(count, channels, *self.layout), filters)
        return result.reshape(*batch, sum(self.shape) - v.shape[-1])


class _ConvolutionStack(OperatorStack):
    def mv(self, x: Tensor) -> Tensor:
        (filters,), size = self.operator.leaves, self.operator.layout
        if x.dtype != torch.float32 or not self.shared or filters.shape[1] > _FEW_CHANNELS:
            return super().mv(x)
        return _synthesise_by_product(x.reshape(len(x), -1, *size), filters).flatten(1)

    def single(self) -> Stack:
        return self.replace(operator=self.operator.cast(torch.float32))


def synthesise(codes: Tensor, filters: Tensor, groups: int = 1) -> Tensor:
    """Place each filter, centred, wherever its code is not zero."""
    height, width = codes.shape[-2:]
    top, left = filters.shape[-2] // 2, filters.shape[-1] // 2
    full = functional.conv_transpose2d(codes, filters, groups=groups)
    return full[..., top : top + height, left : left + width]


def _synthesise_by_product(codes: Tensor, filters: Tensor) -> Tensor:
    """`synthesise` as one matrix product, and a sum of its shifted planes."""
    (height, width), (rows, columns) = codes.shape[-2:], filters.shape[-2:]
    padded = functional.pad(codes, ((columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2))
    planes = filters.flip(2, 3).flatten(1).T @ padded.flatten(2)
    planes = planes.view(len(codes), -1, rows, columns, *padded.shape[-2:])
    planes = planes.unfold(4, height, 1).diagonal(dim1=2, dim2=4).sum(-1)
    return planes.unfold(3, width, 1).diagonal(dim1=2, dim2=3).sum(-1)


def analyse(images: Tensor, filters: Tensor, groups: int = 1) -> Tensor:
    """The transpose of `synthesise`."""
    rows, columns = filters.shape[-2:]
    margins = columns // 2, (columns - 1) // 2, rows // 2, (rows - 1) // 2
    return functional.conv2d(functional.pad(images, margins), filters, groups=groups)
