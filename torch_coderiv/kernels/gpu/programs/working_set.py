"""Brings up to `N` of a problem's `W` coordinates into registers, and back."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from .cholesky import entry


@triton.jit
def choose(score: Block, x: Block, most: Block, N: tl.constexpr, W: tl.constexpr) -> tuple:
    """The places of the `most` largest positive scores, `x` there, and how many there are."""
    i, j = tl.arange(0, N), tl.arange(0, W)
    index, chosen, size = tl.zeros((N,), tl.int32), tl.zeros((N,), tl.float64), 0
    best = tl.max(score, 0)
    while (best > 0) & (size < tl.minimum(most, N)):
        place = tl.min(tl.where(score == best, j, W - 1), 0)
        index = tl.where(i == size, place, index)
        chosen = tl.where(i == size, entry(x, j == place), chosen)
        score, size = tl.where(j == place, 0.0, score), size + 1
        best = tl.max(score, 0)
    return index, chosen, size


@triton.jit
def scale_of(matrix: Block, ridge: Block, n: Block, index: Block, member: Block) -> Block:
    """The factors that give the matrix a unit diagonal. A zero stays as it is."""
    diagonal = tl.load(matrix + index * n + index, mask=member, other=0.0) + ridge
    return 1 / tl.sqrt(tl.where(diagonal > 0, diagonal, 1.0))


@triton.jit
def block(
    matrix: Block, ridge: Block, n: Block, index: Block, member: Block, scale: Block,
    N: tl.constexpr,
) -> Block:  # fmt: skip
    """The members' rows and columns of `matrix + diag(ridge)`, scaled."""
    i, both = tl.arange(0, N), member[:, None] & member[None, :]
    # Without the hint, Triton 3.6 and older spread each column over the lanes, and spill.
    places = tl.max_contiguous(index[:, None] * n + index[None, :], [1, 2])
    Q = tl.load(matrix + places, mask=both, other=0.0)
    Q += tl.where(i[:, None] == i[None, :], ridge[None, :], 0.0)
    return Q * scale[:, None] * scale[None, :]


@triton.jit
def spread(
    matrix: Block, n: Block, index: Block, values: Block, size: Block,
    N: tl.constexpr, W: tl.constexpr,
) -> tuple:  # fmt: skip
    """The whole vector with these `values`, its product with the matrix, and the members' mask."""
    i, j = tl.arange(0, N), tl.arange(0, W)
    x, image, member, k = tl.zeros((W,), tl.float64), tl.zeros((W,), tl.float64), j < 0, 0
    while k < size:
        place, value = entry(index, i == k), entry(values, i == k)
        image += value * tl.load(matrix + place * n + j, mask=tl.maximum(j, place) < n, other=0.0)
        x, member, k = tl.where(j == place, value, x), member | (j == place), k + 1
    return x, image, member
