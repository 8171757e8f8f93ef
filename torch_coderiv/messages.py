"""What a failure or a warning says, and to whom."""

import inspect
import warnings
from collections.abc import Callable
from contextvars import ContextVar

from torch import Tensor

from .solution import ConvergenceWarning, Solution, SolveError, Status

_EXPLANATIONS = {
    Status.MAX_ITER: (
        "did not converge in {steps} steps (worst residual {worst:.1e}, tolerance {tol:.1e}). "
        "{cause}"
    ),
    Status.STALLED: (
        "stalled short of convergence (worst residual {worst:.1e}, tolerance {tol:.1e}). {cause}"
    ),
    Status.SINGULAR: (
        "met a singular Newton system, which GDNM cannot solve. "
        'Use another method: "auto" or "grnm".'
    ),
    Status.UNBOUNDED: (
        "turned out unbounded: the objective falls without limit along a direction of zero "
        "curvature. {cause}"
    ),
    Status.INFEASIBLE: "turned out infeasible: {cause}",
    Status.NOT_CONVEX: "turned out not convex: {cause}",
    Status.NOT_FINITE: "held values that are not finite: {cause}",
}


_CAUSES = {
    Status.MAX_ITER: "Raise max_iter or tol.",
    Status.STALLED: "Raise tol, use float64, or add a small ridge.",
    Status.UNBOUNDED: "Add bounds or a ridge.",
    Status.NOT_CONVEX: "the Hessian must be positive semidefinite.",
    Status.NOT_FINITE: "the function or its gradient is NaN or inf. Check x0 and args.",
}

# While a layer solves a problem that it has translated, this gives the causes in its user's words.
translator: ContextVar[Callable[[Solution], dict[Status, str]] | None] = ContextVar(
    "translator", default=None
)


def describe_failures(solution: Solution, tol: float, causes: dict[Status, str]) -> str:
    """Say how many problems failed, why, and what to try."""
    lines, own = [], translator.get()
    causes = _CAUSES | causes | (own(solution) if own else {})
    for status, explanation in _EXPLANATIONS.items():
        failed = solution.status == int(status)
        if count := int(failed.sum()):
            detail = explanation.format(
                steps=int(solution.iterations[failed].max()),
                worst=float(solution.residual[failed].max()),
                tol=tol,
                cause=causes.get(status),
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
    """The `stacklevel` of the first frame outside this package and torch, seen from `warn`."""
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
        warn(message, ConvergenceWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's own line."""
    warnings.warn(message, category, stacklevel=_callers_level())
