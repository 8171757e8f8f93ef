"""Saves a `Function`'s arguments for both modes of differentiation, tensors or not."""

from typing import Any

from torch import Tensor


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
