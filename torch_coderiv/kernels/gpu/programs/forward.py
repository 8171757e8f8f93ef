"""The solve of one `L1` or `Box` problem, on a working set that grows until nothing violates."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from .cholesky import any_of, solve
from .constants import NEAR, NOISE, REACH, SMALLEST, TIE
from .envelope import entry_gain, free_at
from .newton import minimise
from .working_set import block, choose, scale_of, spread

# A sparse solution's set takes in this many coordinates, or as many as its support has. More would
# often make its matrix singular.
_ADDED, _MOST_ROUNDS = tl.constexpr(8), tl.constexpr(24)


# One compiled form serves every size and alignment, so what was tested is what runs.
@triton.jit(do_not_specialize=range(13))
def forward(
    matrix: Block, vectors: Block, constants: Block,
    x_out: Block, steps_out: Block, error_out: Block, step_out: Block, untied_out: Block,
    stride: Block, n: Block, most_steps: Block, sparse: Block, convex: Block,
    N: tl.constexpr, W: tl.constexpr,
) -> None:  # fmt: skip
    """`vectors` is `(problems, 6, n)`: the ridge, `q`, `mu`, both bounds and the start.

    The error is infinite unless the point is an ordinary one, and invalid data give NaN for `x`.
    Without `sparse`, the first working set holds every coordinate. The matrix is checked unless it
    is known to be `convex`.
    """
    problem, j = tl.program_id(0).to(tl.int64), tl.arange(0, W)
    matrix, vectors, inside = matrix + problem * stride, vectors + problem * 6 * n, j < n
    ridge, q, mu, lower, upper = _load(vectors, n, j, inside)
    x = tl.minimum(tl.maximum(tl.load(vectors + 5 * n + j, mask=inside, other=0.0), lower), upper)
    scale, gradient = scale_of(matrix, ridge, n, j, inside), q
    gain = entry_gain(x, q, mu, lower, upper)
    error, steps, rounds = tl.full((), float("inf"), tl.float64), 0, 0
    going = tl.full((), 1, tl.int1)
    while going:
        support = tl.sum((x != 0).to(tl.int32), 0)
        score = tl.where(x != 0, float("inf"), gain * scale)
        most = support + tl.maximum(support, _ADDED)
        if sparse == 0:
            score, most = tl.full((W,), 1.0, tl.float64), n
        index, start, size = choose(tl.where(inside, score, 0.0), x, most, N, W)
        values, taken, error = _solve_part(
            matrix, vectors, constants, n, index, start, size, most_steps - steps, convex, N
        )
        x, image, member = spread(matrix, n, index, values, size, N, W)
        # Reading these again frees their registers for the matrix in the meantime.
        ridge, q, mu, lower, upper = _load(vectors, n, j, inside)
        scale = scale_of(matrix, ridge, n, j, inside)
        gradient, steps, rounds = image + ridge * x + q, steps + taken, rounds + 1
        gain = entry_gain(x, gradient, mu, lower, upper)
        rounding = tl.load(constants + NOISE) * (tl.abs(image) + tl.abs(q))
        violated = any_of(~member & (gain > rounding))
        error = tl.where(violated, float("inf"), error)
        going = violated & (steps < most_steps) & (support < N) & (rounds < _MOST_ROUNDS)
    ordinary, untied = _examine(x, gradient, gain, q, mu, lower, upper, scale, constants, convex)
    invalid = ~(lower <= upper) | ~(mu >= 0) | ~(ridge >= 0)
    tl.store(x_out + problem * n + j, tl.where(invalid, float("nan"), x), mask=inside)
    tl.store(step_out + problem * n + j, scale * scale, mask=inside)
    tl.store(steps_out + problem + j, steps, mask=j == 0)
    tl.store(error_out + problem + j, tl.where(ordinary, error, float("inf")), mask=j == 0)
    tl.store(untied_out + problem + j, untied, mask=j == 0)


@triton.jit
def _load(vectors: Block, n: Block, index: Block, member: Block) -> tuple:
    """The ridge, `q`, `mu` and the bounds."""
    ridge = tl.load(vectors + index, mask=member, other=0.0)
    q = tl.load(vectors + n + index, mask=member, other=0.0)
    mu = tl.load(vectors + 2 * n + index, mask=member, other=0.0)
    lower = tl.load(vectors + 3 * n + index, mask=member, other=0.0)
    upper = tl.load(vectors + 4 * n + index, mask=member, other=0.0)
    pinned = ~member | ((mu == float("inf")) & (lower <= 0) & (upper >= 0))
    lower, upper = tl.where(pinned, 0.0, lower), tl.where(pinned, 0.0, upper)
    return ridge, q, tl.where(pinned, 0.0, mu), lower, upper


@triton.jit
def _solve_part(
    matrix: Block, vectors: Block, constants: Block, n: Block, index: Block, start: Block,
    size: Block, most_steps: Block, convex: Block, N: tl.constexpr,
) -> tuple:  # fmt: skip
    """The members' values, the steps taken, and the residual, which is infinite if the matrix is
    singular on their face or not convex."""
    member = (tl.arange(0, N) < size) & (index < n)
    ridge, q, mu, lower, upper = _load(vectors, n, index, member)
    scale = scale_of(matrix, ridge, n, index, member)
    Q = block(matrix, ridge, n, index, member, scale, N)
    low, high, pivot = lower / scale, upper / scale, tl.full((), 1.0, tl.float64)
    if convex == 0:
        _, pivot = solve(Q, 4 * tl.load(constants + NOISE), q, member, size, N)
    v, steps, residual, definite = minimise(
        Q, q * scale, mu * scale, low, high, start / scale, size, most_steps, constants, N
    )
    x = tl.where(v <= low, lower, tl.where(v >= high, upper, v * scale))
    return x, steps, tl.where(definite & (pivot > 0), residual, float("inf"))


@triton.jit
def _examine(
    x: Block, gradient: Block, gain: Block, q: Block, mu: Block, lower: Block, upper: Block,
    scale: Block, constants: Block, convex: Block,
) -> tuple:  # fmt: skip
    """Whether the point is ordinary, and whether `solver/ties.py` would find no tie.

    It is not if it may be on a ray, if only rounding keeps it off a kink, or if it may not survive
    being rounded.
    """
    size, q_size = tl.max(tl.abs(x) / scale, 0), tl.max(tl.abs(q) * scale, 0)
    gap = tl.minimum(tl.minimum(x - lower, upper - x), tl.where(mu > 0, tl.abs(x), float("inf")))
    unbounded = tl.where(x > 0, upper, -lower) == float("inf")
    far = unbounded & (tl.abs(x) / scale > tl.load(constants + REACH) * q_size)
    near = (gap > 0) & (gap <= tl.load(constants + NOISE) * (size + q_size) * scale)
    smallest = tl.load(constants + SMALLEST)
    extreme = (x != 0) & ((tl.abs(x) < smallest) | (tl.abs(x) * smallest > 1))
    held = gain * scale < -tl.load(constants + TIE) * (size + tl.abs(gradient) * scale)
    clear = free_at(x, mu, lower, upper) & (gap > tl.load(constants + NEAR) * size * scale)
    doubtful = any_of(near | extreme) | (any_of(far) & (convex == 0))
    return ~doubtful, ~any_of(~(held | clear))
