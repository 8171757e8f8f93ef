"""The Newton system of convolutional coding, through the image: `A D A'` is banded.

With `D = inverse(diag(extra))` on the free set, the inverse is `D - D A' inverse(I + A D A') A D`.
Two pixels are coupled only if one filter covers both, so in blocks of as many image rows as a
filter has, less one, that matrix is block tridiagonal.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .. import memory
from ..batch import inf_norm, take
from ..operators import Convolution, Gram, Hessian, Stack
from ..operators.base import OperatorStack
from ..tolerances import precision
from .direct import chunks
from .reduced import Reduced

# The formula cancels digits as `extra` vanishes, so it is damped, and refined at most this often.
_MOST_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class ImageBand:
    """Where the entries of `A D A'` come from, and where they go.

    Attributes:
        products: Filters that map `D` to one plane for each pair of channels and each offset.
        source: The places in those planes of the entries in the band.
        target: Their places in the blocks, `(2, length, width, width)`: diagonal, and left.
    """

    size: tuple[int, int]
    channels: int
    length: int
    width: int
    products: Tensor
    source: Tensor
    target: Tensor

    @staticmethod
    def of(filters: Tensor, size: tuple[int, int]) -> "ImageBand":
        """For `filters` of shape `(codes, channels, rows, columns)`."""
        (_, channels, rows, columns), (height, line) = filters.shape, size
        depth, length, width = _blocks(filters, size)
        padded = functional.pad(filters, (columns - 1, columns - 1, rows - 1, 0))
        shifted = padded.unfold(2, rows, 1).unfold(3, columns, 1)
        products = (filters[:, :, None, None, None] * shifted[:, None]).flatten(1, 4)
        counts = channels, channels, rows, 2 * columns - 1, height, line
        axes = [torch.arange(count, device=filters.device) for count in counts]
        c, other, up, across, i, j = (v.flatten() for v in torch.meshgrid(*axes, indexing="ij"))
        i2, j2 = i + up - (rows - 1), j + across - (columns - 1)
        source = ((i2 >= 0) & (j2 >= 0) & (j2 < line)).nonzero()[:, 0]
        row, column = (
            ((a % depth) * line + b) * channels + k for a, b, k in ((i, j, c), (i2, j2, other))
        )
        target = (((i // depth - i2 // depth) * length + i // depth) * width + row) * width + column
        return ImageBand(
            size,
            channels,
            length,
            width,
            products.flip(2, 3).transpose(0, 1).contiguous(),
            source,
            target[source],
        )

    def blocks(self, D: Tensor) -> Tensor:
        """The lower triangle of `I + A D A'`, as `(problems, 2, length, width, width)`."""
        rows, columns = self.products.shape[2:]
        margins = (columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2
        planes = functional.conv2d(
            functional.pad(D.view(len(D), -1, *self.size), margins), self.products
        )
        blocks = D.new_zeros(len(D), 2, self.length, self.width, self.width)
        blocks.view(len(D), -1).index_copy_(
            1, self.target, planes.flatten(1).index_select(1, self.source)
        )
        blocks[:, 0].diagonal(dim1=2, dim2=3).add_(1)
        return blocks

    def to_blocks(self, image: Tensor) -> Tensor:
        """From `(problems, m)` to `(problems, length, width, 1)`, by rows of pixels."""
        pixels = image.view(len(image), self.channels, -1).mT.flatten(1)
        padded = functional.pad(pixels, (0, self.length * self.width - pixels.shape[1]))
        return padded.view(len(image), self.length, self.width, 1)

    def to_image(self, blocks: Tensor) -> Tensor:
        """The inverse of `to_blocks`."""
        pixels = blocks.flatten(1)[:, : self.channels * self.size[0] * self.size[1]]
        return pixels.unflatten(1, (-1, self.channels)).mT.flatten(1)


@dataclass(frozen=True, eq=False)
class BandedGram(Gram):
    """`A' A` for a convolution, with the `band` of `A D A'`."""

    band: ImageBand | None = None


def banded_convolution(hessian: Hessian, like: Tensor) -> tuple[float, Convolution] | None:
    """The operations of one problem's factor, and the convolution, if it is one and that fits."""
    design = hessian.design
    if not (
        isinstance(design, OperatorStack)
        and design.shared
        and isinstance(design.operator, Convolution)
    ):
        return None
    (filters,), size = design.operator.leaves, design.operator.layout
    _, length, width = _blocks(filters, size)
    if 3 * length * width**2 * like.itemsize > memory.BUDGET_BYTES:
        return None
    forming = 4.0 * size[0] * size[1] * filters.numel() * filters[0].numel()
    return 3.3 * length * width**3 + forming, design.operator


def with_band(design: Stack, convolution: Convolution) -> BandedGram:
    """The form that `ThroughImage` factorises."""
    return BandedGram(design, None, ImageBand.of(convolution.leaves[0], convolution.layout))


class ThroughImage:
    """Block Cholesky factors of `I + A D A'`, a chunk of problems at a time."""

    def __init__(
        self, gram: BandedGram, reduced: Reduced, tol: Tensor | float, reuse: bool
    ) -> None:
        assert gram.band is not None
        self.gram, self.band, self.reduced, self.tol = gram, gram.band, reduced, tol
        each = 3 * self.band.length * self.band.width**2 * reduced.metric.itemsize
        self.chunks, self.kept = chunks(None, reduced.free, each, memory.CHUNK_BYTES), None
        if reuse and each * len(reduced.free) <= memory.BUDGET_BYTES:
            self.kept = [self._factor(rows) for rows in self.chunks]

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and a pivot that says whether refinement converged."""
        factors = self.kept or map(self._factor, self.chunks)
        parts = [
            self._solve(*factor, take(rhs, rows))
            for rows, factor in zip(self.chunks, factors, strict=True)
        ]
        return torch.cat([y for y, _ in parts]), torch.cat([pivot for _, pivot in parts])

    def _factor(self, rows: Tensor | None) -> tuple[Reduced, Tensor, Tensor]:
        reduced = take(self.reduced, rows)
        damping = precision(reduced.metric.dtype).damping
        D = reduced.free / torch.maximum(reduced.extra, 16 * damping * reduced.metric)
        blocks = self.band.blocks(D)
        diagonal, left = blocks.unbind(1)
        for j in range(self.band.length):
            if j:
                left[:, j] = torch.linalg.solve_triangular(
                    diagonal[:, j - 1].mT, left[:, j], upper=True, left=False
                )
                diagonal[:, j].baddbmm_(left[:, j], left[:, j].mT, alpha=-1)
            diagonal[:, j] = torch.linalg.cholesky_ex(diagonal[:, j].mT, upper=True).L.mT
        return reduced, D, blocks

    def _solve(
        self, reduced: Reduced, D: Tensor, blocks: Tensor, rhs: Tensor
    ) -> tuple[Tensor, Tensor]:
        levels, y = precision(rhs.dtype), self._inverse(D, blocks, rhs)
        asked = levels.half if isinstance(self.tol, Tensor) else min(self.tol, levels.half)
        tol = max(asked, levels.flat)
        for _ in range(_MOST_REFINEMENTS):
            correction = self._inverse(
                D, blocks, rhs - torch.addcmul(self.gram.mv(y), reduced.extra, y)
            )
            change = (inf_norm(correction) / inf_norm(y)).nan_to_num_(0)
            # Along a null direction it would only repeat the damped step.
            y = torch.where(change < 0.5, y + correction, y)
            if not ((change.square() > tol) & (change < 0.5)).any():
                break
        pivot = torch.where(
            change.square() <= 100 * tol, 1, torch.full_like(change, 2 * levels.noise)
        )
        return y, pivot.masked_fill_(~inf_norm(y).isfinite() & inf_norm(rhs).isfinite(), -1)

    def _inverse(self, D: Tensor, blocks: Tensor, rhs: Tensor) -> Tensor:
        design, (diagonal, left) = self.gram.design, blocks.unbind(1)
        parts = list(self.band.to_blocks(design.mv(D * rhs)).unbind(1))
        for j, part in enumerate(parts):
            part = torch.baddbmm(part, left[:, j], parts[j - 1], alpha=-1) if j else part
            parts[j] = torch.linalg.solve_triangular(diagonal[:, j], part, upper=False)
        for j in reversed(range(len(parts))):
            if j + 1 < len(parts):
                parts[j] = torch.baddbmm(parts[j], left[:, j + 1].mT, parts[j + 1], alpha=-1)
            parts[j] = torch.linalg.solve_triangular(diagonal[:, j].mT, parts[j], upper=True)
        return D * (rhs - design.rmv(self.band.to_image(torch.stack(parts, 1))))


def _blocks(filters: Tensor, size: tuple[int, int]) -> tuple[int, int, int]:
    """The image rows in a block, the number of blocks, and their order."""
    depth = min(max(filters.shape[2] - 1, 1), size[0])
    return depth, -(-size[0] // depth), depth * size[1] * filters.shape[1]
