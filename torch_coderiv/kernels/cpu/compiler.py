"""How the kernels are compiled."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event

from .. import background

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
    """Load a function's code from the cache now, or else compile it if the user `waits`."""

    def compiled(function: Function) -> Function:
        # Numba names its files after the function, and watches only that function's own source.
        function.__qualname__ += f"_{_digest()}"
        dispatcher = numba.njit(nogil=True, cache=bool(cache_folder()), **_OPTIONS)(function)
        with event.install_listener("numba:compile", _OnCacheMiss(dispatcher)):
            try:
                dispatcher.compile(signature)
            except background.NotCached:
                raise
            except Exception:  # A damaged file can raise anything.
                name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}-*"
                for file in Path(dispatcher.stats.cache_path).glob(name):
                    file.unlink(missing_ok=True)
                dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return compiled


def cache_folder() -> str | None:
    """Where Numba keeps the code of this folder, if there is a place that it can write to."""
    try:
        return numba.njit(cache=True)(cache_folder).stats.cache_path
    except RuntimeError:
        return None


class _OnCacheMiss(event.Listener):
    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is not self.dispatcher:
            return
        if not background.waits():
            raise background.NotCached(path=cache_folder())
        background.say(
            "torch_coderiv is compiling its CPU kernels. That takes up to a minute for each kind "
            "of problem, and they are then kept on disk."
        )

    def on_end(self, ended: Any) -> None:
        pass


@functools.cache
def _digest() -> str:
    """That of all the sources from which a kernel can take code or constants."""
    package = Path(__file__).parents[2]
    files = [*sorted(package.glob("kernels/cpu/**/*.py")), *package.glob("tolerances.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
