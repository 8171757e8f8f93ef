"""Converts the start and the arguments of `minimize`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators.base import is_real
from .values import Given, as_start, common_type, read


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
