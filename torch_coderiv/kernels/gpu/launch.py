"""Launches a program as one torch operator, and gives up on a device where anything goes wrong."""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import known_problems
from .settings import VARIANTS, Constants, Variant

_LIBRARY = torch.library.Library("torch_coderiv_kernels", "DEF")
_LIBRARY.define("run(str name, Tensor[] inputs, int[] flags) -> Tensor[]")

_tested: set[tuple[torch.device, Variant]] = set()
_given_up: set[torch.device] = set()


def launch(
    name: str, matrices: Tensor, vectors: Sequence[Any], constants: Constants, *flags: int
) -> list[Tensor] | None:
    """The results of a program, or `None` if the torch path must take over.

    The `vectors` are tensors that broadcast, or the numbers 0 and infinity of either sign.
    """
    device, n = matrices.device, matrices.shape[1]
    if device in _given_up:
        return None
    try:
        if (key := (device, _variant(n))) not in _tested:
            if os.environ.get("TRITON_INTERPRET") != "1":  # The interpreter has no threads.
                importlib.import_module(f"{__package__}.programs.compiler").prepare(key[1])
            known_problems.check(_launch, device, key[1])
            _tested.add(key)
        return _launch(name, matrices, vectors, constants, *flags)
    except torch.OutOfMemoryError:
        return None
    except Exception as error:
        _give_up(device, error)
        return None


def _give_up(device: torch.device, error: Exception) -> None:
    _given_up.add(device)
    warnings.warn(
        f"torch_coderiv cannot use its Triton kernels on {device}, and goes on without them. "
        f"TORCH_CODERIV_FAST=0 spares this attempt. {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )


def _launch(
    name: str, matrices: Tensor, vectors: Sequence[Any], constants: Constants, *flags: int
) -> list[Tensor]:
    device = matrices.device
    parts = [v if isinstance(v, Tensor) else _on_device((v,), device) for v in vectors]
    count = max(len(matrices), *[len(v) for v in parts])
    parts = [v.expand(count, matrices.shape[1]) for v in parts]
    if name == "forward":
        parts = [torch.stack(parts, 1).contiguous()]
    else:
        parts, flags = [parts[0], *[v.contiguous() for v in parts[1:]]], parts[0].stride()
    inputs = [matrices.contiguous(), *parts, _on_device(constants, device)]
    return torch.ops.torch_coderiv_kernels.run(name, inputs, flags)


@functools.lru_cache(maxsize=256)
def _on_device(numbers: tuple[float, ...], device: torch.device) -> Tensor:
    """They are kept, as a copy from the host waits for the device."""
    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=torch.float64, device="cpu").to(device)


def _variant(n: int) -> Variant:
    return next(variant for variant in VARIANTS if n <= variant.width)


def _run(name: str, inputs: list[Tensor], flags: list[int]) -> list[Tensor]:
    matrices, vectors = inputs[:2]
    count, n, empty = len(vectors), vectors.shape[-1], vectors.new_empty
    results = [empty(count, n)]
    if name == "forward":
        results += empty(count, 1, dtype=torch.int64), empty(count, 1), empty(count, n)
    results.append(empty(count, 1, dtype=torch.bool))
    program = getattr(importlib.import_module(f"{__package__}.programs"), name)
    (order, width, warps), stride = _variant(n), n * n * (len(matrices) > 1)
    # Triton launches on the current device's current stream. Its interpreter computes in NumPy.
    here = torch.cuda.device(vectors.device) if vectors.is_cuda else contextlib.nullcontext()
    arguments = *inputs, *results, stride, n, *flags, order, width
    # Fusion could hang a GPU (see `programs/compiler.py`). Fewer registers than all would spill.
    with here, np.errstate(all="ignore"):
        program[(count,)](*arguments, num_warps=warps, enable_fp_fusion=False, maxnreg=255)
    return results


_LIBRARY.impl("run", _run, "CompositeExplicitAutograd")
