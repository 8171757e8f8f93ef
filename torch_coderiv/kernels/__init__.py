"""Compiled algorithms, from optional extras. They only save time: the torch path needs none.

Each device has a folder, whose modules keep to `contract.py`.
"""

import functools
import importlib
import os
from typing import Any

import torch
from torch import Tensor

from .contract import Answer, Batch, Rule

__all__ = ["Answer", "Batch", "Rule", "load"]

# The folder for each type of device.
_FOLDERS = {"cpu": "cpu"}


def load(name: str, like: Tensor) -> Any:
    """The module `name` for the device of `like`, or `None` if there is none that can take it."""
    folder = _FOLDERS.get(like.device.type)
    if not folder or like.dtype != torch.float64 or os.environ.get("TORCH_CODERIV_FAST") == "0":
        return None
    return _import(f"{__name__}.{folder}.{name}")


@functools.cache
def _import(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception:  # A broken installation costs speed, and nothing else.
        return None
