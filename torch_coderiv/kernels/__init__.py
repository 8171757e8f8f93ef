"""Compiled routines for the CPU, from the optional extra `fast`. The torch path needs none."""

import functools
import importlib
import os
from types import ModuleType

from torch import Tensor

from .threads import in_pieces

__all__ = ["in_pieces", "load"]


def load(name: str, like: Tensor) -> ModuleType | None:
    """The module `name` of this package, if it can work on `like` and what it needs is there."""
    if os.environ.get("TORCH_CODERIV_FAST") == "0" or not like.is_cpu or like.itemsize != 8:
        return None
    return _import(name)


@functools.cache
def _import(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except Exception:  # A broken installation costs speed, and nothing else.
        return None
