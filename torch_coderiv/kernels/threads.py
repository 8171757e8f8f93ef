"""Spreads a batch over threads, for kernels that release the interpreter's lock."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

# A piece of a batch takes about the first number of seconds, so that Ctrl-C is soon heard.
# Threads are started for work that takes more than the second.
_PIECE_SECONDS, _THREAD_SECONDS = 0.02, 2e-3


def in_pieces(work: Callable[[int, int], bool], count: int) -> bool:
    """Call `work(start, stop)` on pieces of `range(count)`, unless it refuses the first item.

    That item's time sizes the pieces. The threads end with the call, so a fork inherits none.
    """
    began = time.perf_counter()
    if not work(0, 1):
        return False
    each, threads = time.perf_counter() - began + 1e-9, torch.get_num_threads()
    threads = threads if each * count > _THREAD_SECONDS else 1
    length = max(1, min(int(_PIECE_SECONDS / each), count // (2 * threads - 1)))
    pieces = [(start, min(start + length, count)) for start in range(1, count, length)]
    if threads == 1 or len(pieces) < 2:
        for piece in pieces:
            work(*piece)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda piece: work(*piece), pieces))
    return True
