"""Quadratic programs."""

from collections.abc import Callable
from typing import Any

from ..hints import Matrix, MethodName, OnFailure, Values
from ..inputs import Term, public, solve_problem
from ..losses import Quadratic
from ..methods import GDNM, GRNM
from ..operators import LinearOperator
from ..penalties import Box
from ..solution import Solution, as_solution


@public
def box_qp(
    Q: Matrix | LinearOperator | int | None,
    q: Values,
    lower: Values | None = None,
    upper: Values | None = None,
    *,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
    full_output: bool = False,
) -> Any:
    """Minimise `x'Qx / 2 + q'x` on `lower <= x <= upper`.

    Args:
        Q: `(..., n, n)`: dense, sparse or a `LinearOperator`. It stands for its symmetric part,
            which must be positive semidefinite.
        q: Broadcasts against `(..., n)`.
        lower: Lower bounds, of the same shapes. `None` or an infinite entry means no bound.
        upper: Upper bounds, in the same way.
        method: As in `solve`, and so are the keywords after it.
        full_output: Whether to return the whole `Solution` in place of its `x`.

    Returns:
        The minimiser, `(..., n)`. Its active bounds hold exactly, and it moves with them.
    """
    options = method, tol, max_iter, on_failure, smoothing, callback
    return solve_problem(Quadratic(Q, q), Box(lower, upper), (), x0, options, bool(full_output))


@public
def qp(
    Q: Matrix | int | None,
    q: Values,
    G: Matrix | None = None,
    h: Values | None = None,
    A: Matrix | None = None,
    b: Values | None = None,
    *,
    lower: Values | None = None,
    upper: Values | None = None,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
    full_output: bool = False,
) -> Any:
    """Minimise `x'Qx / 2 + q'x` subject to `Gx <= h`, `Ax = b` and `lower <= x <= upper`.

    An empty tensor means `None`.

    Args:
        Q: `(..., n, n)`, dense or sparse. It stands for its symmetric part, which must be positive
            semidefinite. `None` or 0 gives a linear program.
        q: Broadcasts against `(..., n)`.
        G: `(..., inequalities, n)`, dense or sparse.
        h: Broadcasts against `(..., inequalities)`. An infinite entry switches its row off.
        A: `(..., equalities, n)`, dense or sparse. Its rows may depend on each other.
        b: Broadcasts against `(..., equalities)`.
        lower: Lower bounds, as in `box_qp`. They hold exactly.
        upper: Upper bounds, in the same way.
        method: As in `solve`, and so are the keywords after it.
        full_output: Whether to return the whole `ConstrainedSolution` in place of its `x`. Its
            `multipliers` are those for `G` and for `A`, with no entries for one that is absent.

    Returns:
        The minimiser, `(..., n)`. Its active constraints hold to rounding.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        x = tc.qp(torch.eye(2), [-2.0, -1.0], G=[[1.0, 1.0]], h=[2.0], lower=0)
        assert x.tolist() == [1.5, 0.5]
        ```
    """
    options, terms = (method, tol, max_iter, on_failure, smoothing, callback), []
    for label, C, name, side in (("G", G, "h", h), ("A", A, "b", b)):
        no_matrix, no_side = C is None or _is_empty(C, 2), side is None or _is_empty(side, 1)
        if no_matrix != no_side:
            given, missing = (name, label) if no_matrix else (label, name)
            raise ValueError(f"{given} was given without {missing}")
        if not no_matrix:
            sides = Box(side if label == "A" else None, side)
            terms.append(Term(sides, C, names=(label, name, name, name, name)))
    lower = None if lower is None or _is_empty(lower, 1) else lower
    upper = None if upper is None or _is_empty(upper, 1) else upper
    found = solve_problem(Quadratic(Q, q), Box(lower, upper), terms, x0, options, bool(full_output))
    if not full_output:
        return found
    none = found.x.new_zeros(*found.x.shape[:-1], 0)
    labels = [term.names[0] for term in terms]
    of = dict(zip(labels, getattr(found, "multipliers", ()), strict=True))
    return as_solution([*found[: len(Solution._fields)], of.get("G", none), of.get("A", none)])


def _is_empty(value: Any, event_dims: int) -> bool:
    """Whether a matrix has no rows, or a vector no entries. An empty batch has them."""
    if isinstance(value, list | tuple):
        return not value
    shape = getattr(value, "shape", ())
    return len(shape) > 0 and shape[-min(event_dims, len(shape))] == 0
