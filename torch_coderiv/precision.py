"""The dtype that the solver works in."""

import functools

import torch


@functools.cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 where the device has it, else float32."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


@functools.cache
def epsilon(dtype: torch.dtype) -> float:
    """The gap between 1 and the next number."""
    return torch.finfo(dtype).eps


@functools.cache
def tiny(dtype: torch.dtype) -> float:
    """The smallest normal number, which keeps 0 / 0 out of a quotient."""
    return torch.finfo(dtype).tiny
