"""The settings of a solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..solution import Solution


@dataclass(frozen=True, kw_only=True)
class _Armijo:
    sigma: float = 0.1
    beta: float = 0.5
    gamma: float | None = None

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma, 0, 0.5)
        check_range("beta", self.beta, 0, 1)
        if self.gamma is not None:
            check_range("gamma", self.gamma, 0, math.inf)


@dataclass(frozen=True, kw_only=True)
class GDNM(_Armijo):
    """The generalized damped Newton method: Algorithm 3 of the paper, or 1 under `minimize`.

    It needs a positive definite Hessian on the free set, and reports `SINGULAR` otherwise.

    Attributes:
        sigma: The share of the predicted decrease that a step must achieve, in `(0, 1/2)`.
        beta: The factor by which a rejected step shrinks, in `(0, 1)`.
        gamma: The envelope's parameter. `None` takes it just under `1 / |Q|`. One that proves
            too long for a problem is shortened. `minimize` has no use for it.
    """


@dataclass(frozen=True, kw_only=True)
class GRNM(_Armijo):
    """The generalized regularized Newton method: Algorithm 4, or 2 under `minimize`.

    It needs only a positive semidefinite Hessian. `sigma`, `beta` and `gamma` are as in `GDNM`.

    Attributes:
        c: Each step adds `c * |gradient|` times the identity to the generalized Hessian, so no
            step is longer than `1 / c`. `None` chooses it for each problem from its scale.
    """

    c: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c is not None:
            check_range("c", self.c, 0, math.inf)


@dataclass(frozen=True)
class Options:
    """The checked options of `solve`. A `method` of `None` stands for `"auto"`."""

    method: GDNM | GRNM | None = None
    tol: float | None = None
    max_iter: int | None = None
    on_failure: str = "raise"
    smoothing: float = 0.0
    callback: Callable[[Solution], Any] | None = None

    @property
    def step_limit(self) -> int:
        """`max_iter`, or several times what the method needs on the hardest known problems."""
        if self.max_iter is not None:
            return self.max_iter
        return 500 if self.method is None else 5000


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Raise unless `value` is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    if not low < value < high:  # type: ignore[operator]
        raise ValueError(f"{name} must lie strictly between {low} and {high}, got {value}")
