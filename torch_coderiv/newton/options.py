"""The settings of a solve, and the accuracy that follows from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch

from ..linear import Memo
from ..precision import epsilon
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
    """The checked options of `solve`, and four that the library sets.

    Attributes:
        method: `None` stands for `"auto"`.
        centred: Solve the barrier problem of weight `smoothing`, and not the problem itself.
        path_axis: A batch dimension, counted from the last, to solve in order with warm starts.
        progress: Draw a progress bar along that dimension.
        memo: Takes factors from the forward pass to the backward pass.
    """

    method: GDNM | GRNM | None = None
    tol: float | None = None
    max_iter: int | None = None
    on_failure: str = "raise"
    smoothing: float = 0.0
    callback: Callable[[Solution], Any] | None = None
    centred: bool = False
    path_axis: int | None = None
    progress: bool = False
    memo: Memo | None = None

    @property
    def step_limit(self) -> int:
        """`max_iter`, or several times what the method needs on the hardest known problems."""
        if self.max_iter is not None:
            return self.max_iter
        return 500 if self.method is None else 5000


@dataclass(frozen=True)
class Accuracy:
    """The residuals at which a solve may stop.

    Attributes:
        tol: The user's tolerance, if there is one.
        aim: Stop as soon as the residual is this small.
        accept: A problem that makes no more progress has converged if it is this small.
        floor: Below this, a few steps without progress mean that rounding has the last word.
        finest: The smallest residual that the working precision reliably reaches.
        eps: The rounding unit of the arithmetic.
        data_eps: The rounding unit of the Hessian as it was given.
    """

    tol: float | None
    aim: float
    accept: float
    floor: float
    finest: float
    eps: float
    data_eps: float

    @staticmethod
    def of(
        tol: float | None, work: torch.dtype, result: torch.dtype, data_eps: float = 0.0
    ) -> "Accuracy":
        """The defaults for arithmetic in `work` and an answer in `result`, or the user's `tol`."""
        finest, floor = (2e-14, 1e-10) if work == torch.float64 else (1e-6, 3e-5)
        aim = finest
        if work == torch.float64 and result != work:
            # Three digits past float32, so that ill-conditioned data lose none of theirs.
            aim, floor = 1e-11, 1e-8
        if tol is not None:
            # Rounding the answer to a narrower dtype takes up part of the tolerance.
            aim = tol if result == work else tol / 2
        eps = epsilon(work)
        return Accuracy(tol, aim, tol or floor, floor, finest, eps, max(data_eps, eps))

    @property
    def indefiniteness(self) -> float:
        """How far below zero, relative to the norm, rounding may have put an eigenvalue."""
        return max(4 * self.data_eps, min(1e5 * self.data_eps, 1e-5))


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Raise unless `value` is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    if not low < value < high:  # type: ignore[operator]
        raise ValueError(f"{name} must lie strictly between {low} and {high}, got {value}")
