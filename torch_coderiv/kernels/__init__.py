"""Compiled algorithms, from optional extras. They only save time: the torch path needs none.

Each device has a folder, whose modules keep to `contract.py`.
"""

import functools
import importlib.util
import os
from typing import Any

import torch
from torch import Tensor

from .contract import Answer, Batch, Constraints, Rule

__all__ = ["Answer", "Batch", "Constraints", "Rule", "is_available", "load"]


def load(name: str, like: Tensor) -> Any:
    """The module `name` for the device of `like`, or `None` if there is none that can take it."""
    folder = "cpu" if like.is_cpu else "gpu"
    return _import(f"{__name__}.{folder}.{name}") if is_available(like) else None


def is_available(like: Tensor) -> bool:
    """Whether there may be kernels for such a tensor. Unlike `load`, it compiles nothing."""
    if like.dtype != torch.float64 or os.environ.get("TORCH_CODERIV_FAST") == "0":
        return False
    # Triton's interpreter takes tensors of any device.
    wanted = like.is_cuda or os.environ.get("TRITON_INTERPRET") == "1"
    return like.is_cpu or (wanted and _has_triton())


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _import(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception:  # A broken installation costs speed, and nothing else.
        return None
