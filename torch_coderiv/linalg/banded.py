"""A direct solver for sparse matrices whose entries lie near the diagonal.

Chains and other one-dimensional problems are the worst case for conjugate gradients, which carry
news one coordinate a product. Cut into blocks as wide as the band, the matrix is block
tridiagonal, and cyclic reduction eliminates every second block at once: a Cholesky factorisation
in logarithmically many batched steps.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import memory
from ..operators import Compressed, Operator
from .blocks import Reduced

# Narrower blocks only add levels.
_LEAST_WIDTH = 4
# Copies of the band that a factorisation holds for each problem.
_COPIES = 8


def banded_flops(matrix: Operator, count: int) -> float | None:
    """The operations of one factor, if the matrix is sparse and `count` of them fit the budget."""
    if not isinstance(matrix, Compressed):
        return None
    length, width = _shape(matrix)
    nbytes = _COPIES * count * length * width**2 * matrix.compressed()[2].itemsize
    # Small blocks cost their calls, and not their arithmetic.
    return None if length < 4 or nbytes > memory.BUDGET_BYTES else length * (8 * width**3 + 1e5)


class Banded:
    """The `blocks` of a symmetric sparse matrix: those on the diagonal, and to their left."""

    def __init__(self, matrix: Any) -> None:
        (values, rows, columns), (length, width) = matrix.entries(), _shape(matrix)
        blocks = values.new_zeros(3, length, width, width)
        blocks.view(-1).index_add_(0, block_places(rows, columns, length, width), values)
        self.blocks = blocks[:2].clone()

    def __call__(self, reduced: Reduced, tol: Tensor | float, reuse: bool) -> "CyclicReduction":
        """The factor of the Newton system, with the active coordinates masked out."""
        (diagonal, left), mask = self.blocks, reduced.free.to(self.blocks.dtype)
        free = _blocked(mask, diagonal, 0)
        added = torch.lerp(reduced.scale, reduced.diagonal_shift, mask)
        diagonal_shift = _blocked(added, diagonal, 1)
        diagonal = diagonal * free * free.mT + torch.diag_embed(diagonal_shift[..., 0])
        return CyclicReduction(diagonal, left * free * free.roll(1, 1).mT, mask)


class CyclicReduction:
    """The factors of each problem's blocks, which couple no coordinate that is not `free`."""

    def __init__(self, diagonal: Tensor, left: Tensor, free: Tensor) -> None:
        self.free, self.like = free, diagonal.new_empty(0, *diagonal.shape[1:3], 0)
        scale = diagonal.diagonal(dim1=2, dim2=3)
        self.levels, pivots = [], []
        while diagonal.shape[1]:
            # The even blocks are eliminated. Each has an odd neighbour before it and after it.
            factor, info = torch.linalg.cholesky_ex(diagonal[:, ::2])
            relative = factor.diagonal(dim1=2, dim2=3).square() / scale[:, ::2]
            pivots.append(relative.masked_fill(info[..., None] > 0, -1).flatten(1).amin(1))
            odd = diagonal.shape[1] // 2
            before = _lower(factor, left[:, ::2])
            after = _lower(factor[:, :odd], left[:, 1::2].mT)
            self.levels.append((factor, before, after))
            ahead = _resized(before[:, 1:], odd)
            diagonal = diagonal[:, 1::2] - after.mT @ after - ahead.mT @ ahead
            left, scale = -after.mT @ before[:, :odd], scale[:, 1::2]
        self.pivot = torch.stack(pivots, 1).nan_to_num(-1).amin(1, keepdim=True)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        rest, halves = _blocked(rhs * self.free, self.like, 0), []
        for factor, before, after in self.levels:
            odd = after.shape[1]
            halves.append(half := _lower(factor, rest[:, ::2]))
            pushed = _resized((before.mT @ half)[:, 1:], odd)
            rest = rest[:, 1::2] - after.mT @ half[:, :odd] - pushed
        for (factor, before, after), half in zip(self.levels[::-1], halves[::-1], strict=True):
            even = half.shape[1]
            previous = _resized(pad(rest, (0, 0, 0, 0, 1, 0)), even)
            half = half - before @ previous - _resized(after @ rest, even)
            solved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
            woven = torch.stack([solved, _resized(rest, even)], 2).flatten(1, 2)
            rest = woven[:, : even + rest.shape[1]]
        return rest.flatten(1)[:, : rhs.shape[1]], self.pivot


def block_shape(n: int, bandwidth: int) -> tuple[int, int]:
    """The number of blocks, and their order."""
    width = max(_LEAST_WIDTH, bandwidth)
    return -(-n // width), width


def block_places(rows: Tensor, columns: Tensor, length: int, width: int) -> Tensor:
    """Where entries go among the blocks on the diagonal, those to their left, and the rest."""
    plane = (rows // width - columns // width) % 3
    return (plane * length * width + rows) * width + columns % width


def _shape(stack: Compressed) -> tuple[int, int]:
    values, rows, columns = stack.entries()
    return block_shape(stack.shape[0], int((rows - columns).max()) if len(values) else 0)


def _blocked(v: Tensor, blocks: Tensor, fill: float) -> Tensor:
    length, width = blocks.shape[-3:-1]
    return pad(v, (0, length * width - v.shape[1]), value=fill).view(len(v), length, width, 1)


def _lower(factor: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, rhs, upper=False)


def _resized(blocks: Tensor, length: int) -> Tensor:
    """The first `length` blocks, with zeros after the last."""
    if blocks.shape[1] >= length:
        return blocks[:, :length]
    zeros = blocks.new_zeros(len(blocks), length - blocks.shape[1], *blocks.shape[2:])
    return torch.cat([blocks, zeros], 1)
