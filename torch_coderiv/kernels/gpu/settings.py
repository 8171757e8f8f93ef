"""The sizes for which the programs are compiled, and the numbers that they are given."""

from typing import NamedTuple

import torch

from ... import tolerances

_LEVELS = tolerances.precision(torch.float64)


class Variant(NamedTuple):
    """A working set of `order` coordinates out of `width`, in the registers of so many `warps`."""

    order: int
    width: int
    warps: int


# A matrix of order 128 would spill from the registers, and so would a width of 1,024.
VARIANTS = (Variant(16, 16, 1), Variant(32, 32, 4), Variant(64, 64, 8), Variant(64, 512, 8))
LARGEST_ORDER, LARGEST_WIDTH, _ = VARIANTS[-1]


class Constants(NamedTuple):
    """What the programs read from a float64 tensor.

    Attributes:
        tol: The residual that is enough, once a step no longer halves it.
        finest: The residual at which no further step is tried.
        noise: The rounding error of a sum.
        weak: A smaller pivot does not show a matrix to be definite.
        sigma: Armijo's share of the slope.
        damping: The regularization is this times the relative step, which makes the Newton
            matrix of a singular problem definite.
        tie: As in `tolerances.py`, and so are `near`, `reach` and `most_condition`.
        smallest: An entry below this, or above its inverse, may not survive a rounding.
    """

    tol: float = 0.0
    finest: float = 4 * _LEVELS.eps
    noise: float = _LEVELS.noise
    weak: float = _LEVELS.half
    sigma: float = 1e-4
    damping: float = 1e-2
    tie: float = tolerances.TIE[torch.float64]
    near: float = tolerances.SOLVER_ERROR
    reach: float = tolerances.FAR_OUT
    smallest: float = 1e-30
    most_condition: float = tolerances.MOST_CONDITION[torch.float64]
