"""How the kernels are compiled."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("Without the compiler, the kernels are far slower than the torch path")

Array = np.ndarray
Function = Callable[..., Any]

FLOAT64, EPS = torch.float64, float(np.finfo(np.float64).eps)
# A literal argument would have a routine compiled once more, for that very value.
ZERO: Any = np.intp(0)
YES: Any = np.bool_(True)

# Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
# Kernels allocate nothing, and counting references to their arrays would triple their time.
_OPTIONS: Any = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def routine(function: Function) -> Function:
    """A function that only kernels call. It compiles sooner without an entry from Python."""
    return numba.njit(**_OPTIONS | {"no_cpython_wrapper": True})(function)


def inlined(function: Function) -> Function:
    """A function that is compiled only as a part of its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def kernel(signature: str) -> Callable[[Function], Function]:
    """Compile a function now, and keep its code on disk if there is a place for it."""

    def compiled(function: Function) -> Function:
        # Numba names its files after the function, and watches only that function's own source.
        function.__qualname__ += f"_{_digest()}"
        with contextlib.suppress(RuntimeError, OSError):
            return _cached(function, signature)
        _announce()
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)

    return compiled


def _cached(function: Function, signature: str) -> Function:
    jit: Any = functools.partial(numba.njit, nogil=True, cache=True, **_OPTIONS)
    name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}-*"
    if not (files := list(Path(jit(function).stats.cache_path).glob(name))):
        _announce()
    try:
        return jit(signature)(function)
    except Exception:  # A damaged file can raise anything.
        for file in files:
            file.unlink(missing_ok=True)
        return jit(signature)(function)


@functools.cache
def _announce() -> None:
    logging.getLogger("torch_coderiv").warning(
        "torch_coderiv is compiling its CPU kernels. That takes up to half a minute for each kind "
        "of problem, and they are then kept on disk. TORCH_CODERIV_FAST=0 does without them."
    )


@functools.cache
def _digest() -> str:
    """That of all the sources from which a kernel can take code or constants."""
    package = Path(__file__).parents[2]
    files = [*sorted(package.glob("kernels/cpu/**/*.py")), *package.glob("tolerances.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
