"""Checks the keyword options that every solver function and module takes."""

import math
import operator
from typing import Any

from ..methods import GDNM, GRNM, Options
from ..methods.options import check_range


def check_options(
    method: Any = "auto",
    tol: Any = None,
    max_iter: Any = None,
    on_failure: Any = "raise",
    smoothing: Any = 0,
    callback: Any = None,
) -> Options:
    """The options in their internal form, or an error that names the one at fault."""
    if tol is not None:
        check_range("tol", tol, 0, math.inf)
    if max_iter is not None:
        if isinstance(max_iter, bool) or not hasattr(type(max_iter), "__index__"):
            raise TypeError(f"max_iter must be an integer, got {max_iter!r}")
        if (max_iter := operator.index(max_iter)) < 0:
            raise ValueError(f"max_iter must not be negative, got {max_iter}")
    if not isinstance(on_failure, str) or on_failure not in ("raise", "warn", "ignore"):
        raise ValueError(f'on_failure must be "raise", "warn" or "ignore", got {on_failure!r}')
    check_range("smoothing", smoothing, -math.inf, math.inf)
    if smoothing < 0:
        raise ValueError(f"smoothing must not be negative, got {smoothing}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    tol = None if tol is None else float(tol)
    return Options(_check_method(method), tol, max_iter, on_failure, float(smoothing), callback)


def _check_method(method: Any) -> GDNM | GRNM | None:
    if isinstance(method, (GDNM, GRNM)):
        return method
    if not isinstance(method, str) or method not in ("auto", "gdnm", "grnm"):
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(f'method must be "auto", "gdnm", "grnm", GDNM(...) or GRNM(...), got {method!r}')
    return None if method == "auto" else GDNM() if method == "gdnm" else GRNM()
