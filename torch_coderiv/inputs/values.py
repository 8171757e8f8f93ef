"""Reads numbers, lists, arrays and tensors, and finds their common dtype and device."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tolerances import widest_dtype

# What decides the result's dtype, as in torch: the highest rank that is present.
_NUMBER, _SCALAR_TENSOR, _ARRAY, _TENSOR = range(4)


class Given(NamedTuple):
    """An input as a number or a tensor, its rank for the dtype, and whether it has a device."""

    value: Any
    rank: int
    placed: bool

    @property
    def columns(self) -> int:
        """Its last dimension."""
        return self.value.shape[-1] if getattr(self.value, "ndim", 0) else 1

    @property
    def requires_grad(self) -> bool:
        """That of the value."""
        return getattr(self.value, "requires_grad", False)

    def signature(self) -> tuple[Any, ...]:
        """All that a plan may depend on."""
        v = self.value
        kind = (v.shape, v.dtype, v.device, v.layout) if isinstance(v, Tensor) else type(v)
        return kind, self.rank, self.placed

    def without_say(self) -> "Given":
        """With no say in the dtype, as for a start."""
        return Given(self.value, _NUMBER, self.placed)

    def owned(self) -> "Given":
        """With memory of its own, if it came from an array: autograd cannot see that change."""
        borrowed = torch.is_tensor(self.value) and not self.placed and self.rank != _SCALAR_TENSOR
        return Given(self.value.clone(), self.rank, False) if borrowed else self


def read(name: str, value: Any) -> Given:
    """Accept a number, a tensor, or anything that NumPy reads as a real array."""
    if isinstance(value, Given):
        return value
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got the complex dtype {value.dtype}")
        rank = _TENSOR if value.dim() else _SCALAR_TENSOR
        placed = value.dim() > 0 or value.device.type != "cpu"
        return Given(value, rank if value.is_floating_point() else _NUMBER, placed)
    if isinstance(value, (int, float)):
        return Given(value, _NUMBER, False)
    if isinstance(value, (list, tuple)) and any(isinstance(v, Tensor) for v in value):
        return _read_entries(name, value)
    if isinstance(value, (list, tuple)) and torch.compiler.is_dynamo_compiling():
        return Given(torch.tensor(value, dtype=torch.float64), _NUMBER, False)
    tensor = _from_numpy(name, value)
    typed = tensor.is_floating_point() and tensor.dim() > 0 and not isinstance(value, Sequence)
    return Given(tensor, _ARRAY if typed else _NUMBER, False)


def _no_bound(name: str) -> float | None:
    """What `None` stands for inside a list of bounds."""
    return {"lower": -np.inf, "upper": np.inf}.get(name.split()[0])


def _read_entries(name: str, entries: Sequence[Any]) -> Given:
    """A list that holds tensors, which NumPy would cut off from their gradients and device."""
    parts = [read(name, _no_bound(name) if v is None else v) for v in entries]
    dtype, device = common_type([(name, part) for part in parts])
    if (rank := max([part.rank for part in parts])) == _NUMBER:  # Integers must stay exact.
        integral = not any(torch.as_tensor(part.value).is_floating_point() for part in parts)
        dtype = torch.int64 if integral else widest_dtype(device)
    tensors = [
        v.to(device, dtype)
        if isinstance(v, Tensor)
        else torch.tensor(v, dtype=dtype, device=device)
        for v, _, _ in parts
    ]
    if any(v.shape != tensors[0].shape for v in tensors):
        shapes = [tuple(v.shape) for v in tensors]
        raise ValueError(f"The tensors in {name} must have one shape, got {shapes}")
    return Given(torch.stack(tensors), rank, any(part.placed for part in parts))


def _with_nan_for_missing(value: Any) -> Any:
    """NumPy would drop the masks of arrays in a list, and fail on the NA of pandas."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple):
        return [v if isinstance(v, int | float) else _with_nan_for_missing(v) for v in value]
    if hasattr(value, "isna") and hasattr(value, "to_numpy") and np.asarray(value.isna()).any():
        array = np.asarray(value)
        return value.astype("float64").to_numpy() if array.dtype == object else array
    return value


def _from_numpy(name: str, value: Any) -> Tensor:
    wanted = f"{name} must be a tensor, an array or a number, got {type(value).__name__}"
    if value is None:
        raise TypeError(wanted)
    try:
        array = np.asarray(_with_nan_for_missing(value))
        if array.dtype.kind == "O" and (absent := _no_bound(name)):
            entries = [absent if v is None else v for v in array.flat]
            array = np.array(entries, dtype=np.float64).reshape(array.shape)
        if array.dtype.kind == "O" or array.dtype == np.longdouble:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{wanted}, which cannot be read as one: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got the complex dtype {array.dtype}")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{wanted} holding {array.dtype}")
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd or not (array.flags.writeable and array.dtype.isnative):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def common_type(inputs: Sequence[tuple[str, Given]]) -> tuple[torch.dtype, torch.device]:
    """The promoted dtype, and the one device that the tensors are on."""
    top = max([given.rank for _, given in inputs])
    dtype, first = None, None
    for name, given in inputs:
        if top > _NUMBER and given.rank == top:
            own = given.value.dtype
            dtype = own if dtype is None else torch.promote_types(dtype, own)
        if given.placed and first is None:
            first = name, given.value.device
        elif given.placed and first is not None and given.value.device != first[1]:
            raise ValueError(
                f"All tensors must be on one device, got {first[0]} on {first[1]} and {name} on "
                f"{given.value.device}"
            )
    device = torch.empty(0).device if first is None else first[1]
    return dtype or torch.get_default_dtype(), device


def as_start(device: torch.device, value: Any) -> Tensor:
    """`x0` with all its digits. It leads no backward pass into the graph that made it."""
    start = value.value if isinstance(value, Given) else value
    tracked = isinstance(start, Tensor) and start.requires_grad and not start.is_leaf
    return as_vector("x0", widest_dtype(device), device, start.detach() if tracked else start)


def as_vector(name: str, dtype: torch.dtype | None, device: torch.device, value: Any) -> Tensor:
    """A dense tensor with at least one dimension, or without a `dtype` one of labels. A number
    takes `dtype` directly."""
    value = value.value if isinstance(value, Given) else value
    if dtype is None:
        if not isinstance(value, Tensor) or (value.is_floating_point() and value.numel()):
            got = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"{name} must be a sequence of integers, got {got}")
        return value.to(device, torch.int64)
    if not isinstance(value, Tensor):
        if abs(value) > torch.finfo(dtype).max:
            value = value * torch.inf
        return torch.full((1,), value * 1.0, dtype=dtype, device=device)
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got a tensor with layout {value.layout}")
    if value.dtype != dtype or value.device != device:
        value = value.to(device, dtype)
    return value if value.dim() else value.unsqueeze(0)
