"""What a solve returns, and what it raises."""

import contextlib
import textwrap
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor


class Status(IntEnum):
    """How the solve of one problem ended.

    Attributes:
        CONVERGED: The residual is within the tolerance.
        MAX_ITER: The steps ran out. `x` is the best point found, which may miss constraints.
        STALLED: Steps stopped making progress. `x` is as for `MAX_ITER`.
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


# The status of a problem that is still being worked on.
OPEN = int(Status.MAX_ITER)


class Solution(NamedTuple):
    """The result of `solve` or `minimize`, for every problem of the batch.

    Attributes:
        x: The minimiser, `(..., n)`. Differentiable.
        dual: `-grad f(x)`, `(..., n)`. Without terms it is a subgradient of `g`. Differentiable.
        objective: `f(x) + g(x)` and any terms, `(...)`. Differentiable.
        status: The `Status` of each problem, as integers.
        converged: Whether the status is `CONVERGED`.
        iterations: The Newton and interior-point steps taken.
        residual: The relative optimality residual at `x`.
    """

    x: Tensor
    dual: Tensor
    objective: Tensor
    status: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor

    def __repr__(self) -> str:
        return _describe(self)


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

    def __repr__(self) -> str:
        return _describe(self)


def _describe(solution: Any) -> str:
    """One field to a line, with the statuses by name."""
    shown = {name: repr(value) for name, value in solution._asdict().items()}
    # A tensor that is being traced or mapped has no values to name.
    with contextlib.suppress(RuntimeError, ValueError, TypeError, AttributeError):
        names = [Status(code).name for code in solution.status.flatten().tolist()]
        counts = ", ".join(f"{count} {name}" for name, count in Counter(names).most_common())
        listed = f"[{', '.join(names)}]" if solution.status.dim() else "".join(names)
        shown["status"] = listed if len(names) <= 6 else f"<{counts}>"
    lines = [
        f"{name}={text}".replace("\n", "\n" + " " * (len(name) + 1)) for name, text in shown.items()
    ]
    body = textwrap.indent(",\n".join(lines), "    ")
    return f"{type(solution).__name__}(\n{body},\n)"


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


def has_answer(status: Tensor) -> Tensor:
    """Whether each problem returns a point, converged or not."""
    return status <= int(Status.STALLED)
