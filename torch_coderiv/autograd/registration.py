"""What every `Function` here needs: a way in, saved arguments, and an opaque operator that
`compile` and `export` keep as one node."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .guards import refuse_nested_forward_mode
from .internals import (
    BEFORE_TRANSFORMS,
    are_plain,
    below_autograd,
    is_recording,
    is_tracked,
    is_transformed,
    without_bookkeeping,
)
from .spec import Spec, parse

Kernel = Callable[..., Any]

_LIBRARY = torch.library.Library("torch_coderiv", "DEF")
# A solve waits for the device, so a CUDA graph must leave it out.
_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def entry_to(function: Any) -> Kernel:
    """`function.apply`, which is skipped where nothing is being differentiated."""
    # The method that `Function.apply` ends in, after preparations that only transforms need.
    apply = super(torch.autograd.Function, function).apply

    def enter(*arguments: Any) -> Any:
        if not is_recording():
            return function.forward(*arguments)
        if not is_transformed() and are_plain(arguments[1:]):
            return (apply if is_tracked(arguments[1:]) else function.forward)(*arguments)
        refuse_nested_forward_mode()
        return function.apply(*arguments)

    return enter


def opaque_operator(
    name: str, arguments: str, results: int, kernel: Kernel, fake: Kernel, differentiable: Kernel
) -> Kernel:
    """Return `kernel(spec, *tensors)`, routed through a new operator if the spec allows.

    The operator's kernel for autograd and for `torch.func` is the `Function` itself: with
    `register_autograd`, tangents that enter an exported graph would be dropped.
    """
    listed = arguments.startswith("Tensor?[]")

    def from_text(function: Kernel) -> Kernel:
        return lambda text, *tensors: function(parse(text), *(tensors[0] if listed else tensors))

    def run(*arguments: Any) -> Any:
        with without_bookkeeping():
            return kernel(*arguments)

    def run_as_promised(*arguments: Any) -> Any:
        """A graph relies on the strides of the fake kernel."""
        found = run(*arguments)
        return found.contiguous() if results == 1 else tuple(v.contiguous() for v in found)

    schema = f"{name}(str spec, {arguments}) -> ({', '.join(['Tensor'] * results)})"
    _LIBRARY.define(schema, tags=_TAGS)
    _LIBRARY.impl(name, from_text(run_as_promised), "CompositeExplicitAutograd")
    _LIBRARY.impl(name, from_text(differentiable), "Autograd")
    with contextlib.suppress(RuntimeError):  # Only a transform of an exported program needs it.
        _LIBRARY.impl(name, from_text(differentiable), BEFORE_TRANSFORMS)
    torch.library.register_fake(f"torch_coderiv::{name}", from_text(fake), lib=_LIBRARY)
    packet, _, overload = name.partition(".")
    operator = getattr(getattr(torch.ops.torch_coderiv, packet), overload or "default")

    def call(spec: Spec, *tensors: Any) -> Any:
        if not spec.opaque:
            return kernel(spec, *tensors)
        # Going around the operator is quicker.
        if are_plain(tensors) or below_autograd is None:
            return run(spec, *tensors)
        with below_autograd():
            return operator(spec.text, *((tensors,) if listed else tensors))

    return call


def save(ctx: Any, *values: Any) -> None:
    """Keep `values` for `load`. Absent cotangents and tangents then arrive as `None`."""
    tensors = [v if isinstance(v, Tensor) else None for v in values]
    ctx.others = [None if isinstance(v, Tensor) else v for v in values]
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def load(ctx: Any) -> list[Any]:
    """What `save` kept. Call it once in a pass: checkpointing allows no second read."""
    pairs = zip(ctx.saved_tensors, ctx.others, strict=True)
    return [other if tensor is None else tensor for tensor, other in pairs]
