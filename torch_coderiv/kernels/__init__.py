"""Compiled algorithms, from optional extras. They only save time: the torch path needs none.

Each device has a folder, whose modules keep to `contract.py`.
"""

import functools
import importlib.util
import os
import threading
import time
from typing import Any

import torch
from torch import Tensor

from . import background
from .contract import Answer, Batch, Constraints, Rule

# The seconds between two looks at the cache, while another process fills it.
_LOOKS_APART = 1.0

_modules: dict[str, Any] = {}
_next_look: dict[str, float] = {}
# A fork waits for this, as a child would inherit the importer's locks and hang on them.
_importing = threading.RLock()
if hasattr(os, "register_at_fork"):
    _release = _importing.release
    os.register_at_fork(
        before=_importing.acquire, after_in_parent=_release, after_in_child=_release
    )


def load(name: str, like: Tensor) -> Any:
    """The module `name` for the device of `like`, or `None` if there is none that can take it."""
    if not is_available(like):
        return None
    name = f"{__name__}.{'cpu' if like.is_cpu else 'gpu'}.{name}"
    if name not in _modules and (background.waits() or time.monotonic() > _next_look.get(name, 0)):
        with _importing:
            _import(name)
    return _modules.get(name)


def is_available(like: Tensor) -> bool:
    """Whether there may be kernels for such a tensor. Unlike `load`, it imports nothing."""
    if like.dtype != torch.float64 or os.environ.get("TORCH_CODERIV_FAST") == "0":
        return False
    if like.is_cpu:
        return True
    # Triton's interpreter takes tensors of any device.
    return (like.is_cuda or os.environ.get("TRITON_INTERPRET") == "1") and _has_triton()


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _import(name: str) -> None:
    try:
        _modules[name] = importlib.import_module(name)
    except background.NotCached as missing:
        _next_look[name] = time.monotonic() + _LOOKS_APART
        background.fill_cache(name, missing.path)
    except Exception:  # A broken installation costs speed, and nothing else.
        _modules[name] = None
    else:
        if name in _next_look:
            background.say("torch_coderiv has compiled its CPU kernels, and uses them from now on.")
