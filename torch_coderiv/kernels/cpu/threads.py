"""Spreads a batch over threads, for kernels that release the interpreter's lock."""

import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

# A piece of a batch takes at most about the first number of seconds, so that Ctrl-C is soon heard.
# Work that takes more than the second is shared out.
_PIECE_SECONDS, _THREAD_SECONDS = 0.02, 3e-4
_PIECES_PER_THREAD = 3
# A batch whose matrices have fewer entries is done before it could be timed and split.
_FEW_ENTRIES = 2**11
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARENT = os.getpid()


def in_pieces(work: Callable[[int, int], bool], count: int, entries: int = _FEW_ENTRIES) -> bool:
    """Call `work(first, stop)` on pieces of `range(count)`, unless it refuses the first item.

    That item's time sizes the pieces. Each item's matrices have so many `entries`, if known.
    """
    if count * entries < _FEW_ENTRIES:
        return work(0, count)
    began = time.perf_counter()
    if not (accepted := work(0, 1)) or count == 1:
        return accepted
    each = time.perf_counter() - began + 1e-9
    threads = min(torch.get_num_threads(), count - 1) if each * count > _THREAD_SECONDS else 1
    parts = 1 if threads == 1 else _PIECES_PER_THREAD * threads
    length = max(1, min(int(_PIECE_SECONDS / each), -(-(count - 1) // parts)))
    firsts = iter(range(1, count, length))
    errors: list[BaseException] = []

    def drain() -> Iterator[None]:
        try:
            yield
            for first in firsts:
                if not errors:
                    work(first, min(first + length, count))
        except BaseException as error:  # Ctrl-C too, which must reach the caller.
            errors.append(error)

    _on_threads([drain() for _ in range(threads)])
    if errors:
        raise errors[0]
    return True


def _on_threads(tasks: list[Iterator[None]]) -> None:
    """Run each task on a thread, one of them the caller's.

    ctypes swallows whatever a callback raises, and Ctrl-C can strike before a function's first
    line. So a task is a generator that waits inside its `try`, and only built-ins resume it.
    """
    for task in tasks:
        next(task)
    resume_one = functools.partial(next, map(next, tasks))
    # torch's own threads spin for a while after each operation, and would halve the speed of new
    # ones. They do not survive a fork.
    if len(tasks) > 1 and os.getpid() == _PARENT and (parallel := _openmp()):
        parallel(_Task(resume_one), None, len(tasks), 0)
        for task in tasks:  # OpenMP may have granted fewer threads.
            next(task, None)
        return
    others = [threading.Thread(target=resume_one, args=(None,)) for _ in tasks[1:]]
    for thread in others:
        thread.start()
    resume_one(None)
    for thread in others:
        thread.join()


@functools.cache
def _openmp() -> Any:
    """The entry to the OpenMP runtime that torch has loaded, if it can be found."""
    try:
        parallel = ctypes.CDLL(sys.modules["torch._C"].__file__).GOMP_parallel
    except (AttributeError, KeyError, OSError):
        return None
    parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
