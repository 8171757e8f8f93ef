"""Right-hand sides that are only what rounding has left of a zero."""

from typing import Any

import torch
from torch import Tensor

from ..batch import any_entry
from ..tolerances import NOISE_OF_ZERO, precision
from .scaling import typical

# A difference that has cancelled to so little keeps no more bits than this. A tail has them all.
_BITS = 12


def sides_and_noise(problem: Any) -> tuple[list[Tensor], Tensor]:
    """The lower and upper sides of the constraints, and the size under which each may be noise."""
    norms = problem.C.squares.mv(torch.ones_like(problem.f.q)).sqrt()
    sides = [torch.zeros_like(norms) + v for v in problem.h.bounds()]
    bounds = [v for v in (problem.g.lower, problem.g.upper) if v is not None]
    size = typical([*bounds, *[v / norms for v in sides]])
    return sides, NOISE_OF_ZERO * precision(norms.dtype).eps * size * norms


def has_plain_noise(problem: Any) -> Tensor:
    """Which problems have such sides, all of them plainly left by a cancellation."""
    sides, noise = sides_and_noise(problem)
    tiny = torch.cat([v.masked_fill(~(v.abs() < noise), 0) for v in sides], 1)
    long = (tiny.frexp().mantissa * 2**_BITS).frac() != 0
    return any_entry(tiny != 0) & ~any_entry(long)
