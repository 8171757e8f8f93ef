"""A call as it was written, and the records that lead from there to a `Statement`."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd import Spec
from ..losses import Loss
from ..methods import GDNM, GRNM, Options
from ..methods.options import check_range

# A call's values begin with these. The parameters of `g` follow, and then for each term its `C`,
# offset, side terms and parameters.
X0, A, B, WEIGHTS, L2, Q, COST, OFFSET = range(8)
OF_LOSS, OF_TERM = 8, 3


class Term(NamedTuple):
    """`penalty(C x + d)`.

    Attributes:
        names: What errors call `C`, the offset, and then each parameter of the penalty.
        side_terms: As in `Statement`.
        eps: The rounding unit of the numbers that `C` was computed from, if its dtype hides that.
    """

    penalty: Any
    C: Any
    d: Any = None
    names: tuple[str, ...] = ()
    side_terms: Any = None
    eps: float = 0.0


class Call(NamedTuple):
    """The caller's `values` and their `names`, in one list, and the kinds of things they belong to.

    Attributes:
        matrices: The places of those that are matrices.
        options: The arguments of `check_options`.
        data_eps: What `Term.eps` is for `C`, for `Q`.
        progress: Unless it is `None`, the first dimension of `mu` is a path. Whether to draw a bar.
    """

    values: list[Any]
    names: list[str]
    matrices: list[int]
    loss: type[Loss]
    g: Any
    terms: Sequence[Term]
    intercept: bool
    options: tuple[Any, ...]
    data_eps: float
    progress: bool | None


class Draft(NamedTuple):
    """A problem of tensors in their dtypes, whose terms may still be apart."""

    f: Loss
    g: Any
    terms: list[Term]
    x0: Tensor | None

    @property
    def like(self) -> Tensor:
        """A tensor of the problem's dtype and device."""
        return self.f.q if self.f.b is None else self.f.b


class Plan(NamedTuple):
    """What to do with any call of one signature.

    Attributes:
        conversions: The place of each value that is not ready as it is, and what makes it so.
        steps: They check the values of a draft, and restate it until it has at most one term.
        result: The dtype of the results.
        warnings: About shapes that may have been meant otherwise.
    """

    conversions: tuple[tuple[int, Callable[[Any], Any]], ...]
    steps: tuple[Callable[[Draft], Draft], ...]
    spec: Spec
    result: torch.dtype
    device: torch.device
    warnings: tuple[str, ...]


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
