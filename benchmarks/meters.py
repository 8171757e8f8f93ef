"""Time, peak memory and the share of linear algebra, for a call in this process."""

from __future__ import annotations

import ctypes
import gc
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

T = TypeVar("T")

M_MMAP_THRESHOLD = -3  # From glibc's malloc.h.


def synchronize(device: str) -> None:
    if torch.device(device).type not in ("cpu", "pretend"):
        torch.accelerator.synchronize(device)


@dataclass(frozen=True)
class SecondHalf:
    """A call of which only the end is timed. `begin` does the rest, and returns that end."""

    begin: Callable[[], Callable[[], Any]]

    def __call__(self) -> Any:
        return self.begin()()


def timed(call: Callable[[], T], device: str) -> tuple[float, T]:
    """The seconds that one call takes, and its result."""
    if isinstance(call, SecondHalf):
        call = call.begin()
    synchronize(device)
    start = time.perf_counter()
    result = call()
    synchronize(device)
    return time.perf_counter() - start, result


def median_time(call: Callable[[], object], device: str, first: float, budget: float) -> float:
    """The median of repeats that fill `budget` seconds, after a call that took `first` seconds.

    A shared machine has slow spells, so this is the best of three such windows. A call several
    times longer than the budget gets only the better of two tries.
    """
    if first > 4 * budget:
        return min(first, timed(call, device)[0])
    return min(_window_median(call, device, budget) for _ in range(3 if first < budget else 1))


def _window_median(call: Callable[[], object], device: str, budget: float) -> float:
    times: list[float] = []
    deadline = time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < deadline:
        times.append(timed(call, device)[0])
    return statistics.median(times)


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def peak_memory(call: Callable[[], object], device: str) -> float:
    """The most bytes that a call holds beyond what was held before it, its results included.

    On CUDA this is the allocator's peak. On the CPU it is the peak resident set, less
    the library code paged in meanwhile; it needs Linux with glibc, and is NaN elsewhere. It leaves
    malloc slower, so use a process that will time nothing afterwards.
    """
    gc.collect()
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    if torch.device(device).type != "cpu":
        return math.nan
    try:
        libc = ctypes.CDLL("libc.so.6")
        # Freed blocks must go back to the system, or the call could reuse them unseen.
        libc.mallopt(M_MMAP_THRESHOLD, 1 << 16)
        libc.malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    before, code = _status("VmRSS"), _status("RssFile")
    call()
    return max(0, _status("VmHWM") - before - (_status("RssFile") - code))
