"""The Lasso and its relatives."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..hints import Matrix, MethodName, OnFailure, Values
from ..inputs import public, solve_problem
from ..losses import LeastSquares
from ..methods import GDNM, GRNM
from ..operators import LinearOperator
from ..penalties import L1, Box
from ..solution import Solution


@public
def lasso(
    A: Matrix | LinearOperator,
    b: Values,
    mu: Values,
    *,
    l2: Values = 0,
    lower: Values | None = None,
    upper: Values | None = None,
    weights: Values | None = None,
    intercept: bool = False,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
    full_output: bool = False,
) -> Any:
    """Minimise `|Ax - b|^2 / 2 + sum(mu |x|) + sum(l2 x^2) / 2` on `lower <= x <= upper`.

    Args:
        A: `(..., m, n)`: dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        mu: Broadcasts against `(..., n)`, so one weight for each problem is `(batch, 1)`.
        l2: Ridge weight, a number or a tensor that broadcasts against `(..., n)`.
        lower: Lower bounds, of the same shapes. `None` or an infinite entry means no bound.
        upper: Upper bounds, in the same way.
        weights: Multiply the squared misfits, `(..., m)`. A zero drops its sample.
        intercept: Whether to fit a constant too. It is then the last of `n + 1` entries.
        method: As in `solve`, and so are the keywords after it.
        full_output: Whether to return the whole `Solution` in place of its `x`.

    Returns:
        The minimiser, `(..., n)`, with exact zeros. Those zeros have a zero derivative.

    Example:
        ```python
        import torch_coderiv as tc

        assert tc.lasso([[1, 0], [0, 1]], [3, 0.5], 1).tolist() == [2, 0]
        ```
    """
    options = method, tol, max_iter, on_failure, smoothing, callback
    f = LeastSquares(A, b, l2, weights=weights, intercept=intercept)
    return solve_problem(f, L1(mu, lower, upper), (), x0, options, bool(full_output))


@public
def nnls(
    A: Matrix | LinearOperator,
    b: Values,
    *,
    weights: Values | None = None,
    intercept: bool = False,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
    full_output: bool = False,
) -> Any:
    """Minimise `|Ax - b|^2 / 2` on `x >= 0`. Shapes and options are as in `lasso`."""
    options = method, tol, max_iter, on_failure, smoothing, callback
    f = LeastSquares(A, b, weights=weights, intercept=intercept)
    return solve_problem(f, Box(0), (), x0, options, bool(full_output))


@public
def lasso_path(
    A: Matrix | LinearOperator,
    b: Values,
    mus: Values,
    *,
    l2: Values = 0,
    lower: Values | None = None,
    upper: Values | None = None,
    weights: Values | None = None,
    intercept: bool = False,
    progress: bool = False,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
) -> Tensor:
    """`lasso` at each weight of `mus`, most of them started between two solved neighbours.

    Args:
        A: As in `lasso`, and so are `b`, `l2`, the bounds, `weights` and `intercept`.
        mus: The weights, in any order, along the first dimension. `mus[k]` is a `mu` of `lasso`.
        progress: Draw a progress bar on standard error.
        x0: A start for the few weights that are solved first.
        method: As in `solve`, and so are the keywords after it.

    Returns:
        The minimisers in the order of `mus`, `(len(mus), ..., n)`.
    """
    options = method, tol, max_iter, on_failure, smoothing, callback
    f = LeastSquares(A, b, l2, weights=weights, intercept=intercept)
    return solve_problem(f, L1(mus, lower, upper), (), x0, options, False, bool(progress))
