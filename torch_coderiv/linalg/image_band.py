"""The matrix `I + A D A'` of a convolution, and its Cholesky factor.

Two pixels are coupled only if one filter covers both, so by rows of pixels the matrix is banded.
In blocks of as many image rows as a filter has, less one, it is block tridiagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .banded import CyclicReduction

# The order of a block on a device where launches are the cost.
_DEVICE_ORDER = 512

# Solves with the factors of some problems' matrices, for images by rows of pixels.
PixelFactor = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class ImageBand:
    """Where the entries of `A D A'` come from, and where they go.

    Attributes:
        products: Filters that map `D` to one plane for each pair of channels and each offset.
        source: The places in those planes of the entries in the lower triangle.
        target: Their places in the storage, which has this `shape` for each problem.
    """

    size: tuple[int, int]
    channels: int
    products: Tensor
    source: Tensor
    target: Tensor
    shape: tuple[int, ...]

    @staticmethod
    def of(filters: Tensor, size: tuple[int, int]) -> "ImageBand":
        """For `filters` of shape `(codes, channels, rows, columns)`."""
        (_, channels, rows, columns), (height, line) = filters.shape, size
        padded = functional.pad(filters, (columns - 1, columns - 1, rows - 1, 0))
        shifted = padded.unfold(2, rows, 1).unfold(3, columns, 1)
        products = (filters[:, :, None, None, None] * shifted[:, None]).flatten(1, 4)
        counts = channels, channels, rows, 2 * columns - 1, height, line
        axes = [torch.arange(count, device=filters.device) for count in counts]
        c, other, up, across, i, j = (v.flatten() for v in torch.meshgrid(*axes, indexing="ij"))
        i2, j2 = i + up - (rows - 1), j + across - (columns - 1)
        row, column = (i * line + j) * channels + c, (i2 * line + j2) * channels + other
        source = ((i2 >= 0) & (j2 >= 0) & (j2 < line) & (column <= row)).nonzero()[:, 0]
        row, column = row[source], column[source]
        length, order = blocks_of(filters, size)
        shape, place = (2, length, order, order), (row // order - column // order) * length
        target = (place * order + row) * order + column % order
        products = products.flip(2, 3).transpose(0, 1).contiguous()
        return ImageBand(size, channels, products, source, target, shape)

    def factor(self, D: Tensor) -> PixelFactor:
        """The factor of `I + A D A'` for each row of `D`."""
        rows, columns = self.products.shape[2:]
        margins = (columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2
        padded = functional.pad(D.view(len(D), -1, *self.size), margins)
        entries = functional.conv2d(padded, self.products).flatten(1).index_select(1, self.source)
        storage = D.new_zeros(len(D), *self.shape)
        storage.view(len(D), -1).index_copy_(1, self.target, entries)
        lower, left = storage.unbind(1)
        diagonal = lower + lower.tril(-1).mT
        diagonal.diagonal(dim1=2, dim2=3).add_(1)
        factor = CyclicReduction(diagonal, left, D.new_ones(1, 1))
        return lambda pixels: factor.solve(pixels)[0]

    def solve(self, factor: PixelFactor, image: Tensor) -> Tensor:
        """`inverse(I + A D A') image`, with the channels of an image one after the other."""
        pixels = image.view(len(image), self.channels, -1).mT.flatten(1)
        return factor(pixels).unflatten(1, (-1, self.channels)).mT.flatten(1)


def blocks_of(filters: Tensor, size: tuple[int, int]) -> tuple[int, int]:
    """The number of blocks, and their order."""
    depth = max(filters.shape[2] - 1, 1)
    if not filters.is_cpu:  # Fewer and larger blocks take fewer launches.
        depth = max(depth, _DEVICE_ORDER // (size[1] * filters.shape[1]))
    depth = min(depth, size[0])
    return -(-size[0] // depth), depth * size[1] * filters.shape[1]
