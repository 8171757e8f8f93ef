"""`methods/newton.py` for one problem: GDNM on the envelope, after a few first-order steps."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from .cholesky import any_of, product
from .constants import DAMPING, FINEST, NOISE, SIGMA, TOL, WEAK
from .envelope import entry_gain, envelope_gradient, free_at, less_f, newton_direction, prox

# First-order steps find most of the free set, and this many cost less than one factorisation.
_WARM_UP = tl.constexpr(20)
# The most halvings of a step. One along a null space starts some 1e14 times too long.
_HALVINGS = tl.constexpr(60)


@triton.jit
def minimise(
    Q: Block, q: Block, mu: Block, lower: Block, upper: Block, x: Block,
    size: Block, most_steps: Block, constants: Block, N: tl.constexpr,
) -> tuple[Block, Block, Block, Block]:  # fmt: skip
    """A feasible point, the steps taken, its residual, and whether `Q` is definite on its face."""
    tol, noise = tl.load(constants + TOL), tl.load(constants + NOISE)
    gamma = 1 / (norm_bound(Q) + 0.125)
    residual = backward_error(Q, q, mu, lower, upper, x)
    if residual > tol:
        x = warm_up(Q, q, mu, lower, upper, x, gamma)
    v, gradient, free = x, product(Q, x) + q, x != x
    steps, rounds, going, definite = 0, 0, most_steps > 0, most_steps <= 0
    while going:
        v = prox(x - gamma * gradient, gamma, mu, lower, upper)
        free, r = free_at(v, mu, lower, upper), v - x
        moving = tl.max(tl.abs(r), 0) / (tl.max(tl.abs(x) + gamma * tl.abs(q), 0) + noise * noise)
        shift = noise + tl.load(constants + DAMPING) * moving * moving
        slope = envelope_gradient(Q, r, gamma)
        d, pivot = newton_direction(Q, r, slope, shift, free, size, N)
        decrease = tl.load(constants + SIGMA) * tl.minimum(tl.sum(slope * d, 0), 0.0)
        x += d * armijo(x, gradient, d, product(Q, d), decrease, noise, gamma, mu, lower, upper)
        gradient = product(Q, x) + q
        v = prox(x - gamma * gradient, gamma, mu, lower, upper)

        definite = pivot > tl.load(constants + WEAK) + 2 * shift
        steps, rounds, before = steps + (residual > tol).to(tl.int32), rounds + 1, residual
        residual = backward_error(Q, q, mu, lower, upper, v)
        polishing = (residual > tl.load(constants + FINEST)) & (2 * residual < before)
        going = ((residual > tol) | polishing) & (rounds < most_steps)
    return v, steps, residual, definite & ~any_of(free_at(v, mu, lower, upper) & ~free)


@triton.jit
def armijo(
    x: Block, gradient: Block, d: Block, Qd: Block, decrease: Block, noise: Block,
    gamma: Block, mu: Block, lower: Block, upper: Block,
) -> Block:  # fmt: skip
    """The first `tau` of `1, 1/2, 1/4, ...` at which the envelope changes by at most
    `tau * decrease`, beyond what rounding explains."""
    before = less_f(x, gradient, gamma, mu, lower, upper)
    rounding = noise * tl.sum(tl.abs(before) + tl.abs(gradient * x), 0)
    tau, halvings, searching = tl.full((), 2.0, tl.float64), 0, tl.full((), 1, tl.int1)
    while searching:
        tau, halvings = tau / 2, halvings + 1
        after = less_f(x + tau * d, gradient + tau * Qd, gamma, mu, lower, upper)
        change = tl.sum(tau * d * (gradient + tau * Qd / 2) + (after - before), 0)
        searching = (change > tau * decrease + rounding) & (halvings < _HALVINGS)
    return tau


@triton.jit
def warm_up(
    Q: Block, q: Block, mu: Block, lower: Block, upper: Block, x: Block, gamma: Block
) -> Block:
    """FISTA's steps."""
    ahead, k = x, tl.zeros((), tl.float64)
    while k < _WARM_UP:
        v = prox(ahead - gamma * (product(Q, ahead) + q), gamma, mu, lower, upper)
        x, ahead, k = v, v + (v - x) * k / (k + 3), k + 1
    return x


@triton.jit
def norm_bound(Q: Block) -> Block:
    """The smaller of Gershgorin's and Frobenius's bounds on the norm."""
    return tl.minimum(tl.max(tl.sum(tl.abs(Q), 0), 0), tl.sqrt(tl.sum(tl.sum(Q * Q, 0), 0)))


@triton.jit
def backward_error(Q: Block, q: Block, mu: Block, lower: Block, upper: Block, v: Block) -> Block:
    """That of `termination/optimality.py`."""
    gain = entry_gain(v, product(Q, v) + q, mu, lower, upper)
    terms = product(tl.abs(Q), tl.abs(v)) + tl.abs(q) + mu
    return tl.max(tl.where(gain > 0, gain / terms, 0.0), 0)
