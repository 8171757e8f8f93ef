"""The memory budgets, and the refusal of work that cannot fit."""

import contextlib
import functools
import math
import os
from pathlib import Path

import torch

# One chunk of free blocks, or any other temporary that is cut to size.
CHUNK_BYTES = 32 * 2**20
# On the CPU, blocks are gathered and factorised quickest in chunks that stay in the cache.
CACHE_BYTES = 8 * 2**20
# Elsewhere each chunk costs its launches, so they are large.
DEVICE_CHUNK_BYTES = 256 * 2**20
# The iterates of the problems solved together, and the factors kept between two solves.
BUDGET_BYTES = 512 * 2**20
# About how many vectors of length n the solver holds for each problem.
VECTORS_PER_PROBLEM = 32


def chunk_length(bytes_each: int, budget: int = CHUNK_BYTES) -> int:
    """How many items of this size fit in the budget; at least one."""
    return max(1, budget // max(1, bytes_each))


def require(nbytes: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise `MemoryError` if one request needs more than half of the device's memory."""
    if nbytes > BUDGET_BYTES and nbytes > (limit := _capacity(device) / 2):
        raise MemoryError(
            f"{what} needs {nbytes / 2**30:,.1f} GiB of memory, over the limit of "
            f"{limit / 2**30:,.1f} GiB (half of the device's). {remedy}"
        )


@functools.cache
def _capacity(device: torch.device) -> float:
    """Infinite for an accelerator that does not tell, whose own allocator must then refuse."""
    if device.type != "cpu":
        module = getattr(torch, device.type, None)
        if hasattr(module, "recommended_max_memory"):
            return module.recommended_max_memory()  # type: ignore[union-attr]
        with contextlib.suppress(AttributeError, RuntimeError):
            return module.get_device_properties(device).total_memory  # type: ignore[union-attr]
        return math.inf
    known = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # A container may have less than its host.
        known.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(known, default=16 * 2**30)
