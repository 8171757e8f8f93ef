"""Finds the arguments to blame, or the remedy that fits, once a solve has failed."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..losses import LeastSquaresLoss, Loss, QuadraticLoss
from ..methods import Options
from ..operators import Dense, MatrixFree, Operator
from ..operators.base import is_real
from ..penalties import Penalty
from ..penalties.base import parameters_of
from ..solution import Status
from .lagrangian import Lagrangian

# An argument's name, its values, and whether they may be infinite.
Named = Iterator[tuple[str, Tensor | None, bool]]

_NAMES: dict[type[Loss], tuple[str, str]] = {
    LeastSquaresLoss: ("A", "b"),
    QuadraticLoss: ("Q", "q"),
}
_NO_MINIMISER = (
    "The loss may have no minimiser, as when the classes are separable or a count is always zero. "
    "Add a penalty, bounds or a ridge."
)


def causes(loss: Loss, g: Penalty, x0: Tensor | None, options: Options) -> dict[Status, str]:
    """For each status that can have several, a sentence with the cause or the remedy."""
    by_hand = (
        ', or use method="auto", which needs the fewest steps' if options.method else " or tol"
    )
    return _faulty_arguments(loss, g, x0) | {
        Status.MAX_ITER: f"Raise max_iter{by_hand}."
        if loss.quadratic or options.max_iter is not None
        else _NO_MINIMISER,
        Status.STALLED: _remedy_for_stall(loss, options),
        Status.INFEASIBLE: _conflict(loss, g),
    }


def _remedy_for_stall(loss: Loss, options: Options) -> str:
    if not loss.quadratic:
        return _NO_MINIMISER
    if options.method:
        return 'Raise tol, or use method="auto", which is made for ill-conditioned data.'
    if options.tol is not None:
        return "Raise tol: rounding may allow no less. The default suits the dtype."
    if loss.working_dtype != torch.float64:
        return "Raise tol, or use float64 arithmetic, which a LinearOperator must accept too."
    if isinstance(loss, Lagrangian):
        return (
            "The constraints may be nearly dependent, or barely feasible. Loosen them a little, "
            "add a small ridge, or raise tol."
        )
    dense = "" if isinstance(loss.matrix, Dense) else " pass a dense matrix,"
    return f"The data are ill-conditioned. Add a small ridge,{dense} or raise tol."


def _conflict(loss: Loss, g: Penalty) -> str:
    own = g.faults().get(Status.INFEASIBLE)
    if isinstance(loss, Lagrangian) and (own is None or not own.any()):
        return (
            "no x within the bounds meets all the constraints. Check that totals agree, or make "
            "a constraint soft, with a slack variable or an L1 term."
        )
    if hasattr(g, "lower"):
        return "check that lower <= upper, and that they admit zero wherever mu is infinite."
    return "check that a radius or a total is not negative, and that any caps can meet the total."


def _faulty_arguments(loss: Loss, g: Penalty, x0: Tensor | None) -> dict[Status, str]:
    given = [(name, v, endless) for name, v, endless in _arguments(loss, g, x0) if v is not None]
    holding = {
        f"{name} holds {'NaN' if v.isnan().any() else 'inf'}": None
        for name, v, endless in given
        if (v.isnan() if endless else ~v.isfinite()).any()
    }
    weights = ("mu", "l2", "weight", "weights")
    negative = [name for name, v, _ in given if name.split()[0] in weights and (v < 0).any()]
    if negative:
        concave = f"{' and '.join(negative)} must not be negative."
    elif (mask := g.faults().get(Status.NOT_CONVEX)) is not None and mask.any():
        concave = f"the parameters of {type(g).__name__} are not those of a convex penalty."
    elif not loss.traceable:
        concave = "function has negative curvature at a point on the way."
    else:
        concave = "Q must be positive semidefinite. Build a learned Q as L @ L.mT."
    overflow = "the inputs are finite, but their products overflow. Scale them down."
    if not loss.traceable:
        overflow = "function or a derivative is NaN or inf. Start from an x0 inside its domain."
    endless = (
        ". Only bounds, mu, a radius, and the masked entries of q on a Simplex may be infinite."
    )
    return {
        Status.NOT_CONVEX: concave,
        Status.NOT_FINITE: ", and ".join(holding) + endless if holding else overflow,
    }


def _arguments(loss: Loss, g: Penalty, x0: Tensor | None) -> Named:
    f = loss.f if isinstance(loss, Lagrangian) else loss
    if f.traceable:
        matrix, vector = _NAMES.get(type(f), ("A", "y"))
        yield matrix, _row_sums(f.matrix, f.vector), False
        yield from ((vector, f.vector, False), ("l2", f.l2, False), ("weights", f.weights, False))
    yield "x0", x0, False
    parameters = [
        (name, v) for name, v in zip(g.parameters, parameters_of(g), strict=True) if is_real(v)
    ]
    if not isinstance(loss, Lagrangian):
        yield from ((name, v, name not in ("total", "weight")) for name, v in parameters)
        return
    yield from ((name, loss.split(v)[0], True) for name, v in parameters)
    first, sums = 0, _row_sums(loss.matrix.C, f.vector)
    for size, (label, *names) in zip(loss.matrix.sizes, loss.matrix.names, strict=True):
        rows, first = slice(first, first + size), first + size
        yield label, sums[..., rows], False
        own = dict(zip(("mu", "lower", "upper"), names, strict=False))
        yield from (
            (own.get(name, name), loss.split(v)[1][..., rows], True) for name, v in parameters
        )


def _row_sums(matrix: Operator, like: Tensor) -> Tensor:
    """They are NaN or infinite where a row is. The small factor keeps them from overflowing."""
    dtype = like.dtype if isinstance(matrix, MatrixFree) else matrix.working_dtype(like)
    return matrix.cast(dtype).mv(
        torch.full((1, matrix.shape[1]), 2**-30, dtype=dtype, device=like.device)
    )
