"""The synthesis operator of convolutional sparse coding."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from ..batch import broadcast
from .base import Operator


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """Maps flattened codes to the flattened image that is the sum of their `filters`.

    Those are `(..., codes, channels, rows, columns)`. The `layout` is the image's height and width,
    which the codes keep.
    """

    event_dims = (4,)

    filters: Tensor
    layout: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        codes, channels = self.filters.shape[-4:-2]
        return channels * math.prod(self.layout), codes * math.prod(self.layout)

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(synthesise, x, self.filters.shape[-4])

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(analyse, y, self.filters.shape[-3])

    def column_squares(self, like: Tensor) -> Tensor:
        return self.squares.rmv(like.new_ones(self.shape[0]))

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        if self.batch:
            return super().pullback(left, right)
        (codes, channels, rows, columns), (height, width) = self.filters.shape, self.layout
        batch = broadcast([left.shape[:-1], right.shape[:-1]])
        images = left.expand(*batch, -1).reshape(-1, channels, height, width)
        planes = right.expand(*batch, -1).reshape(-1, codes, height * width)
        patches = functional.unfold(_padded(images, self.filters), (rows, columns))
        return [(planes @ patches.mT).sum(0).view(self.filters.shape)]

    def _apply(self, convolve: Callable[..., Tensor], v: Tensor, channels: int) -> Tensor:
        filters = self.filters
        batch = broadcast([v.shape[:-1], self.batch])
        count = math.prod(batch)
        if self.batch:  # Each problem has its own filters: one group each.
            filters = filters.expand(*batch, *filters.shape[-4:]).flatten(0, -4)
            images = v.expand(*batch, -1).reshape(1, count * channels, *self.layout)
            result = convolve(images, filters, count)
        else:
            result = convolve(v.reshape(count, channels, *self.layout), filters)
        return result.reshape(*batch, sum(self.shape) - v.shape[-1])


def synthesise(codes: Tensor, filters: Tensor, groups: int = 1) -> Tensor:
    """Place each filter, centred, wherever its code is not zero."""
    height, width = codes.shape[-2:]
    top, left = filters.shape[-2] // 2, filters.shape[-1] // 2
    full = functional.conv_transpose2d(codes, filters, groups=groups)
    return full[..., top : top + height, left : left + width]


def analyse(images: Tensor, filters: Tensor, groups: int = 1) -> Tensor:
    """The transpose of `synthesise`."""
    return functional.conv2d(_padded(images, filters), filters, groups=groups)


def _padded(images: Tensor, filters: Tensor) -> Tensor:
    rows, columns = filters.shape[-2:]
    return functional.pad(images, (columns // 2, (columns - 1) // 2, rows // 2, (rows - 1) // 2))
