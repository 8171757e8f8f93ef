"""Every use of a private torch interface. Each has a test of the behaviour that it provides.

Any of them may be missing. Its stand-in then costs speed, memory or one feature.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

# The key at which an operator sees its arguments before any `torch.func` transform does.
BEFORE_TRANSFORMS = "FuncTorchDynamicLayerFrontMode"

_PLAIN = torch.Tensor, torch.nn.Parameter


def _private(path: str, stand_in: Any = None) -> Any:
    try:
        return functools.reduce(getattr, path.split("."), torch)
    except AttributeError:
        return stand_in


def _assume(*_: Any) -> bool:
    return True


# A context in which an operator runs its kernel and not its `Function` again, or else `None`.
_below_autograd = _private("_C._AutoDispatchBelowAutograd")
# A context that tracks neither views nor versions, which makes small operations quicker.
without_bookkeeping = _private("_C._AutoDispatchBelowADInplaceOrView", contextlib.nullcontext)

_without_transforms = _private("_C._DisableFuncTorch", contextlib.nullcontext)
_is_legacy = _private("_C._functorch.is_legacy_batchedtensor", _assume)
_is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor", _assume)
_transforms_are_active = _private("_C._are_functorch_transforms_active", _assume)
_modes_are_active = _private("_C._len_torch_dispatch_stack", _assume)
_transforms = _private("_C._functorch.get_interpreter_stack")
_FORWARD_MODE = _private("_C._functorch.TransformType.Jvp")
_top_hooks, _pop_hooks, _push_hooks = (
    _private(f"_C._autograd._{name}_saved_tensors_default_hooks") for name in ("top", "pop", "push")
)
_own_device = _private("_C._get_privateuse1_backend_name", str)
_DispatchMode = _private("utils._python_dispatch.TorchDispatchMode")


def outside_transforms(tensor: torch.Tensor) -> contextlib.AbstractContextManager:
    """A context in which `torch.func` leaves alone a tensor that it does not track."""
    if torch.compiler.is_dynamo_compiling() or _is_wrapped(tensor):
        return contextlib.nullcontext()
    return _without_transforms()


def coo_indices(matrix: torch.Tensor) -> torch.Tensor:
    """Those of a COO tensor as they were given: to coalesce them could hide one out of range."""
    stored = getattr(matrix, "_indices", None)
    return stored() if stored else matrix.coalesce().indices()


def is_recording() -> bool:
    """Whether any kind of differentiation or transform could see the next operation."""
    return torch.is_grad_enabled() or _is_transformed()


def is_eager(values: Sequence[Any]) -> bool:
    """Whether nothing at all is watching what is done with these tensors."""
    return not torch.is_grad_enabled() and not _is_transformed() and are_plain(values)


def _is_transformed() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0 or _transforms_are_active()


def are_plain(values: Sequence[Any]) -> bool:
    """Whether these tensors hold their own data, and no tracer or transform is watching them."""
    if _transforms_are_active() or _modes_are_active():
        return False
    for v in values:
        if v is None:
            continue
        # A device that is defined in Python has a subclass for its tensors.
        own = type(v) in _PLAIN or (isinstance(v, torch.Tensor) and v.device.type == _own_device())
        if not own or v.is_meta or _is_legacy(v) or _is_wrapped(v):
            return False
    return True


def entry_to(function: Any) -> Callable[..., Any]:
    """`function.apply`, which is skipped where nothing is being differentiated."""
    # The method that `Function.apply` ends in, after preparations that only transforms need.
    apply = super(torch.autograd.Function, function).apply

    def enter(*arguments: Any) -> Any:
        if not (transformed := _is_transformed()) and not torch.is_grad_enabled():
            return function.forward(*arguments)
        if transformed or not are_plain(arguments[1:]):
            refuse_nested_forward_mode()
            return function.apply(*arguments)
        for v in arguments[1:]:
            if v is not None and v.requires_grad:
                return apply(*arguments)
        return function.forward(*arguments)

    return enter


def around_operator(kernel: Callable[..., Any], operator: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a spec and tensors, which calls the `operator` only if something watches."""

    def call(spec: Any, *tensors: Any) -> Any:
        if not spec.opaque:
            return kernel(spec, *tensors)
        if are_plain(tensors) or _below_autograd is None:
            with without_bookkeeping():
                return kernel(spec, *tensors)
        with _below_autograd():
            return operator(spec, *tensors)

    return call


def has_saved_tensor_hooks() -> bool:
    """Whether checkpointing or offloading is trying to save the graph's memory."""
    if _top_hooks:
        return _top_hooks(False) is not None
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Hooks are in use"):
            return False
    except RuntimeError:
        return True


def refuse_nested_forward_mode(in_jvp: bool = False) -> None:
    """torch drops the outer tangent of any `Function.jvp` under two forward-mode transforms."""
    if _transforms is None or _FORWARD_MODE is None:
        if in_jvp and _transforms_are_active():
            raise RuntimeError(
                "With this torch, use jacrev or torch.autograd.forward_ad for jacfwd"
            )
    elif sum(level.key() == _FORWARD_MODE for level in _transforms() or ()) > 1:
        raise RuntimeError(
            "Forward mode over forward mode, such as jacfwd(jacfwd(f)), gives wrong results for "
            "any torch.autograd.Function. Use torch.func.hessian, or jacrev for one of the two."
        )


def suspend_saved_tensor_hooks() -> list[Any]:
    """Remove this thread's hooks, and return them for `resume_saved_tensor_hooks`."""
    hooks = []
    while _top_hooks and _pop_hooks and _push_hooks and (pair := _top_hooks(False)) is not None:
        hooks.append(pair)
        _pop_hooks()
    return hooks


def resume_saved_tensor_hooks(hooks: list[Any]) -> None:
    """Put back what `suspend_saved_tensor_hooks` removed."""
    for pair in reversed(hooks):
        _push_hooks(*pair)


def intercepting(run: Callable[..., Any]) -> contextlib.AbstractContextManager:
    """A context in which this thread's operations go through `run(operator, args, kwargs)`."""
    return _mode_of(run)() if _DispatchMode else contextlib.nullcontext()


@functools.cache
def _mode_of(run: Callable[..., Any]) -> type:
    def dispatch(_: Any, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return run(operator, args, kwargs or {})

    return type("Intercepting", (_DispatchMode,), {"__torch_dispatch__": dispatch})
