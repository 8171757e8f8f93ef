"""Checks and descriptions of the layers' arguments."""

from typing import Any

import torch
from torch import Tensor

from ..inputs import check_options, read
from ..messages import warn

_DEFAULTS = {"l2": 0, "method": "auto", "on_failure": "raise", "smoothing": 0}


def chosen(**options: Any) -> dict[str, Any]:
    """The options that differ from their defaults, once they are checked."""
    numbers = {name: options[name] for name in ("l2", "lower", "upper") if name in options}
    for name, value in numbers.items():
        if not isinstance(value, int | float | None):
            raise TypeError(
                f"{name} must be a number, got {type(value).__name__}. To learn it, call lasso."
            )
    check_options(**{name: value for name, value in options.items() if name not in numbers})
    return {name: value for name, value in options.items() if value != _DEFAULTS.get(name)}


def read_values(name: str, given: Any, size: int, remedy: str) -> Tensor:
    """One number or `size` of them, on the CPU, so that a module on the meta device has them."""
    values = read(name, given).value
    if getattr(values, "requires_grad", False):
        warn(f"{name} is only copied, so the tensor that was given will not be trained. {remedy}")
        values = values.detach()
    values = torch.as_tensor(values, dtype=torch.float64, device="cpu")
    if values.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} must be a number or have shape ({size},), got {tuple(values.shape)}"
        )
    return values


def check_width(input: Tensor, size: int) -> None:
    if not isinstance(input, Tensor):
        raise TypeError(f"input must be a tensor, got {type(input).__name__}")
    if input.dim() == 0 or input.shape[-1] != size:
        raise ValueError(f"input must have shape (..., {size}), got {tuple(input.shape)}")


def describe_values(values: Tensor) -> str:
    return "..." if values.numel() > 1 or values.is_meta else f"{values.item():.4g}"


def describe_options(options: dict[str, Any]) -> str:
    return "".join(f", {name}={value!r}" for name, value in options.items())
