"""Keeps the caller's settings away from the solver, and refuses what torch would get wrong."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import internals

_NOTHING = contextlib.nullcontext()
# The operations that TF32 and bfloat16 settings make less precise.
_PRODUCTS = {
    *("mm", "bmm", "mv", "addmm", "baddbmm", "addbmm", "addmv"),
    *("convolution", "convolution_backward"),
}


def full_precision(
    device: torch.device, dtype: torch.dtype, convolutions: bool = True
) -> contextlib.AbstractContextManager:
    """A context for work in `dtype`, without autocast, reduced products or saved-tensor hooks.

    Hooks, which checkpointing and offloading install, are refused by `torch.func`, and would
    rerun a checkpointed solve from inside itself.
    """
    if dtype == torch.float64 and not (autocast_eps(device) or internals.has_saved_tensor_hooks()):
        return _NOTHING
    return _guarded(device, dtype != torch.float64 and _has_reduced_products(device, convolutions))


@contextlib.contextmanager
def _guarded(device: torch.device, widen: bool) -> Iterator[None]:
    hooks = internals.suspend_saved_tensor_hooks()
    try:
        with without_autocast(device), internals.intercepting(_in_float64) if widen else _NOTHING:
            yield
    finally:
        internals.resume_saved_tensor_hooks(hooks)


def _has_reduced_products(device: torch.device, convolutions: bool) -> bool:
    if device.type not in ("cpu", "cuda") or torch.compiler.is_compiling():
        return False
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # Before torch 2.9.
        tf32 = convolutions and device.type == "cuda" and backends.cudnn.allow_tf32
        return tf32 or torch.get_float32_matmul_precision() != "highest"
    if device.type == "cpu":
        settings = backends.mkldnn.matmul, backends.mkldnn.conv
    else:
        settings = backends.cuda.matmul, backends.cudnn.conv
    return any(v.fp32_precision in ("tf32", "bf16") for v in settings[: 1 + convolutions])


def _in_float64(operator: Any, args: Any, kwargs: Any) -> Any:
    """The settings belong to the whole process and must stay, but they do not touch float64."""
    single = [isinstance(v, Tensor) and v.dtype == torch.float32 for v in args]
    if operator.overloadpacket.__name__ not in _PRODUCTS or "out" in kwargs or not any(single):
        return operator(*args, **kwargs)
    found = operator(*[v.double() if s else v for v, s in zip(args, single, strict=True)], **kwargs)
    if isinstance(found, Tensor):
        return found.float()
    return tuple(v if v is None else v.float() for v in found)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """A context in which autocast is off."""
    if autocast_eps(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def beyond_autocast(tensor: Tensor) -> Tensor:
    """Under autocast, `tensor` in float64, for products whose backward is torch's own.

    Turning autocast off would not do: `torch.compile` applies it to the whole backward pass.
    """
    return tensor.double() if autocast_eps(tensor.device) and not tensor.is_mps else tensor


def autocast_eps(device: torch.device) -> float:
    """The rounding unit of the products that autocast makes, or zero if it is off."""
    kind = device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.finfo(torch.get_autocast_dtype(kind)).eps if is_on else 0.0


def refuse_captured(result: Tensor, who: str, remedy: str) -> None:
    """Raise if a user's function, given detached tensors, still depends on a tracked one."""
    if result.requires_grad or forward_ad.unpack_dual(result).tangent is not None:
        raise ValueError(
            f"{who} uses a tensor that requires grad but would get no gradient. Pass that tensor "
            f"itself in {remedy}, or detach it."
        )


def refuse_export(what: str) -> None:
    """Raise if a program is being exported."""
    if torch.compiler.is_compiling() and torch.compiler.is_exporting():
        raise RuntimeError(
            f"{what} cannot be exported: the solver would have to call back into Python objects "
            "that a saved program does not hold. Use torch.compile without fullgraph."
        )
