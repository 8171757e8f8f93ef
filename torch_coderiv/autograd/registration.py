"""Registers a kernel as an opaque operator, which `compile` and `export` keep as one node."""

from collections.abc import Callable
from typing import Any

import torch

from .guards import below_autograd
from .spec import Spec, parse

Kernel = Callable[..., Any]

_LIBRARY = torch.library.Library("torch_coderiv", "DEF")


def opaque_operator(
    name: str, arguments: str, results: str, kernel: Kernel, fake: Kernel, differentiable: Kernel
) -> Kernel:
    """Return `kernel(spec, *tensors)`, routed through a new operator where the spec allows it.

    The operator's autograd kernel is the `Function` itself: with `register_autograd`, tangents
    that enter an exported graph would be dropped.
    """
    listed = arguments.startswith("Tensor?[]")

    def from_text(function: Kernel) -> Kernel:
        return lambda text, *tensors: function(parse(text), *(tensors[0] if listed else tensors))

    _LIBRARY.define(f"{name}(str spec, {arguments}) -> {results}")
    _LIBRARY.impl(name, from_text(kernel), "CompositeExplicitAutograd")
    _LIBRARY.impl(name, from_text(differentiable), "Autograd")
    torch.library.register_fake(f"torch_coderiv::{name}", from_text(fake), lib=_LIBRARY)
    operator = getattr(torch.ops.torch_coderiv, name).default

    def call(spec: Spec, *tensors: Any) -> Any:
        if not spec.opaque:
            return kernel(spec, *tensors)
        with below_autograd():
            return operator(repr(spec.plain()), *((tensors,) if listed else tensors))

    return call
