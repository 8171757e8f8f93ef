"""Compiled algorithms, from optional extras. They only save time: the torch path needs none.

Each device has a folder, whose modules keep to `contract.py`.
"""

import functools
import importlib
import os
from typing import Any

import torch
from torch import Tensor

from .contract import Answer, Batch, Constraints, Rule

__all__ = ["Answer", "Batch", "Constraints", "Rule", "is_available", "load"]

# The folder for each type of device.
_FOLDERS = {"cpu": "cpu"}


def load(name: str, like: Tensor) -> Any:
    """The module `name` for the device of `like`, or `None` if there is none that can take it."""
    return (
        _import(f"{__name__}.{_FOLDERS[like.device.type]}.{name}") if is_available(like) else None
    )


def is_available(like: Tensor) -> bool:
    """Whether there may be kernels for such a tensor. Unlike `load`, it compiles nothing."""
    suitable = like.device.type in _FOLDERS and like.dtype == torch.float64
    return suitable and os.environ.get("TORCH_CODERIV_FAST") != "0"


@functools.cache
def _import(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception:  # A broken installation costs speed, and nothing else.
        return None
