"""`methods/envelope.py` for one problem, with `g = sum(mu |x|)` on `lower <= x <= upper`."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from .cholesky import product, solve


@triton.jit
def prox(u: Block, gamma: Block, mu: Block, lower: Block, upper: Block) -> Block:
    """That of `gamma g`."""
    shrunk = u - tl.minimum(tl.maximum(u, -gamma * mu), gamma * mu)
    return tl.minimum(tl.maximum(shrunk, lower), upper)


@triton.jit
def free_at(v: Block, mu: Block, lower: Block, upper: Block) -> Block:
    """Which coordinates are on no bound and no kink."""
    return (v > lower) & (v < upper) & ((v != 0) | (mu == 0))


@triton.jit
def entry_gain(v: Block, gradient: Block, mu: Block, lower: Block, upper: Block) -> Block:
    """The slope at which each coordinate alone can lower the objective. It is negative where a
    force holds the coordinate."""
    rising = tl.where(v < upper, -gradient - tl.where(v < 0, -mu, mu), -float("inf"))
    falling = tl.where(v > lower, gradient - tl.where(v > 0, -mu, mu), -float("inf"))
    return tl.maximum(rising, falling)


@triton.jit
def less_f(x: Block, gradient: Block, gamma: Block, mu: Block, lower: Block, upper: Block) -> Block:
    """`FBE(x) - f(x)`, coordinate by coordinate."""
    v = prox(x - gamma * gradient, gamma, mu, lower, upper)
    r = v - x
    return gradient * r + r * r / (2 * gamma) + mu * tl.abs(v)


@triton.jit
def newton_direction(
    Q: Block, r: Block, gradient: Block, shift: Block, free: Block, size: Block, N: tl.constexpr
) -> tuple[Block, Block]:
    """Step 3 of Algorithm 3 for the envelope's `gradient`, and the least pivot."""
    y, pivot = solve(Q, shift, -gradient, free, size, N)
    return r + y, pivot


@triton.jit
def envelope_gradient(Q: Block, r: Block, gamma: Block) -> Block:
    """`-B r / gamma`."""
    return product(Q, r) - r / gamma
