"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch

Array = np.ndarray
Function = Callable[..., Any]

FLOAT64, EPS = torch.float64, float(np.finfo(np.float64).eps)
# A literal argument would have a routine compiled once more, for that very value.
ZERO: Any = np.intp(0)
YES: Any = np.bool_(True)

# Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
# Kernels allocate nothing, and counting references to their arrays would triple their time.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "_nrt": False}


def routine(function: Function) -> Function:
    """A function that only kernels call. It compiles sooner without an entry from Python."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def inlined(function: Function) -> Function:
    """A function that is compiled only as a part of its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def kernel(signature: str) -> Callable[[Function], Function]:
    """Compile a function now, and keep its code on disk if there is a place for it."""

    def compiled(function: Function) -> Function:
        try:
            return numba.njit(signature, nogil=True, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)

    return compiled
