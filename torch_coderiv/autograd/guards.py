"""Keeps the caller's settings away from the solver, and refuses what torch would get wrong."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .internals import (
    forward_mode_depth,
    has_saved_tensor_hooks,
    resume_saved_tensor_hooks,
    suspend_saved_tensor_hooks,
)

_backends: Any = torch.backends
_CPU_PRODUCTS = _backends.mkldnn.matmul, _backends.mkldnn.conv
_GPU_PRODUCTS = _backends.cuda.matmul, _backends.cudnn.conv

# The product settings belong to the process, so the last thread to leave restores them.
_lock = threading.Lock()
_entered: list[None] = []
_changed: list[tuple[Any, str]] = []
_NOTHING = contextlib.nullcontext()


def full_precision(device: torch.device, dtype: torch.dtype) -> contextlib.AbstractContextManager:
    """A context for work in `dtype`, without autocast, reduced products or saved-tensor hooks.

    Hooks, which checkpointing and offloading install, are refused by `torch.func`, and would
    rerun a checkpointed solve from inside itself.
    """
    if dtype == torch.float64 and not (_autocasts(device.type) or has_saved_tensor_hooks()):
        return _NOTHING
    products = _CPU_PRODUCTS if device.type == "cpu" else _GPU_PRODUCTS
    return _guarded(device, () if dtype == torch.float64 else products)


@contextlib.contextmanager
def _guarded(device: torch.device, products: tuple[Any, ...]) -> Iterator[None]:
    with _lock:
        _entered.append(None)
        for backend in products:
            if (setting := backend.fp32_precision) in ("tf32", "bf16"):
                _changed.append((backend, setting))
                backend.fp32_precision = "ieee"
    hooks = suspend_saved_tensor_hooks()
    try:
        with without_autocast(device):
            yield
    finally:
        resume_saved_tensor_hooks(hooks)
        with _lock:
            _entered.pop()
            while _changed and not _entered:
                backend, setting = _changed.pop()
                # A setting that was inherited must go on following the one that it came from.
                backend.fp32_precision = "none"
                if backend.fp32_precision != setting:
                    backend.fp32_precision = setting


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """A context in which autocast is off."""
    if _autocasts(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def beyond_autocast(tensor: Tensor) -> Tensor:
    """Under autocast, `tensor` in float64, for products whose backward is torch's own.

    Turning autocast off would not do: `torch.compile` applies it to the whole backward pass.
    """
    kind = tensor.device.type
    return tensor.double() if _autocasts(kind) and kind != "mps" else tensor


def _autocasts(kind: str) -> bool:
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def refuse_captured(result: Tensor, who: str, remedy: str) -> None:
    """Raise if a user's function, given detached tensors, still depends on a tracked one."""
    if result.requires_grad or forward_ad.unpack_dual(result).tangent is not None:
        raise ValueError(
            f"{who} uses a tensor that requires grad but would get no gradient. Pass that tensor "
            f"itself in {remedy}, or detach it."
        )


def refuse_nested_forward_mode() -> None:
    """torch drops the outer tangent of any `Function.jvp` under two forward-mode transforms."""
    if forward_mode_depth() > 1:
        raise RuntimeError(
            "Forward mode over forward mode, such as jacfwd(jacfwd(f)), gives wrong results for "
            "any torch.autograd.Function. Use torch.func.hessian, or jacrev for one of the two."
        )
