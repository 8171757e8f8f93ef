"""An exact line search on the slope, which does not cancel as values do."""

from collections.abc import Callable

import torch
from torch import Tensor

# The step may be as short as this, where a prox step of cond(A) squared meets a kink.
_SHORTEST = 1e-32
# The number of rounds is fixed, so that none waits for the device.
_BISECTIONS, _SECANTS = 12, 4


def exact_search(slope: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """Where in `(0, 1]` an increasing `slope`, which starts at `first`, reaches zero."""
    one = torch.ones_like(first)
    low = torch.cat([_SHORTEST * one, first], 1)  # Each of the three holds a step and its slope.
    beyond = high = torch.cat([one, slope(one)], 1)
    for round_ in range(_BISECTIONS + _SECANTS):
        least, most = low[:, :1], high[:, :1]
        tau = least.sqrt() * most.sqrt()
        if round_ >= _BISECTIONS:
            # The slope is flat up to a kink and steep after it. A line through two points past
            # the root lands beyond the kink, where the next step needs to start.
            guess = _crossing(high, beyond)
            tau = torch.where((guess > least) & (guess < most), guess, tau)
        found = torch.cat([tau, slope(tau)], 1)
        below = found[:, 1:] < 0
        low, beyond = torch.where(below, found, low), torch.where(below, beyond, high)
        high = torch.where(below, high, found)
    tau = _crossing(low, high).nan_to_num_(1, 1, 1).clamp_(low[:, :1], high[:, :1])
    return torch.where(high[:, 1:] > 0, tau, high[:, :1])


def _crossing(a: Tensor, b: Tensor) -> Tensor:
    """Where the line through two points, each a step and a slope, crosses zero."""
    return torch.lerp(a[:, :1], b[:, :1], a[:, 1:] / (a[:, 1:] - b[:, 1:]))
