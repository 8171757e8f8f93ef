"""Registers a kernel as an opaque operator, which `compile` and `export` keep as one node."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

from .guards import refuse_nested_forward_mode
from .internals import (
    BEFORE_TRANSFORMS,
    are_plain,
    below_autograd,
    is_recording,
    without_bookkeeping,
)
from .spec import Spec, parse

Kernel = Callable[..., Any]

_LIBRARY = torch.library.Library("torch_coderiv", "DEF")


def entry_to(function: Any) -> Kernel:
    """`function.apply`, which is skipped where nothing is being differentiated."""
    # `apply` asks for this in every call, and working it out is most of what `apply` costs.
    function.forward.__signature__ = inspect.signature(function.forward)

    def enter(*arguments: Any) -> Any:
        if not is_recording():
            return function.forward(*arguments)
        refuse_nested_forward_mode()
        return function.apply(*arguments)

    return enter


def opaque_operator(
    name: str, arguments: str, results: str, kernel: Kernel, fake: Kernel, differentiable: Kernel
) -> Kernel:
    """Return `kernel(spec, *tensors)`, routed through a new operator where the spec allows it.

    The operator's kernel for autograd and for `torch.func` is the `Function` itself: with
    `register_autograd`, tangents that enter an exported graph would be dropped.
    """
    listed = arguments.startswith("Tensor?[]")

    def from_text(function: Kernel) -> Kernel:
        return lambda text, *tensors: function(parse(text), *(tensors[0] if listed else tensors))

    def run(spec: Spec, *tensors: Any) -> Any:
        with without_bookkeeping():
            return kernel(spec, *tensors)

    _LIBRARY.define(f"{name}(str spec, {arguments}) -> {results}")
    _LIBRARY.impl(name, from_text(run), "CompositeExplicitAutograd")
    for key in ("Autograd", BEFORE_TRANSFORMS):
        _LIBRARY.impl(name, from_text(differentiable), key)
    torch.library.register_fake(f"torch_coderiv::{name}", from_text(fake), lib=_LIBRARY)
    operator = getattr(torch.ops.torch_coderiv, name).default

    def call(spec: Spec, *tensors: Any) -> Any:
        if not spec.opaque:
            return kernel(spec, *tensors)
        if spec.options.memo is not None and are_plain(tensors):  # An operator cannot carry it.
            return run(spec, *tensors)
        with below_autograd():
            return operator(spec.text, *((tensors,) if listed else tensors))

    return call
