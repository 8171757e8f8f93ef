"""Keeps reduced precision away from the solver, and refuses what torch would get wrong."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_lock = threading.Lock()
_users = 0
_changed: list[tuple[Any, str]] = []


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and TF32 or bfloat16 products, and restore them afterwards.

    The product settings belong to the process, so the last thread to leave restores them.
    """
    global _users
    kind = device.type
    with _lock:
        _users += 1
        for backend in _backends(kind):
            if (setting := backend.fp32_precision) in ("tf32", "bf16"):
                _changed.append((backend, setting))
                backend.fp32_precision = "ieee"
    try:
        with without_autocast(device):
            yield
    finally:
        with _lock:
            _users -= 1
            while _changed and not _users:
                backend, setting = _changed.pop()
                backend.fp32_precision = setting


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """A context in which autocast is off."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _backends(kind: str) -> tuple[Any, ...]:
    backends: Any = torch.backends
    if kind == "cpu":
        return backends.mkldnn.matmul, backends.mkldnn.conv
    return backends.cuda.matmul, backends.cudnn.conv


def refuse_captured(result: Tensor, who: str, remedy: str) -> None:
    """Raise if a user's function, given detached tensors, still depends on a tracked one."""
    if result.requires_grad or forward_ad.unpack_dual(result).tangent is not None:
        raise ValueError(
            f"{who} uses a tensor that requires grad but would get no gradient. Pass that tensor "
            f"itself in {remedy}, or detach it."
        )


# The two uses of private torch interfaces. Each has a test of the behaviour that it provides.


def below_autograd() -> contextlib.AbstractContextManager:
    """A context in which an operator runs its kernel and not its `Function` again."""
    return torch._C._AutoDispatchBelowAutograd()


def refuse_nested_forward_mode() -> None:
    """torch drops the outer tangent of any `Function.jvp` under two forward-mode transforms."""
    functorch = torch._C._functorch
    stack = functorch.get_interpreter_stack() or ()
    if sum(level.key() == functorch.TransformType.Jvp for level in stack) > 1:
        raise RuntimeError(
            "Forward mode over forward mode, such as jacfwd(jacfwd(f)), gives wrong results for "
            "any torch.autograd.Function. Use torch.func.hessian, or jacrev for one of the two."
        )
