"""The Newton system of convolutional coding, through the image: `A D A'` is banded.

With `D = inverse(diag(diagonal_shift))` on the free set, the inverse is
`D - D A' inverse(I + A D A') A D`. Two pixels are coupled only if one filter covers both, so in
blocks of as many image rows as a filter has, less one, `A D A'` is block tridiagonal.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import memory
from ..batch import inf_norm, take
from ..operators import Convolution, Gram, Hessian
from ..operators.base import Flattened
from ..tolerances import precision
from .banded import CyclicReduction, block_places
from .blocks import Reduced
from .direct import InChunks, chunks
from .refinement import Regularized

# The formula cancels digits as the shift vanishes. With this much on a unit diagonal it keeps more
# than a direction needs, and is not refined.
_WELL_REGULARIZED = 1e-7
# The order of a block on a device where launches are the cost.
_DEVICE_ORDER = 512


def convolution_flops(hessian: Hessian, like: Tensor) -> float | None:
    """The operations of one problem's factor, if the design is a convolution and that fits."""
    design = hessian.design
    if not (isinstance(design, Flattened) and isinstance(design.operator, Convolution)):
        return None
    filters, (length, width) = design.operator.filters, _blocks_of(design.operator)
    if not design.shared or 3 * length * width**2 * like.itemsize > memory.BUDGET_BYTES:
        return None
    forming = 4.0 * math.prod(design.operator.layout) * filters.numel() * filters[0].numel()
    return 3.3 * length * width**3 + forming


class BandedGram:
    """For a shared convolution `A`, the places from which the entries of `A D A'` come and go.

    Attributes:
        products: Filters that map `D` to one plane for each pair of channels and each offset.
        source: The places in those planes of the entries in the lower triangle.
        target: Their places among the blocks on the diagonal and those to their left.
    """

    def __init__(self, design: Any) -> None:
        filters, (height, line) = design.operator.filters, design.operator.layout
        _, channels, rows, columns = filters.shape
        padded = functional.pad(filters, (columns - 1, columns - 1, rows - 1, 0))
        shifted = padded.unfold(2, rows, 1).unfold(3, columns, 1)
        products = (filters[:, :, None, None, None] * shifted[:, None]).flatten(1, 4)
        counts = channels, channels, rows, 2 * columns - 1, height, line
        axes = [torch.arange(count, device=filters.device) for count in counts]
        c, other, up, across, i, j = (v.flatten() for v in torch.meshgrid(*axes, indexing="ij"))
        i2, j2 = i + up - (rows - 1), j + across - (columns - 1)
        row, column = (i * line + j) * channels + c, (i2 * line + j2) * channels + other
        source = ((i2 >= 0) & (j2 >= 0) & (j2 < line) & (column <= row)).nonzero()[:, 0]
        self.design, self.source = design, source
        self.target = block_places(row[source], column[source], *_blocks_of(design.operator))
        self.products = products.flip(2, 3).transpose(0, 1).contiguous()

    def __call__(self, reduced: Reduced, tol: Tensor | float, reuse: bool) -> InChunks:
        """The factor of the Newton system, a chunk of problems at a time."""
        free, (length, width) = reduced.free, _blocks_of(self.design.operator)
        each = 4 * length * width**2 * reduced.scale.itemsize
        parts = chunks(None, free, each, memory.CHUNK_BYTES)

        def blocks() -> Any:
            return (
                (problems, _ThroughImage(self, take(reduced, problems), tol)) for problems in parts
            )

        return InChunks(blocks, reuse and each * len(free) <= memory.BUDGET_BYTES)

    def through_image(self, D: Tensor) -> CyclicReduction:
        """The factor of `I + A D A'` for each row of `D`, with the channels of a pixel together."""
        convolution, (rows, columns) = self.design.operator, self.products.shape[2:]
        margins = (columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2
        padded = functional.pad(D.view(len(D), -1, *convolution.layout), margins)
        entries = functional.conv2d(padded, self.products).flatten(1).index_select(1, self.source)
        length, width = _blocks_of(convolution)
        blocks = D.new_zeros(len(D), 2, length, width, width)
        blocks.view(len(D), -1).index_copy_(1, self.target, entries)
        diagonal = blocks[:, 0] + blocks[:, 0].tril(-1).mT
        diagonal.diagonal(dim1=2, dim2=3).add_(1)
        return CyclicReduction(diagonal, blocks[:, 1], D.new_ones(1, 1))


class _ThroughImage:
    """Its `pivot` says whether the refinement of the last solve converged."""

    def __init__(self, gram: BandedGram, reduced: Reduced, tol: Tensor | float) -> None:
        self.gram, self.reduced, levels = gram, reduced, precision(reduced.scale.dtype)
        asked = levels.half if isinstance(tol, Tensor) else min(tol, levels.half)
        least = 16 * levels.regularization * reduced.scale
        self.D = reduced.free / reduced.diagonal_shift.maximum(least)
        self.tol = max(asked, levels.flat)
        self.factor, self.pivot = gram.through_image(self.D), self.D.new_ones(len(self.D), 1)

    def solve(self, rhs: Tensor) -> Tensor:
        reduced, noise = self.reduced, precision(rhs.dtype).noise

        def product(y: Tensor) -> Tensor:
            return (
                torch.addcmul(Gram(self.gram.design).mv(y), reduced.diagonal_shift, y)
                * reduced.free
            )

        if (reduced.diagonal_shift > _WELL_REGULARIZED * reduced.scale).all():
            y, error = self._inverse(rhs), torch.zeros_like(self.pivot)
        else:
            matrix = Regularized(product, self._inverse, 0 * self.D, reduced.scale.sqrt())
            y, error = matrix.solve(rhs * reduced.free, self.tol)
        # Refinement fails only along a null direction.
        self.pivot = torch.full_like(error, 2 * noise).masked_fill_(error <= 100 * self.tol, 1)
        self.pivot.masked_fill_(~inf_norm(y).isfinite() & inf_norm(rhs).isfinite(), -1)
        return y

    def _inverse(self, rhs: Tensor) -> Tensor:
        A, D = self.gram.design, self.D
        channels = A.operator.filters.shape[1]
        pixels = A.mv(D * rhs).view(len(rhs), channels, -1).mT.flatten(1)
        image = self.factor.solve(pixels)[0].unflatten(1, (-1, channels)).mT.flatten(1)
        return D * (rhs - A.rmv(image))


def _blocks_of(convolution: Convolution) -> tuple[int, int]:
    """The number of blocks, and their order."""
    filters, (height, line) = convolution.filters, convolution.layout
    depth, row = max(filters.shape[2] - 1, 1), line * filters.shape[1]
    if not filters.is_cpu:  # Fewer and larger blocks take fewer launches.
        depth = max(depth, _DEVICE_ORDER // row)
    depth = min(depth, height)
    return -(-height // depth), depth * row
