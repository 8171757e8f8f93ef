"""`solve` and `minimize`, which return a whole `Solution`."""

import dataclasses
from collections.abc import Callable, Sequence

from torch import Tensor

from ..autograd import minimize_layer
from ..hints import MethodName, OnFailure, Values
from ..inputs import (
    check_arguments,
    check_options,
    public,
    read_terms,
    solve_problem,
    unless_endless,
)
from ..losses import LeastSquares, Logistic, Poisson, Quadratic, Smooth
from ..methods import GDNM, GRNM
from ..penalties import Box, Composed, Penalty
from ..solution import ConstrainedSolution, Solution


@public
def solve(
    f: Quadratic | LeastSquares | Logistic | Poisson | Smooth,
    g: Penalty | None = None,
    *terms: Composed,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
) -> Solution | ConstrainedSolution:
    """Minimise `f(x) + g(x) + sum(terms)` for a batch, differentiably in every tensor of each.

    Batch dimensions broadcast as in `torch.matmul`. The result has the promoted dtype and the
    device of the inputs. A coordinate on a bound or a kink is differentiated as if held there.

    Args:
        f: The smooth part.
        g: The penalty or constraint, if any.
        *terms: Penalties on linear images of `x`, such as linear or conic constraints. With them,
            `g` is a built-in penalty other than `Max`, and matrices are dense or sparse.
        method: `"auto"`, or the paper's methods as printed: `"gdnm"`, `"grnm"`, or a `GDNM` or
            `GRNM` with its parameters set.
        x0: A start that broadcasts against `(..., n)`. It need not be feasible. A problem whose
            start holds a NaN starts cold. A `Smooth` loss needs one.
        tol: The relative residual at which a problem stops. By default, near the rounding level.
        max_iter: The most steps for a problem: by default 500, or 5,000 for the paper's
            methods. For a loss that is not quadratic it counts quadratic models, by default 100.
        on_failure: If a problem is not solved, `"raise"` a `SolveError`, `"warn"`, or `"ignore"`.
        smoothing: If positive, the derivative is that of the problem in which each bound, kink,
            `Ball` and cone is a log barrier of this weight. The value does not change.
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
    options = method, tol, max_iter, on_failure, smoothing, callback
    g = Box() if g is None else unless_endless(g)
    return solve_problem(f, g, read_terms(terms), x0, options, complete=True)


@public
def minimize(
    fn: Callable[..., Tensor],
    x0: Values,
    *,
    args: Sequence[object] = (),
    method: MethodName | GDNM | GRNM = "grnm",
    direction: Callable[..., Tensor] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    callback: Callable[[Solution], object] | None = None,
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
