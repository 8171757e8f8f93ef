"""`minimize` as a `torch.autograd.Function`, differentiated through `grad fn(x, *args) = 0`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..losses import Loss
from ..messages import describe_failures, report
from ..methods import Options
from ..methods.loop import Loop
from ..methods.results import Results
from ..methods.unconstrained import minimize_batch
from ..operators import MatrixFree
from ..operators.base import is_real, savable, vjp
from ..operators.matrix_free import Products
from ..penalties import Box, ProxJacobian
from ..problems import Point, Statement
from ..solution import Solution, Status, has_answer
from ..tolerances import Tolerances
from .face import Face
from .guards import full_precision, refuse_export
from .internals import refuse_nested_forward_mode
from .inverse import solve_newton
from .objective import Objective
from .registration import load, save, transpose
from .spec import Gradients, Spec

# The `Function` takes the objective, the options and `x0`, and after them the user's `args`.
_ARGS_START = 3


def minimize_layer(*arguments: Any) -> tuple[Tensor, ...]:
    """The fields of the `Solution`, for the arguments of `_minimize`."""
    if not torch.compiler.is_dynamo_compiling():
        refuse_export("minimize")
        return _minimize(*arguments)
    from . import tracing

    return tracing.outside_graph(_minimize, *arguments)


def _minimize(
    fn: Callable[..., Tensor],
    direction: Callable[..., Tensor] | None,
    options: Options,
    x0: Tensor,
    *args: Any,
) -> tuple[Tensor, ...]:
    refuse_nested_forward_mode()
    with full_precision(x0.device, x0.dtype):
        objective = Objective.of(fn, direction, x0, args)
        x, _, status, *counts = Minimize.apply(objective, options, x0.reshape(-1), *args)
        valid = has_answer(status)
        gradient, value = _evaluate(objective, x, args, valid)
    x, dual, value = (torch.where(valid, v, torch.nan) for v in (x, -gradient, value))
    return x.view_as(x0), dual.view_as(x0), value, status, status == int(Status.CONVERGED), *counts


def _evaluate(objective: Objective, x: Tensor, args: Sequence[Any], valid: Tensor) -> Any:
    """The gradient and the value, through which a failed problem sends nothing to `args`."""
    args = [torch.where(valid, a, a.detach()) if is_real(a) else a for a in args]
    tracking = torch.is_grad_enabled()  # Leaving inference mode turns it on.
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        return torch.func.grad_and_value(objective.fn)(savable(x), *map(savable, args))


class Minimize(torch.autograd.Function):
    """Maps a flat start and `args` to what `descend` returns, of which `x` is differentiable."""

    @staticmethod
    def forward(objective: Objective, options: Options, *leaves: Any) -> tuple[Tensor, ...]:
        with torch.inference_mode(False), torch.no_grad():
            x0, *args = (savable(v).detach() if isinstance(v, Tensor) else v for v in leaves)
            return descend(objective, options, x0, args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.objective, ctx.on_failure = inputs[0], inputs[1].on_failure
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *output[:3], *inputs[_ARGS_START:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[_ARGS_START:]
        if cotangent is None or not any(needs):
            return (None,) * len(ctx.needs_input_grad)
        with full_precision(cotangent.device, cotangent.dtype):
            point = _Stationary(ctx.objective, ctx.on_failure, *load(ctx))
            return *(None,) * _ARGS_START, *point.pullback(point.solve(cotangent), needs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        point = _Stationary(ctx.objective, ctx.on_failure, *load(ctx))
        tangents = tangents[_ARGS_START:]
        needs = [v is not None for v in tangents]
        with full_precision(point.x.device, point.x.dtype):
            (rhs,) = transpose(lambda w: point.pullback(w.x, needs), [Point(point.x)], tangents)
            return point.solve(rhs.x), None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        objective, options, x0, *args = inputs
        size, (x0_dim, *dims) = info.batch_size, in_dims[_ARGS_START - 1 :]
        x0 = x0.expand(size, *x0.shape) if x0_dim is None else x0.movedim(x0_dim, 0)
        return Minimize.apply(objective.mapped(dims, size), options, x0, *args), (0,) * 5


class _Stationary:
    """A minimiser `x`, and the two halves of its derivative in `args`."""

    def __init__(
        self,
        objective: Objective,
        on_failure: str,
        x: Tensor,
        step: Tensor,
        status: Tensor,
        *args: Any,
    ) -> None:
        self.objective, self.on_failure = objective, on_failure
        self.x, self.step, self.valid, self.args = x, step, has_answer(status)[..., None], args

    def solve(self, rhs: Tensor) -> Tensor:
        """Apply the inverse Hessian: the Newton solve of a matrix-free problem with no penalty."""
        hessian, n = self.objective.hessian, self.x.shape[-1]
        products = Products(hessian, hessian, (n, n), self.objective.batch)
        x, eps = self.x, torch.finfo(self.x.dtype).eps
        loss = Loss(Q=MatrixFree((x, *self.args), products), valid=self.valid, data_eps=eps)
        spec = Spec(Loss, (), Options(on_failure=self.on_failure), x.dtype, x.dtype)
        free = Face(Box(), x, self.step, ProxJacobian(torch.ones_like(x, dtype=torch.bool)))
        return solve_newton(spec, Statement(loss, Box()), [free], Point(loss.masked(rhs))).x

    def pullback(self, y: Tensor, needs: Sequence[bool]) -> Gradients:
        """The gradients of `-y . grad fn` in `args`."""
        gradients = vjp(lambda *args: self.objective.gradient(self.x, *args), self.args, -y)
        if self.on_failure != "raise":  # The function's own derivatives may be NaN where it failed.
            failed = ~self.valid.all()
            gradients = [g if g is None else g.where(g.isfinite() | ~failed, 0) for g in gradients]
        return [v if need else None for v, need in zip(gradients, needs, strict=True)]


def descend(
    objective: Objective, options: Options, x0: Tensor, args: Sequence[Any]
) -> tuple[Tensor, ...]:
    """`x`, a step `1 / |Hessian|`, the status, the steps taken and the residual.

    A problem with no answer returns its start, where the function is most likely to be finite.
    """
    assert options.method is not None
    batch, start = objective.batch, x0.reshape(math.prod(objective.batch), -1)
    jet = functools.partial(objective.jet, args)
    direction = None if objective.direction is None else functools.partial(objective.newton, args)

    def solution(at: Point, status: Tensor, steps: Tensor, residual: Tensor) -> Solution:
        point, valid = jet(at.x), has_answer(status)
        vectors = (torch.where(valid, v, torch.nan) for v in (at.x, -point.gradient))
        columns = point.value, status, status == int(Status.CONVERGED), steps, residual
        return Solution(
            *(v.view(batch + objective.shape) for v in vectors),
            *(v.clone().view(batch) for v in columns),
        )

    results = Results.starting_at(Point(start))
    tolerances = Tolerances.of(options.tol, x0.dtype, x0.dtype)
    loop = Loop(results, tolerances, options.step_limit)
    if (callback := options.callback) is not None:
        loop.callback = lambda results: callback(solution(*results.snapshot(tolerances.tol)))
    norm = minimize_batch(jet, direction, options.method, loop)
    valid = has_answer(results.status)
    counts = results.status, results.iterations, results.residual.masked_fill(~valid, torch.nan)
    if options.on_failure != "ignore" and results.status.any():
        found = solution(results.best, *counts)
        report(describe_failures(found, tolerances.acceptable_tol, {}), options.on_failure, found)
    x = torch.where(valid, results.best.x, start)
    step = torch.where(valid & (norm > 0), 1 / norm, 1)
    return x.view_as(x0), step.view(*batch, -1), *(v.view(batch) for v in counts)
