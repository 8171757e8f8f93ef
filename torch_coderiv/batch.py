"""Batches as the solver holds them: the problems along the first dimension, which has length
one for what all share."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Shape = tuple[int, ...]
T = TypeVar("T")
B = TypeVar("B", bound="Batched")


class Batched:
    """A record whose tensors, and whose nested records, have the problems along their first
    dimension."""

    def take(self: B, problems: Tensor) -> B:
        """The same record for some of the problems."""
        return self.replace(**{name: take(value, problems) for name, value in vars(self).items()})

    def replace(self: B, **changes: Any) -> B:
        """A copy with some fields changed. Several times quicker than `dataclasses.replace`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def take(value: T, problems: Tensor | None) -> T:
    """Select problems from a tensor or a record. Anything shared is returned as it is."""
    if problems is None:
        return value
    if isinstance(value, Tensor):
        return value if value.shape[0] == 1 else value.index_select(0, problems)  # type: ignore[return-value]
    if isinstance(value, list):
        return [take(part, problems) for part in value]  # type: ignore[return-value]
    return value.take(problems) if isinstance(value, Batched) else value


def select(values: T, problems: Tensor) -> T:
    """The `values` of these `problems`. They ascend, so all of them need no copy."""
    whole: Any = getattr(values, "x", values)  # A tensor, or a `Point`.
    return values if problems.shape[0] == whole.shape[0] else take(values, problems)


def put(target: Tensor, problems: Tensor, values: Tensor) -> Tensor:
    """`target` with the values of these `problems`, which ascend, replaced. It is not changed in
    place."""
    whole = problems.shape[0] == target.shape[0]
    return values if whole else target.index_copy(0, problems, values)


def gather(values: Tensor, index: Tensor) -> Tensor:
    """The coordinates `index` of each problem. Either may be shared."""
    if values.shape[1] == 1:
        return values
    count = max(values.shape[0], index.shape[0])
    return values.expand(count, -1).gather(1, index.expand(count, -1))


def indices_where(mask: Tensor) -> Tensor:
    """The indices of the problems that a `(batch, 1)` mask selects. Synchronises with the host."""
    return mask.nonzero(as_tuple=True)[0]


def broadcast(shapes: Sequence[Sequence[int]]) -> Shape:
    """The common shape of shapes that are known to broadcast."""
    result: list[int] = []
    for shape in shapes:
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(1, len(shape) + 1):
            if shape[-axis] != 1:
                result[-axis] = shape[-axis]
    return tuple(result)


def unexpand(tensor: Tensor, event_dims: int) -> Tensor:
    """Shrink to one entry every batch dimension that `expand` made."""
    for axis in range(tensor.dim() - event_dims):
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def flatten(tensor: Tensor, batch: Shape, dtype: torch.dtype | None = None) -> Tensor:
    """Reshape `(..., n)` to `(problems, n)` for this `batch`, or to `(1, n)` if all share it. A
    real tensor takes the `dtype`, if one is given."""
    if dtype not in (None, tensor.dtype) and tensor.is_floating_point():
        tensor = tensor.to(dtype)
    *own, width = tensor.shape
    if len(own) == 1 and (own[0] == 1 or len(batch) == 1):
        return tensor
    if math.prod(own) == 1:
        return tensor.reshape(1, width)
    return tensor.expand(*batch, width).reshape(math.prod(batch), width)


def cast_all(values: Sequence[Any], dtype: torch.dtype) -> list[Any]:
    """Each real tensor in `dtype`. A matrix that was expanded along the batch is not copied for
    each problem, unless autograd must tell the copies apart."""
    found = list(values)
    for place, v in enumerate(values):
        if isinstance(v, Tensor) and v.dtype != dtype and v.is_floating_point():
            as_it_is = v.dim() < 3 or (v.requires_grad and torch.is_grad_enabled())
            found[place] = v.to(dtype) if as_it_is else unexpand(v, 2).to(dtype).expand_as(v)
    return found


def padded(v: Tensor, n: int, last: float) -> Tensor:
    """`v`, broadcast to `n` entries, and then `last`."""
    return torch.nn.functional.pad(v.expand(*v.shape[:-1], n), (0, 1), value=last)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products along the last dimension, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """`a / b` for magnitudes, where 0 / 0 is 0 and any other NaN is infinite."""
    return (a / b).masked_fill_(a == 0, 0).nan_to_num_(torch.inf, torch.inf)


def joined(*parts: Tensor) -> Tensor:
    """Some vectors of each problem, one after the other. Any may be shared."""
    count = max(map(len, parts))
    return torch.cat([v.expand(count, -1) for v in parts], 1) if parts[1:] else parts[0]


def any_entry(mask: Tensor) -> Tensor:
    """`any` along the last dimension, which is kept. On the CPU a sum is several times quicker."""
    return mask.sum(-1, keepdim=True).bool() if mask.is_cpu else mask.any(-1, keepdim=True)


def not_finite(a: Tensor) -> Tensor:
    """`~a.isfinite()`, in two launches for five."""
    return a - a != 0


def inf_norm(a: Tensor) -> Tensor:
    """The largest magnitude along the last dimension, which is kept. The CPU's norm is slow."""
    if a.is_cpu:
        return a.abs().amax(-1, keepdim=True)
    return torch.linalg.vector_norm(a, torch.inf, -1, keepdim=True)


def two_norm(a: Tensor) -> Tensor:
    """The Euclidean norm along the last dimension, which is kept."""
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def safe_norm(a: Tensor) -> Tensor:
    """The same, safe from overflow and underflow in the squares."""
    if not a.shape[-1]:
        return two_norm(a)
    scale = inf_norm(a).clamp(min=torch.finfo(a.dtype).tiny)
    return scale * two_norm(a / scale)


def probe(count: int, n: int, like: Tensor) -> Tensor:
    """Fixed test vectors of unit variance. They are a chirp, as a vectorised backward pass would
    refuse a random generator, and a copy from the host would wait for the device."""
    k = torch.arange(1, count * n + 1, dtype=like.dtype, device=like.device)
    return torch.addcmul(k, k, k, value=math.e).sin_().mul_(2**0.5).view(count, n)
