"""What the `Function`s share: opaque operators, which `compile` and `export` keep as one node;
saving for backward; and forward mode as the transpose of backward."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..problems import Point
from . import internals
from .spec import Gradients, Spec, parse

Kernel = Callable[..., Any]

_LIBRARY = torch.library.Library("torch_coderiv", "DEF")
# A solve waits for the device, so a CUDA graph must leave it out.
_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def define(name: str, slots: int | None, results: int, kernels: dict[str, Kernel]) -> None:
    """An operator that takes a text, and then so many tensors or else a list of them.

    `kernels` has a function of the text and the tensors for each dispatch key.
    """
    tensors = ", ".join(f"Tensor? leaf{i}" for i in range(slots or 0)) or "Tensor?[] leaves"
    _LIBRARY.define(
        f"{name}(str spec, {tensors}) -> ({', '.join(['Tensor'] * results)})", tags=_TAGS
    )
    for key, kernel in kernels.items():
        run = kernel if slots else lambda text, leaves, kernel=kernel: kernel(text, *leaves)
        if key == "fake":
            torch.library.register_fake(f"torch_coderiv::{name}", run, lib=_LIBRARY)
        elif key != internals.BEFORE_TRANSFORMS:
            _LIBRARY.impl(name, run, key)
        else:
            with contextlib.suppress(RuntimeError):  # Only a transformed program needs this key.
                _LIBRARY.impl(name, run, key)


def opaque_operator(
    name: str, slots: int | None, results: int, kernel: Kernel, fake: Kernel, differentiable: Kernel
) -> Kernel:
    """Return `kernel(spec, *tensors)`, routed through a new operator if the spec allows.

    The operator's kernel for autograd and for `torch.func` is the `Function` itself: with
    `register_autograd`, tangents that enter an exported graph would be dropped. A result may be
    `None`, but for the first. The operator has one with no entries in its place.
    """

    def run(spec: Spec, *tensors: Any) -> list[Any]:
        """A graph relies on the strides of the fake kernel, and on results that are apart."""
        with internals.without_bookkeeping():
            found, dense = kernel(spec, *tensors), torch.contiguous_format
            return [None if v is None else v.clone(memory_format=dense) for v in found]

    def on_text(function: Kernel) -> Kernel:
        return lambda text, *tensors: _filled(function(parse(text), *tensors))

    kernels = {"CompositeExplicitAutograd": run, "fake": fake}
    kernels |= dict.fromkeys(("Autograd", internals.BEFORE_TRANSFORMS), differentiable)
    define(name, slots, results, {key: on_text(function) for key, function in kernels.items()})
    operator = getattr(torch.ops.torch_coderiv, name).default

    def through_operator(spec: Spec, *tensors: Any) -> list[Any]:
        padded = (*tensors, *[None] * (slots - len(tensors))) if slots else (tensors,)
        found = operator(spec.text, *padded)
        first, *rest = found if results > 1 else [found]
        return [first, *[v if v.shape[-1] else None for v in rest]]

    return internals.around_operator(kernel, through_operator)


def _filled(found: Sequence[Any]) -> Any:
    first, *rest = found
    rest = [first.new_empty(*first.shape[:-1], 0) if v is None else v for v in rest]
    return (first, *rest) if rest else first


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


def transpose(
    pullback: Callable[..., Gradients], like: Sequence[Point], tangents: Sequence[Tensor | None]
) -> list[Point]:
    """Apply to `tangents` the transpose of `pullback`, which is linear in points `like` these."""
    internals.refuse_nested_forward_mode(in_jvp=True)

    def pairing(points: list[list[Tensor]]) -> Tensor:
        total = like[0].x.new_zeros(())
        gradients = pullback(*[Point(*parts) for parts in points])
        for gradient, tangent in zip(gradients, tangents, strict=True):
            if gradient is not None and tangent is not None:
                total = total + (gradient * tangent).sum()
        return total

    zeros = [[torch.zeros_like(v) for v in (p.x, p.z, p.y) if v is not None] for p in like]
    return [Point(*parts) for parts in torch.func.grad(pairing)(zeros)]
