"""Quadratic programs."""

from collections.abc import Callable
from typing import Any

from ..hints import Matrix, MethodName, OnFailure, Values
from ..inputs import check_options, is_absent, public, read_constraints
from ..losses import Quadratic
from ..methods import GDNM, GRNM
from ..operators import LinearOperator
from ..penalties import Box
from ..solution import Solution, as_solution
from .route import solve_plainly, solve_problem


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
    options = check_options(method, tol, max_iter, on_failure, smoothing, callback)
    return solve_plainly(Quadratic(Q, q), Box(lower, upper), x0, options, full_output)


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
    box = Box(None if is_absent(lower) else lower, None if is_absent(upper) else upper)
    options = check_options(method, tol, max_iter, on_failure, smoothing, callback)
    terms = read_constraints(G, h, A, b)
    fields = solve_problem(Quadratic(Q, q), box, terms, x0, options, bool(full_output))
    if not full_output:
        return fields[0]
    count, none = len(Solution._fields), fields[0].new_zeros(*fields[0].shape[:-1], 0)
    found = dict(zip([term.label for term in terms], fields[count:], strict=True))
    return as_solution([*fields[:count], found.get("G", none), found.get("A", none)])
