"""The Newton system on the free set, shared by the forward and the backward pass."""

from .banded import band_of
from .cg import conjugate_gradients
from .hessian import EXPLICIT_ORDER, Hessian
from .least_norm import solve_least_norm
from .memo import Memo
from .reduced import Reduced
from .system import newton_system

__all__ = [
    "EXPLICIT_ORDER",
    "Hessian",
    "Memo",
    "Reduced",
    "band_of",
    "conjugate_gradients",
    "newton_system",
    "solve_least_norm",
]
