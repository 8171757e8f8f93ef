"""How a solution under `L1` or `Box` responds to a change: exactly, or through a log barrier.

Everything is read from the solution before it is rounded to the result's dtype. A coordinate on a
kink or a bound stays there, and follows the one bound that it presses on.
"""

import torch
from torch import Tensor

from ..tolerances import precision
from .polyhedral import Polyhedral


def barrier_jacobian(penalty: Polyhedral, x: Tensor, step: Tensor, smoothing: float) -> Tensor:
    """The diagonal of the prox's Jacobian at the solution `x` of the barrier problem."""
    lower, upper = penalty.bounds()
    movable = torch.zeros_like(x) + lower < upper
    if penalty.mu is not None:
        movable = movable & penalty.mu.isfinite()
    return movable / (1 + step * barrier_derivatives(penalty, x, smoothing)[0])


def sensitivities(
    penalty: Polyhedral, x: Tensor, dual: Tensor | None, step: Tensor, P: Tensor, smoothing: float
) -> list[Tensor | None]:
    """The prox's derivative in `mu`, and if `dual` is given in each bound, entry by entry."""
    if smoothing:
        slopes = barrier_derivatives(penalty, x, smoothing)[1]
    elif penalty.mu is None:
        slopes = [None] * 3
    else:  # A coordinate that is free at a kink is about to leave it, on the side of its dual.
        slopes = [(x if dual is None else torch.where(x == 0, dual, x)).sign(), None, None]
    moves = [None if slope is None else -step * P * slope for slope in slopes]
    if dual is None:
        return moves
    lower, upper = penalty.bounds()
    active = P == 0
    if penalty.mu is not None:  # At zero, the kink does the holding unless the dual exceeds mu.
        active = active & ((x != 0) | (dual.abs() >= penalty.mu) | (lower == upper))
    at_upper = (x >= upper) & ((x > lower) | (dual > 0)) & active
    at_lower = (active > at_upper) & (x <= lower)
    for place, mask in ((1, at_lower), (2, at_upper)):
        moves[place] = mask if (move := moves[place]) is None else mask + move
    return moves


def widened(penalty: Polyhedral, room: Tensor) -> Polyhedral:
    """The same penalty, with its bounds further out by so much."""
    lower, upper = penalty.lower, penalty.upper
    return penalty.replace(
        lower=None if lower is None else lower - room, upper=None if upper is None else upper + room
    )


def barrier_derivatives(
    penalty: Polyhedral, x: Tensor, weight: float
) -> tuple[Tensor, list[Tensor | None]]:
    """The derivatives of the barrier's gradient: in `x`, and in each parameter.

    A bound becomes `-weight log(slack)`. A kink becomes the least, over `t`, of
    `mu t - weight log(t - x) - weight log(t + x)`.
    """
    curvature = torch.zeros_like(x)
    slopes: list[Tensor | None] = [None, None, None]
    if penalty.mu is not None:
        mu = penalty.mu.nan_to_num(posinf=0.0)
        radius = (weight**2 + (mu * x).square()).sqrt()
        curvature = curvature + mu.square() * weight / (radius * (weight + radius))
        slopes[0] = mu * x / radius
    # Rounding may leave no slack at all, where the true one is too small to represent.
    eps, tiny, *_ = precision(x.dtype)
    least = (eps**2 * x.detach().abs()).clamp(min=tiny**0.2)
    for place, bound, sign in ((1, penalty.lower, 1), (2, penalty.upper, -1)):
        if bound is not None:
            finite = bound.isfinite()
            slack = torch.maximum(sign * (x - torch.where(finite, bound, 0)), least)
            wall = weight / torch.where(finite, slack, 1).square() * finite
            curvature, slopes[place] = curvature + wall, -wall
    return curvature, slopes
