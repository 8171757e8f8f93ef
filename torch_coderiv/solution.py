"""What a solve returns, and how it reports failure."""

import inspect
import warnings
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor


class Status(IntEnum):
    """How the solve of one problem ended.

    Attributes:
        CONVERGED: The residual is within the tolerance.
        MAX_ITER: The steps ran out. `x` is the best feasible point found.
        STALLED: Steps stopped making progress. `x` is the best feasible point found.
        SINGULAR: GDNM met a singular Newton system. `x` is NaN, as for all that follow.
        UNBOUNDED: The objective falls without limit.
        INFEASIBLE: No point satisfies the constraints.
        NOT_CONVEX: The objective has negative curvature.
        NOT_FINITE: The data hold a NaN, or an infinity where none is allowed.
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    SINGULAR = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    NOT_CONVEX = 6
    NOT_FINITE = 7


class Solution(NamedTuple):
    """The result of `solve` or `minimize`, for every problem of the batch.

    Attributes:
        x: The minimiser, `(..., n)`. Differentiable.
        dual: `-grad f(x)`, a subgradient of the penalty, `(..., n)`. Differentiable.
        objective: `f(x) + g(x)`, `(...)`. Differentiable.
        status: The `Status` of each problem, as integers.
        converged: Whether the status is `CONVERGED`.
        iterations: Newton steps taken.
        residual: The relative optimality residual at `x`.
    """

    x: Tensor
    dual: Tensor
    objective: Tensor
    status: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor


class ConstrainedSolution(NamedTuple):
    """The result of `solve` with terms: the fields of a `Solution`, and then the multipliers.

    Attributes:
        multipliers: One tensor `y` for each term, `(..., rows)`, such that
            `-grad f(x) - sum(C' y)` is a subgradient of `g`. Under `Box` it is positive at an upper
            bound, negative at a lower one, and zero between. Differentiable.
    """

    x: Tensor
    dual: Tensor
    objective: Tensor
    status: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    multipliers: tuple[Tensor, ...]


def as_solution(fields: Sequence[Tensor]) -> Any:
    """From a flat list that ends in the multipliers, if there are any."""
    x, dual, objective, status, converged, iterations, residual, *multipliers = fields
    plain = x, dual, objective, status, converged, iterations, residual
    return ConstrainedSolution(*plain, tuple(multipliers)) if multipliers else Solution(*plain)


class SolveError(RuntimeError):
    """A problem was not solved, or its derivative was not found.

    Attributes:
        solution: The whole batch's `Solution`, detached; `None` if the derivative failed.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


class ConvergenceWarning(RuntimeWarning):
    """Issued in place of `SolveError` under `on_failure="warn"`."""


_EXPLANATIONS = {
    Status.MAX_ITER: (
        "did not converge in {steps} steps (worst residual {worst:.1e}, tolerance {tol:.1e}). "
        'Raise max_iter or tol; method="auto" needs the fewest steps.'
    ),
    Status.STALLED: (
        "stalled short of convergence (worst residual {worst:.1e}, tolerance {tol:.1e}). "
        'Raise tol, or add a small ridge. Ill-conditioned data need method="auto", float64 '
        "arithmetic (a LinearOperator must accept it) and, if large, a dense matrix."
    ),
    Status.SINGULAR: (
        "met a singular Newton system, which GDNM cannot solve. "
        'Use another method: "auto" or "grnm".'
    ),
    Status.UNBOUNDED: (
        "turned out unbounded: the objective falls without limit along a direction of zero "
        "curvature. Add bounds or a ridge."
    ),
    Status.INFEASIBLE: (
        "turned out infeasible. Check that lower <= upper, that any rows or caps can be met within "
        "the bounds, that a radius or total is not negative, and that the bounds admit zero "
        "wherever mu is infinite."
    ),
    Status.NOT_CONVEX: (
        "turned out not convex. Q (or the Hessian) must be positive semidefinite, and mu, l2 "
        "and weight not negative; build a learned Q as L @ L.mT."
    ),
    Status.NOT_FINITE: (
        "held values that are not finite (NaN or inf). Check the inputs and x0 with "
        "torch.isfinite; only bounds, mu and a radius may be infinite."
    ),
}


def has_answer(status: Tensor) -> Tensor:
    """Whether each problem returns a point, converged or not."""
    return status <= int(Status.STALLED)


def describe_failures(solution: Solution, tol: float) -> str:
    """Say how many problems failed, why, and what to try."""
    lines = []
    for status, explanation in _EXPLANATIONS.items():
        failed = solution.status == int(status)
        if count := int(failed.sum()):
            detail = explanation.format(
                steps=int(solution.iterations[failed].max()),
                worst=float(solution.residual[failed].max()),
                tol=tol,
            )
            lines.append(
                f"{status.name}: {count} of {failed.numel()} problems {detail}" + _places(failed)
            )
    return "\n".join(lines)


def _places(failed: Tensor, shown: int = 5) -> str:
    """Where in the batch the first few failures are."""
    if failed.numel() == 1:
        return ""
    places = failed.nonzero()
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:shown].tolist()]
    return f" Batch index: {', '.join(names)}{', ...' if len(places) > shown else '.'}"


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package and torch, seen from `report`."""
    frame, level = inspect.currentframe(), 0
    ours = (__name__.partition(".")[0], "torch")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    return level if frame is not None else 2


def report(message: str, on_failure: str, solution: Solution | None = None) -> None:
    """Raise, warn or stay silent, as the caller chose."""
    if on_failure == "raise":
        raise SolveError(message, solution)
    if on_failure == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())
