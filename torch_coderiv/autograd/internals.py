"""Every use of a private torch interface. Each has a test of the behaviour that it provides."""

import contextlib
from typing import Any

import torch
from torch.autograd import forward_ad

# The key at which an operator sees its arguments before any `torch.func` transform does.
BEFORE_TRANSFORMS = "FuncTorchDynamicLayerFrontMode"

_C: Any = torch._C
_PLAIN = torch.Tensor, torch.nn.Parameter
_is_legacy = _C._functorch.is_legacy_batchedtensor
_is_wrapped = _C._functorch.is_functorch_wrapped_tensor


def below_autograd() -> contextlib.AbstractContextManager:
    """A context in which an operator runs its kernel and not its `Function` again."""
    return _C._AutoDispatchBelowAutograd()


def without_bookkeeping() -> contextlib.AbstractContextManager:
    """A context that tracks neither views nor versions, which makes small operations quicker."""
    return _C._AutoDispatchBelowADInplaceOrView()


def outside_transforms(tensor: torch.Tensor) -> contextlib.AbstractContextManager:
    """A context in which `torch.func` leaves alone a tensor that it does not track."""
    if torch.compiler.is_dynamo_compiling() or _is_wrapped(tensor):
        return contextlib.nullcontext()
    return _C._DisableFuncTorch()


def is_recording() -> bool:
    """Whether any kind of differentiation or transform could see the next operation."""
    return torch.is_grad_enabled() or is_transformed()


def is_tracked(values: tuple[Any, ...]) -> bool:
    """Whether a backward pass may reach one of these values."""
    return torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in values)


def is_transformed() -> bool:
    """Whether forward mode or a transform could see the next operation."""
    return forward_ad._current_level >= 0 or _C._are_functorch_transforms_active()


def are_plain(values: tuple[Any, ...]) -> bool:
    """Whether these tensors hold their own data, and no tracer or transform is watching them."""
    if _C._are_functorch_transforms_active() or _C._len_torch_dispatch_stack():
        return False
    for v in values:
        if v is not None and (
            type(v) not in _PLAIN or v.is_meta or _is_legacy(v) or _is_wrapped(v)
        ):
            return False
    return True


def has_saved_tensor_hooks() -> bool:
    """Whether checkpointing or offloading is trying to save the graph's memory."""
    return _C._autograd._top_saved_tensors_default_hooks(False) is not None


def graph_is_retained() -> bool:
    """Whether the running backward pass may be run again."""
    return _C._autograd._get_current_graph_task_keep_graph()


def forward_mode_depth() -> int:
    """How many forward-mode transforms enclose the caller."""
    if not (stack := _C._functorch.get_interpreter_stack()):
        return 0
    return sum(level.key() == _C._functorch.TransformType.Jvp for level in stack)


def suspend_saved_tensor_hooks() -> list[Any]:
    """Remove this thread's hooks, and return them for `resume_saved_tensor_hooks`."""
    hooks = []
    while (pair := _C._autograd._top_saved_tensors_default_hooks(False)) is not None:
        hooks.append(pair)
        _C._autograd._pop_saved_tensors_default_hooks()
    return hooks


def resume_saved_tensor_hooks(hooks: list[Any]) -> None:
    """Put back what `suspend_saved_tensor_hooks` removed."""
    for pair in reversed(hooks):
        _C._autograd._push_saved_tensors_default_hooks(*pair)
