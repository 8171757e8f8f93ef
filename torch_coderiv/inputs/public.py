"""What every public function and constructor does before it looks at its arguments."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

# Earlier releases fail to trace the layers, or lose their tangents.
_COMPILES = torch.__version__ >= "2.13"
_UPGRADE = f"Compiling or exporting a solve needs torch 2.13 or later, got {torch.__version__}"


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Answer an unknown keyword with the valid ones, and refuse tracers that would be wrong."""
    parameters = inspect.signature(function).parameters
    names = [k for k, v in parameters.items() if v.kind is not v.VAR_POSITIONAL and k != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in names:
                close = difflib.get_close_matches(name, names, 1)
                hint = f" (did you mean {close[0]}?)" if close else ""
                raise TypeError(
                    f"{name!r} is not an option here{hint}; the keywords are {', '.join(names)}"
                )
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would record this one solution as a constant. Use torch.export."
            )
        if not _COMPILES and torch.compiler.is_compiling():
            return _eagerly(function, *args, **kwargs)
        return function(*args, **kwargs)

    return checked


def _eagerly(function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
    if not torch.compiler.is_dynamo_compiling():
        raise RuntimeError(_UPGRADE)
    from .older import compiling_a_solve_needs_torch_2_13

    return compiling_a_solve_needs_torch_2_13(function, *args, **kwargs)
