"""Tell whether a call on a device was served by the Triton kernels, by the torch path or by both.

torch's profiler shows each launch, and each time that the host reads from the device. A kernel's
answers are passed or refused with one read. To take over, the torch path must read more: which
problems are left, and how each step went.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch.autograd import profiler

LAUNCH = "torch_coderiv_kernels::run"
READS = {"aten::_local_scalar_dense", "aten::nonzero"}
# The verdict on a kernel's answers, and one for a check of the inputs.
MOST_READS = 2


class Route(NamedTuple):
    """Each is "kernel", "torch" or "both", or "-" for a pass that did not run."""

    forward: str = "-"
    backward: str = "-"


def route_of(call: Callable[[], object]) -> Route:
    """The call must have been made before, as a kernel's first use launches its own test."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Or the profiler logs each start and stop.
    with profiler.profile() as recorded:
        call()
    passes: dict[str, Counter[str]] = {}
    for event in recorded.function_events:
        around = set(_callers(event))
        backward = any(name.startswith("autograd::engine") for name in around | {event.name})
        counts = passes.setdefault("backward" if backward else "forward", Counter())
        if not around & {LAUNCH, *READS}:  # A device that is written in Python repeats them.
            counts[event.name] += 1
    return Route(**{name: _verdict(counts) for name, counts in passes.items()})


def _callers(event: Any) -> Iterator[str]:
    while event := event.cpu_parent:
        yield event.name


def _verdict(counts: Counter[str]) -> str:
    if not counts[LAUNCH]:
        return "torch"
    return "kernel" if sum(counts[name] for name in READS) <= MOST_READS else "both"
