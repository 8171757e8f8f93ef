"""The derivative's linear solve for one problem."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from .cholesky import solve
from .constants import MOST_CONDITION, WEAK
from .working_set import block, choose, scale_of, spread


@triton.jit(do_not_specialize=range(11))
def backward(
    matrix: Block, ridges: Block, masks: Block, rhs: Block, constants: Block,
    y_out: Block, regular_out: Block, stride: Block, n: Block, across: Block, along: Block,
    N: tl.constexpr, W: tl.constexpr,
) -> None:  # fmt: skip
    """The `masks` of the free sets and `rhs` are contiguous. The last two are the ridges' strides.

    A problem is regular if its free set fits, and its matrix is well-conditioned there.
    """
    problem, j = tl.program_id(0).to(tl.int64), tl.arange(0, W).to(tl.int64)
    matrix, places, inside = matrix + problem * stride, problem * n + j, j < n
    free = tl.load(masks + places, mask=inside, other=0).to(tl.float64)
    index, b, size = choose(free, tl.load(rhs + places, mask=inside, other=0.0), n, N, W)
    member = (tl.arange(0, N) < size) & (index < n)
    ridge = tl.load(ridges + problem * across + index * along, mask=member, other=0.0)
    scale = scale_of(matrix, ridge, n, index, member)
    Q = block(matrix, ridge, n, index, member, scale, N)
    y, pivot = solve(Q, tl.zeros((), tl.float64), b * scale, member, size, N)
    reach = tl.load(constants + MOST_CONDITION) * tl.max(tl.abs(b * scale), 0)
    regular = (pivot > tl.load(constants + WEAK)) & (tl.max(tl.abs(y), 0) <= reach)
    whole, _, _ = spread(matrix, n, index, y * scale, size, N, W)
    tl.store(y_out + places, whole, mask=inside)
    tl.store(regular_out + problem + j, regular & (tl.sum(free, 0) <= N), mask=j == 0)
