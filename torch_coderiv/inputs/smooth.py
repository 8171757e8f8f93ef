"""Reads what goes with a user's function: the start and the arguments of `Smooth` or `minimize`."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autograd.guards import refuse_captured
from ..batch import Shape, broadcast
from ..losses import Smooth
from ..losses.smooth import Arguments, FunctionLayout
from ..operators.base import is_real
from ..tolerances import widest_dtype
from .matrices import GivenMatrix
from .values import Given, as_start, common_type, read


def read_smooth(f: Smooth, x0: Any) -> list[Any]:
    """The first values of its `Call`. `x0` gives the dtype only if none of the `args` does."""
    if x0 is None:
        raise ValueError("A Smooth loss needs an x0 in its domain, which also gives the shape of x")
    arrays, given = read_arguments(f.args), read("x0", x0)
    if not (shape := tuple(getattr(given.value, "shape", ()))) or not shape[-1]:
        raise ValueError(f"x0 must have shape (..., n) with n > 0, got {shape or 'a scalar'}")
    named = [(f"args[{i}]", v) for i, v in arrays.items()]
    typed = any(v.rank for v in arrays.values())
    dtype, device = common_type([("x0", given.without_say() if typed else given), *named])
    start = as_start(device, given).detach().clone()
    args = [arrays[i].value.to(device) if i in arrays else v for i, v in enumerate(f.args)]
    places = [i for i, v in enumerate(args) if isinstance(v, Tensor)]

    def function(x: Tensor, *tensors: Tensor) -> Tensor:
        given = dict(zip(places, tensors, strict=True))
        return f.function(x, *[given.get(i, v) for i, v in enumerate(args)])

    tensors: list[Any] = [args[i] for i in places]
    work, value = _tried(function, start, tensors)
    call = FunctionLayout(function, work, _batch_of(value, start), (shape[-1], shape[-1]))
    parts = [read("args", v).without_say() for v in tensors]
    return [start, GivenMatrix(Arguments, call, parts), start.to(dtype), None, None, None, None]


def _tried(function: Any, x: Tensor, tensors: list[Tensor]) -> tuple[torch.dtype, Any]:
    """The widest dtype in which the function works, and its value."""

    def value_in(dtype: torch.dtype) -> tuple[torch.dtype, Any]:
        return dtype, function(*[v.detach().to(dtype) if is_real(v) else v for v in (x, *tensors)])

    with contextlib.suppress(RuntimeError):  # It may hold float32 matrices of its own.
        work, value = value_in(widest_dtype(x.device))
        if getattr(value, "dtype", None) == work:
            return work, value
    return value_in(torch.float32)


def _batch_of(value: Any, x: Tensor) -> Shape:
    if not is_real(value):
        raise TypeError(f"function must return a real tensor, got {type(value).__name__}")
    refuse_captured(value, "function", "args")
    shape, own = tuple(value.shape), tuple(x.shape[:-1])
    if broadcast([shape, own]) != shape or (shape == tuple(x.shape) and x.dim() > 1):
        raise ValueError(
            f"function must return one value for each problem, of shape {own}, got {shape}. "
            "Sum over the last dimension only."
        )
    return shape


def check_arguments(x0: Any, args: Any) -> tuple[Tensor, list[Any], torch.dtype]:
    """The start and the arguments in the working dtype, and the dtype of the result.

    Integers stay integers, as they may be labels or indices. What is not an array is left alone.
    """
    arrays, start = read_arguments(args), read("x0", x0)
    dtype, device = common_type([("x0", start), *[(f"args[{i}]", v) for i, v in arrays.items()]])
    work = torch.promote_types(dtype, torch.float32)
    converted = list(args)
    for place, (value, _, _) in arrays.items():
        converted[place] = value.to(device, work if is_real(value) else value.dtype)
    point = as_start(device, start).to(work).reshape(getattr(start.value, "shape", ()))
    if not point.numel():
        raise ValueError(f"x0 must not be empty, got shape {tuple(point.shape)}")
    return point, converted, dtype


def read_arguments(args: Any) -> dict[int, Given]:
    """The real tensors and the arrays among a function's `args`, by their places."""
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}")
    arrays = {i: read(f"args[{i}]", v) for i, v in enumerate(args) if is_real(v) or _is_numeric(v)}
    saved = torch.is_grad_enabled() and any([v.requires_grad for v in arrays.values()])  # noqa: C419
    return {i: v.owned() for i, v in arrays.items()} if saved else arrays


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
