"""Compiled routines for the CPU, from the optional extra `fast`. The torch path needs none."""

import functools
import importlib
import os
from types import ModuleType

import torch
from torch import Tensor

from .threads import for_each, in_pieces

__all__ = ["for_each", "in_pieces", "load"]


def load(name: str, like: Tensor, dtype: torch.dtype | None = None) -> ModuleType | None:
    """The module `name` of this package, if it can work on `like`, or on that in `dtype`."""
    if not like.is_cpu or (dtype or like.dtype) != torch.float64:
        return None
    return None if os.environ.get("TORCH_CODERIV_FAST") == "0" else _import(name)


@functools.cache
def _import(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except Exception:  # A broken installation costs speed, and nothing else.
        return None
