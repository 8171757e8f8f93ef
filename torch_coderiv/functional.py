"""The public functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .autograd import Spec, minimize_layer, solve_layer
from .inputs import (
    Term,
    check_arguments,
    check_combination,
    check_options,
    check_problem,
    is_absent,
    lift,
    read,
    read_rows,
    read_terms,
)
from .losses import LeastSquares, Quadratic
from .methods import GDNM, GRNM, Options
from .penalties import L1, Box, CappedSimplex, Composed, Penalty, Polyhedral, Simplex
from .penalties.base import parameters_of, with_parameters
from .solution import Solution, as_solution
from .solver import Path


def solve(
    f: Quadratic | LeastSquares,
    g: Penalty | None = None,
    *terms: Composed,
    method: str | GDNM | GRNM = "auto",
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: str = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], Any] | None = None,
) -> Any:
    """Minimise `f(x) + g(x) + sum(terms)` for a batch, differentiably in every tensor of each.

    Batch dimensions broadcast as in `torch.matmul`. The result has the promoted dtype and the
    device of the inputs. A coordinate on a bound or a kink is differentiated as if held there.

    Args:
        f: The smooth part.
        g: The penalty or constraint, if any.
        *terms: Penalties on linear images of `x`, such as rows of constraints. With them, `g` is a
            `Box`, an `L1` or a `Simplex`, and matrices are dense or sparse.
        method: `"auto"`, or the paper's methods as printed: `"gdnm"`, `"grnm"`, or a `GDNM` or
            `GRNM` with its parameters set.
        x0: A start that broadcasts against `(..., n)`. It need not be feasible.
        tol: The relative residual at which a problem stops. By default, near the rounding level.
        max_iter: The most Newton steps for a problem: by default 500, or 5,000 for the paper's
            methods.
        on_failure: If a problem is not solved, `"raise"` a `SolveError`, `"warn"`, or `"ignore"`.
        smoothing: If positive, the derivative is that of the problem in which each bound and kink
            of `L1`, `Box` or `Simplex` is a log barrier of this weight. The value does not change.
        callback: Called after each Newton step with the batch's current, detached `Solution`.
            It may raise `StopIteration` to end the solve as if the steps had run out.

    Returns:
        A `Solution`, or with terms a `ConstrainedSolution`.

    Example:
        ```python
        import torch_coderiv as tc

        solution = tc.solve(tc.Quadratic([[2, 0], [0, 2]], [-1, -4]), tc.Box(0, 1))
        assert solution.x.tolist() == [0.5, 1.0]
        ```
    """
    options = check_options(method, tol, max_iter, on_failure, smoothing, callback)
    g = Box() if g is None else g
    return as_solution(_solve(f, g, read_terms(terms), x0, options, complete=True))


def lasso(
    A: Any, b: Any, mu: Any, *, l2: Any = 0, lower: Any = None, upper: Any = None, **options: Any
) -> Tensor:
    """Minimise `|Ax - b|^2 / 2 + sum(mu |x|) + sum(l2 x^2) / 2` on `lower <= x <= upper`.

    Args:
        A: `(..., m, n)`: dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        mu: Broadcasts against `(..., n)`, so one weight for each problem is `(batch, 1)`.
        l2: Ridge weight, a number or a tensor that broadcasts against `(..., n)`.
        lower: Lower bounds, of the same shapes. `None` or an infinite entry means no bound.
        upper: Upper bounds, in the same way.
        **options: The keywords of `solve`.

    Returns:
        The minimiser, `(..., n)`, with exact zeros. Those zeros have a zero derivative.

    Example:
        ```python
        import torch_coderiv as tc

        assert tc.lasso([[1, 0], [0, 1]], [3, 0.5], 1).tolist() == [2, 0]
        ```
    """
    return _minimiser(LeastSquares(A, b, l2), L1(mu, lower, upper), **options)


def nnls(A: Any, b: Any, **options: Any) -> Tensor:
    """Minimise `|Ax - b|^2 / 2` on `x >= 0`. Shapes and options are as in `lasso`."""
    return _minimiser(LeastSquares(A, b), Box(0), **options)


def box_qp(Q: Any, q: Any, lower: Any = None, upper: Any = None, **options: Any) -> Tensor:
    """Minimise `x'Qx / 2 + q'x` on `lower <= x <= upper`.

    Args:
        Q: `(..., n, n)`: dense, sparse or a `LinearOperator`. It stands for its symmetric part,
            which must be positive semidefinite.
        q: Broadcasts against `(..., n)`.
        lower: Lower bounds, of the same shapes. `None` or an infinite entry means no bound.
        upper: Upper bounds, in the same way.
        **options: The keywords of `solve`.

    Returns:
        The minimiser, `(..., n)`. Its active bounds hold exactly, and it moves with them.
    """
    return _minimiser(Quadratic(Q, q), Box(lower, upper), **options)


def qp(
    Q: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    **options: Any,
) -> Tensor:
    """Minimise `x'Qx / 2 + q'x` subject to `Gx <= h`, `Ax = b` and `lower <= x <= upper`.

    An empty tensor means `None`. For the multipliers or the statuses, use `solve` with `Composed`.

    Args:
        Q: `(..., n, n)`, dense or sparse. It stands for its symmetric part, which must be positive
            semidefinite. Zero gives a linear program.
        q: Broadcasts against `(..., n)`.
        G: `(..., inequalities, n)`, dense or sparse.
        h: Broadcasts against `(..., inequalities)`. An infinite entry switches its row off.
        A: `(..., equalities, n)`, dense or sparse. Its rows may depend on each other.
        b: Broadcasts against `(..., equalities)`.
        lower: Lower bounds, as in `box_qp`. They cost less than rows of `G`, and hold exactly.
        upper: Upper bounds, in the same way.
        **options: The keywords of `solve`.

    Returns:
        The minimiser, `(..., n)`. Its active rows hold to rounding.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        x = tc.qp(torch.eye(2), [-2.0, -1.0], G=[[1.0, 1.0]], h=[2.0], lower=0)
        assert x.tolist() == [1.5, 0.5]
        ```
    """
    box = Box(None if is_absent(lower) else lower, None if is_absent(upper) else upper)
    return _minimiser(Quadratic(Q, q), box, read_rows(G, h, A, b), **options)


def lasso_path(
    A: Any,
    b: Any,
    mus: Any,
    *,
    l2: Any = 0,
    lower: Any = None,
    upper: Any = None,
    progress: bool = False,
    x0: Any = None,
    **options: Any,
) -> Tensor:
    """`lasso` at each weight of `mus`, most of them started between two solved neighbours.

    Args:
        A: As in `lasso`, and so are `b`, `l2`, `lower` and `upper`.
        mus: The weights, in any order, along the first dimension. `mus[k]` is a `mu` of `lasso`.
        progress: Draw a progress bar on standard error.
        x0: A start for the few weights that are solved first.
        **options: The other keywords of `solve`.

    Returns:
        The minimisers in the order of `mus`, `(len(mus), ..., n)`.
    """
    weights = read("mus", mus).value
    if not isinstance(weights, Tensor) or weights.dim() == 0:
        raise ValueError(f"mus must have at least one dimension, got the scalar {mus}")
    penalty = L1(mus, lower, upper)
    loss, values, start, dtype = check_problem(LeastSquares(A, b, l2), penalty, x0, path=True)
    path = Path(1 - values[0].dim(), bool(progress))
    spec, leaves = Spec.split(loss, penalty, values, start, check_options(**options), path)
    return solve_layer(spec, False, leaves)[0].to(dtype)


def minimize(
    fn: Callable[..., Tensor],
    x0: Any,
    *,
    args: Sequence[Any] = (),
    method: str | GDNM | GRNM = "grnm",
    direction: Callable[..., Tensor] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: str = "raise",
    callback: Callable[[Solution], Any] | None = None,
) -> Solution:
    """Minimise a convex `fn(x, *args)` with a Lipschitz gradient, differentiably in `args`.

    The gradient and the generalized Hessian's products come from autograd. For a batch of
    problems, use `torch.vmap`.

    Args:
        fn: Returns a scalar tensor. A tensor that needs a gradient must reach it through `args`.
        x0: The start, of any shape. The result has the promoted dtype of `x0` and `args`.
        args: Further arguments of `fn`, tensors or not. NumPy arrays become tensors.
        method: `"grnm"`, `"gdnm"`, or a `GRNM` or `GDNM` with its parameters set. Unless
            `c` is set, GRNM starts again with a smaller one whenever its steps prove too short.
        direction: `direction(x, gradient, shift, *args)` returns the `d` that solves
            `(H + shift I) d = -gradient` for a generalized Hessian `H`. GDNM's `shift` is zero.
            By default, conjugate gradients find it.
        tol: As in `solve`, and so are `max_iter`, `on_failure` and `callback`.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        def huber(x, data):
            return torch.nn.functional.huber_loss(x.expand(3), data, reduction="sum")

        data = torch.tensor([1.0, 2.0, 9.0], requires_grad=True)
        tc.minimize(huber, torch.zeros(1), args=(data,)).x.backward()
        ```
    """
    for name, function in (("fn", fn), ("direction", fn if direction is None else direction)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {type(function).__name__}")
    options = check_options(method, tol, max_iter, on_failure, callback=callback)
    if options.method is None:
        options = dataclasses.replace(options, method=GRNM())
    start, args, dtype = check_arguments(x0, args)
    fields = minimize_layer(fn, direction, options, start, *args)
    return Solution(*[v.to(dtype) if v.is_floating_point() else v for v in fields])


def _minimiser(
    f: Quadratic | LeastSquares,
    g: Penalty,
    terms: Sequence[Term] = (),
    /,
    x0: Any = None,
    **options: Any,
) -> Tensor:
    return _solve(f, g, terms, x0, check_options(**options), complete=False)[0]


def _solve(
    f: Any, g: Any, terms: Sequence[Term], x0: Any, options: Options, *, complete: bool
) -> Sequence[Tensor]:
    if type(g) is Simplex and g.upper is not None:
        g = CappedSimplex(g.total, g.upper)
    others = [given for term in terms for given in term.inputs()]
    loss, values, start, dtype = check_problem(f, g, x0, others=others)
    n, lifted = loss.size, terms or (options.smoothing and type(g) in (Simplex, CappedSimplex))
    if lifted:
        check_combination(loss, g, terms, options)
        loss, g, start = lift(loss, with_parameters(g, values), start, terms)
        values = parameters_of(g)
    if options.smoothing and not isinstance(g, Polyhedral):
        raise ValueError(f"smoothing applies to L1, Box and Simplex only, got {type(g).__name__}")
    if options.smoothing and all(v is None for v in values):
        options = dataclasses.replace(options, smoothing=0.0)
    spec, leaves = Spec.split(loss, g, values, start, options)
    fields = solve_layer(spec, complete, leaves)
    if lifted and not complete:
        fields = (fields[0][..., :n].clone(),)
    if dtype == loss.vector.dtype:
        return fields
    return [v.to(dtype) if v.is_floating_point() else v for v in fields]
