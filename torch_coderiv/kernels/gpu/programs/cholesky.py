"""Products and solves with a matrix that is held in registers."""

import triton
import triton.language as tl


@triton.jit
def product(Q: tl.tensor, x: tl.tensor) -> tl.tensor:
    """`Q x`."""
    return tl.sum(Q * x[:, None], 0)


@triton.jit
def entry(x: tl.tensor, at: tl.tensor) -> tl.tensor:
    """The one entry that a mask selects."""
    return tl.sum(tl.where(at, x, 0), 0)


@triton.jit
def any_of(mask: tl.tensor) -> tl.tensor:
    """Whether a mask selects anything."""
    return tl.max(mask.to(tl.int32), 0) > 0


@triton.jit
def solve(
    A: tl.tensor, shift: tl.tensor, b: tl.tensor, free: tl.tensor, size: tl.tensor, N: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Solve `(A + shift I) y = b` on the `free` set, which is among the first `size` coordinates.
    Also returns the least pivot. A coordinate whose pivot is not positive is left at zero.

    Row `j` of `A` becomes column `j` of Cholesky's factor, with its diagonal entry inverted.
    """
    i, b = tl.arange(0, N), tl.where(free, b, 0.0)
    least, j = tl.full((), 1.0, tl.float64), 0
    while j < size:
        if any_of(free & (i == j)):
            column = tl.sum(tl.where(i[:, None] == j, A, 0.0), 0)
            pivot = entry(column, i == j) + shift
            least = tl.where(pivot > least, least, tl.where(pivot > 0, pivot, 0.0))
            inverse = tl.where(pivot > 0, 1.0 / tl.sqrt(tl.where(pivot > 0, pivot, 1.0)), 0.0)
            column = tl.where(free & (i > j), column * inverse, 0.0)
            y = entry(b, i == j) * inverse
            b = tl.where(i == j, y, b - y * column)
            row = tl.where(i == j, inverse, column)
            A = tl.where(i[:, None] == j, row[None, :], A - column[:, None] * column[None, :])
        j += 1
    while j > 0:
        j -= 1
        if any_of(free & (i == j)):
            row = tl.sum(tl.where(i[:, None] == j, A, 0.0), 0)
            y = tl.sum(tl.where(i == j, b, -row * b), 0) * entry(row, i == j)
            b = tl.where(i == j, y, b)
    return b, least
