"""Has another process compile the CPU's kernels into Numba's cache, so that no solve waits.

A thread would slow the caller's own work, as the compiler holds the interpreter's lock.
"""

import functools
import itertools
import logging
import os
import subprocess
import sys
from pathlib import Path

import torch

# The modules that must be compiled, with each derivative after its solve.
COMPILED = [
    f"{__package__}.cpu.{name}"
    for name in ("constrained.forward", "constrained.backward", "dense", "newton")
]
# The settings of a process that compiles.
WAITING = {"TORCH_CODERIV_FAST": "1", "OMP_NUM_THREADS": "1"}
# It leaves a child of its own to do the work, which nobody has to wait for.
_PROGRAM = """
import os, sys
if not os.fork():
    os.nice(19)
    sys.path[:] = {path!r}
    for name in {names!r}:
        __import__(name)
os._exit(0)
"""
# A compile that has ended without the kernel is started again, up to this many in all.
_MOST_STARTS = 3
_starts = itertools.count()


class NotCached(ImportError):
    """A kernel would have to be compiled. The `path` is the cache's, if one can be written."""


def waits() -> bool:
    """Whether the user would rather wait for a kernel than change paths in a run."""
    chosen = os.environ.get("TORCH_CODERIV_FAST") == "1"
    return chosen or torch.are_deterministic_algorithms_enabled()


@functools.cache
def say(message: str) -> None:
    """Once for each message."""
    logging.getLogger("torch_coderiv").warning(message)


def fill_cache(first: str, folder: str | None) -> None:
    """Start a process that compiles every module, that one `first`, unless one is at work."""
    if folder is None:
        _do_without("their cache cannot be written. Set NUMBA_CACHE_DIR to a folder that can")
        return
    try:
        import fcntl

        # The process inherits this lock, and the system releases it however that ends.
        with Path(folder, "compiling.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _spawn(COMPILED.index(first), lock.fileno())
    except BlockingIOError:
        pass
    except (ImportError, OSError, subprocess.SubprocessError):
        _do_without("no process could compile them. Run: python -m torch_coderiv compile")


def _spawn(first: int, lock: int) -> None:
    is_python = "python" in Path(sys.executable or "").name and not getattr(sys, "frozen", False)
    if not is_python or next(_starts) >= _MOST_STARTS:
        raise OSError
    names, path = COMPILED[first:] + COMPILED[:first], [str(entry) for entry in sys.path]
    subprocess.run(
        [sys.executable, "-c", _PROGRAM.format(path=path, names=names)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | WAITING,
        pass_fds=[lock],
        start_new_session=True,
        check=True,
    )


def _do_without(reason: str) -> None:
    say(
        f"torch_coderiv is solving without its CPU kernels, which is slower: {reason}, or set "
        "TORCH_CODERIV_FAST=1 to compile them in this process."
    )
