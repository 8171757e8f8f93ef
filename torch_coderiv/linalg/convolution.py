"""The Newton system of convolutional coding, through the image: `A D A'` is banded.

With `D = inverse(diag(diagonal_shift))` on the free set, the inverse is
`D - D A' inverse(I + A D A') A D`.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import inf_norm, take
from ..operators import Convolution, Gram, Hessian, Operator
from ..operators.base import Flattened
from ..tolerances import precision
from .direct import chunks
from .image_band import ImageBand, PixelFactor, blocks_of
from .reduced import Reduced
from .refinement import Regularized

# The formula cancels digits as the shift vanishes. With this much on a unit diagonal it keeps more
# than a direction needs, and is not refined.
_WELL_REGULARIZED = 1e-7


@dataclass(frozen=True, eq=False)
class BandedGram(Gram):
    """`A' A` for a convolution, with the `band` of `A D A'`."""

    band: ImageBand | None = None


def banded_convolution(hessian: Hessian, like: Tensor) -> tuple[float, Convolution] | None:
    """The operations of one problem's factor, and the convolution, if it is one and that fits."""
    design = hessian.design
    if not (isinstance(design, Flattened) and design.shared):
        return None
    if not isinstance(design.operator, Convolution):
        return None
    filters, size = design.operator.filters, design.operator.layout
    length, width = blocks_of(filters, size)
    if 3 * length * width**2 * like.itemsize > memory.BUDGET_BYTES:
        return None
    forming = 4.0 * size[0] * size[1] * filters.numel() * filters[0].numel()
    return 3.3 * length * width**3 + forming, design.operator


def with_band(design: Operator, convolution: Convolution) -> BandedGram:
    """The form that `ThroughImage` factorises."""
    return BandedGram(design, None, ImageBand.of(convolution.filters, convolution.layout))


class ThroughImage:
    """Cholesky factors of `I + A D A'`, a chunk of problems at a time."""

    def __init__(
        self, gram: BandedGram, reduced: Reduced, tol: Tensor | float, reuse: bool
    ) -> None:
        assert gram.band is not None
        self.gram, self.band, self.reduced, self.tol = gram, gram.band, reduced, tol
        each = 2 * math.prod(self.band.shape) * reduced.scale.itemsize
        budget = memory.CHUNK_BYTES if reduced.free.is_cpu else memory.DEVICE_CHUNK_BYTES
        self.chunks, self.kept = chunks(None, reduced.free, each, budget), None
        if reuse and each * len(reduced.free) <= memory.BUDGET_BYTES:
            self.kept = [self._factor(problems) for problems in self.chunks]

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and a pivot that says whether refinement converged."""
        factors = self.kept or map(self._factor, self.chunks)
        parts = [
            self._solve(*factor, take(rhs, problems))
            for problems, factor in zip(self.chunks, factors, strict=True)
        ]
        return torch.cat([y for y, _ in parts]), torch.cat([pivot for _, pivot in parts])

    def _factor(self, problems: Tensor | None) -> tuple[Reduced, Tensor, PixelFactor]:
        reduced = take(self.reduced, problems)
        regularization = precision(reduced.scale.dtype).regularization
        D = reduced.free / torch.maximum(
            reduced.diagonal_shift, 16 * regularization * reduced.scale
        )
        return reduced, D, self.band.factor(D)

    def _solve(
        self, reduced: Reduced, D: Tensor, factor: PixelFactor, rhs: Tensor
    ) -> tuple[Tensor, Tensor]:
        levels, inverse = precision(rhs.dtype), functools.partial(self._inverse, D, factor)
        if (reduced.diagonal_shift > _WELL_REGULARIZED * reduced.scale).all():
            y = inverse(rhs)
            return y, torch.ones_like(y[:, :1]).masked_fill_(~inf_norm(y).isfinite(), -1)

        def product(y: Tensor) -> Tensor:
            return torch.addcmul(self.gram.mv(y), reduced.diagonal_shift, y) * reduced.free

        asked = levels.half if isinstance(self.tol, Tensor) else min(self.tol, levels.half)
        matrix = Regularized(product, inverse, torch.zeros_like(D), reduced.scale.sqrt())
        y, error = matrix.solve(rhs * reduced.free, tol := max(asked, levels.flat))
        # Refinement fails only along a null direction.
        pivot = torch.full_like(error, 2 * levels.noise).masked_fill_(error <= 100 * tol, 1)
        return y, pivot.masked_fill_(~inf_norm(y).isfinite() & inf_norm(rhs).isfinite(), -1)

    def _inverse(self, D: Tensor, factor: PixelFactor, rhs: Tensor) -> Tensor:
        design = self.gram.design
        return D * (rhs - design.rmv(self.band.solve(factor, design.mv(D * rhs))))
