"""`minimize` as a `torch.autograd.Function`, differentiated through `grad fn(x, *args) = 0`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..newton import Options
from ..newton.loop import Ledger
from ..newton.options import Accuracy
from ..newton.unconstrained import Model, minimize_batch
from ..operators import MatrixFree
from ..operators.base import is_real, vjp
from ..operators.matrix_free import Products
from ..penalties import Box, ProxJacobian
from ..smooth import Smooth
from ..solution import Solution, Status, describe_failures, has_answer, report
from .guards import full_precision, refuse_captured, refuse_nested_forward_mode
from .inverse import solve_newton
from .objective import Objective
from .pullbacks import Gradients, fitted, transpose
from .saving import load, save
from .spec import Spec


def minimize_leaves(
    fn: Callable[..., Tensor],
    direction: Callable[..., Tensor] | None,
    options: Options,
    x0: Tensor,
    *args: Any,
) -> tuple[Tensor, ...]:
    """The fields of the `Solution`. The solver sees `x` flattened, and the user never does."""
    refuse_nested_forward_mode()
    shape = x0.shape

    def flat_fn(x: Tensor, *args: Any) -> Tensor:
        return fn(x.reshape(shape), *args).reshape(())

    def flat_direction(x: Tensor, gradient: Tensor, shift: Tensor, *args: Any) -> Tensor:
        assert direction is not None
        d = direction(x.reshape(shape), gradient.reshape(shape), shift, *args)
        if not isinstance(d, Tensor) or d.shape != shape:
            raise ValueError(
                f"direction must return a tensor of shape {tuple(shape)}, got {_kind(d)}"
            )
        return d.reshape(-1)

    with full_precision(x0.device):
        _check_scalar(fn(x0.detach(), *(a.detach() if is_real(a) else a for a in args)))
        objective = Objective(flat_fn, direction and flat_direction)
        x, _, status, *counts = Minimize.apply(objective, options, shape, x0.reshape(-1), *args)
        sound = has_answer(status)
        args = tuple(torch.where(sound, a, a.detach()) if is_real(a) else a for a in args)
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            point, args = _ordinary(x), tuple(map(_ordinary, args))
            gradient, value = torch.func.grad_and_value(flat_fn)(point, *args)
    fields = (
        torch.where(sound, v, torch.nan) for v in (x.view(shape), -gradient.view(shape), value)
    )
    return *fields, status, status == int(Status.CONVERGED), *counts


def _check_scalar(value: Any) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"fn must return a real scalar tensor, got {_kind(value)}")
    if value.numel() != 1:
        raise ValueError(
            f"fn must return a scalar, got {_kind(value)}. Use torch.vmap for a batch."
        )
    refuse_captured(value, "fn", "args")


def _kind(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    return type(value).__name__


def _ordinary(value: Any) -> Any:
    """Autograd cannot save a tensor that was made in inference mode, but it can save a copy."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


class Minimize(torch.autograd.Function):
    """Returns `x`, a step `1 / |Hessian|`, the status, the steps taken and the residual."""

    @staticmethod
    def forward(
        objective: Objective, options: Options, shape: torch.Size, x0: Tensor, *args: Any
    ) -> tuple[Tensor, ...]:
        with torch.inference_mode(False), torch.no_grad():
            args = tuple(_ordinary(a).detach() if isinstance(a, Tensor) else a for a in args)
            return _minimize(objective, options, shape, _ordinary(x0).detach(), args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.objective, ctx.on_failure = inputs[0], inputs[1].on_failure
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *output[:3], *inputs[4:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[4:]
        if cotangent is None or not any(needs):
            return (None,) * (4 + len(needs))
        with full_precision(cotangent.device):
            solve, pull = _linearise(ctx, *load(ctx))
            return None, None, None, None, *pull(solve(cotangent), needs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        x, *rest = load(ctx)
        with full_precision(x.device):
            solve, pull = _linearise(ctx, x, *rest)
            return solve(transpose(pull, [x], tangents[4:])[0]), None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        objective, options, shape, x0, *args = inputs
        size, dims = info.batch_size, in_dims[4:]
        x0 = x0.expand(size, *x0.shape) if in_dims[3] is None else x0.movedim(in_dims[3], 0)
        return Minimize.apply(objective.mapped(dims, size), options, shape, x0, *args), (0,) * 5


def _minimize(
    objective: Objective, options: Options, shape: torch.Size, x0: Tensor, args: Sequence[Any]
) -> tuple[Tensor, ...]:
    batch, start = objective.batch, x0.reshape(math.prod(objective.batch), -1)

    def direction(x: Tensor, gradient: Tensor, shift: Tensor) -> Tensor:
        assert objective.direction is not None
        given = x.view_as(x0), gradient.view_as(x0), shift.view(batch)
        return objective.direction(*given, *args).reshape(x.shape)

    def solution(x: Tensor, status: Tensor, steps: Tensor, residual: Tensor) -> Solution:
        jet = model.jet(x)
        x, dual = (torch.where(has_answer(status), v, torch.nan) for v in (x, -jet.gradient))
        columns = jet.value, status, status == int(Status.CONVERGED), steps, residual
        return Solution(
            *(v.view(*batch, *shape) for v in (x, dual)), *(v.clone().view(batch) for v in columns)
        )

    assert options.method is not None
    accuracy = Accuracy.of(options.tol, x0.dtype, x0.dtype)
    jet = functools.partial(objective.jet, args)
    model = Model(jet, objective.direction and direction, options.method, accuracy, start)
    ledger = Ledger(start, accuracy, options.step_limit)
    if (callback := options.callback) is not None:
        ledger.observer = lambda ledger: callback(solution(*ledger.snapshot()))
    norm = minimize_batch(model, ledger)
    status = ledger.verdict()
    sound = has_answer(status)
    counts = ledger.iterations, ledger.residual.masked_fill(~sound, torch.nan)
    if status.any() and options.on_failure != "ignore":
        found = solution(ledger.x, status, *counts)
        report(describe_failures(found, accuracy.accept), options.on_failure, found)
    x, step = torch.where(sound, ledger.x, start), torch.where(sound & (norm > 0), 1 / norm, 1)
    return x.view_as(x0), step.view(*batch, 1), *(v.view(batch) for v in (status, *counts))


def _linearise(
    ctx: Any, x: Tensor, step: Tensor, status: Tensor, *args: Any
) -> tuple[Callable[[Tensor], Tensor], Callable[..., Gradients]]:
    """The solve with the Hessian at `x`, and the gradients of `args` that follow from it."""
    objective, n = ctx.objective, x.shape[-1]
    hessian = objective.hessian
    products = Products(hessian, hessian, (n, n), objective.batch)
    smooth = Smooth(False, MatrixFree((x, *args), products), x, None, has_answer(status)[..., None])
    spec = Spec(False, MatrixFree, products, Box, (), Options(on_failure=ctx.on_failure))
    identity = ProxJacobian(torch.ones_like(x, dtype=torch.bool))

    def solve(rhs: Tensor) -> Tensor:
        return solve_newton(spec, smooth, identity, step, smooth.clean(rhs))

    def pull(y: Tensor, needs: Sequence[bool]) -> Gradients:
        gradients = vjp(lambda *args: objective.gradient(x, *args), args, -y)
        if ctx.on_failure != "raise":  # The function's own derivatives may be NaN where it failed.
            failed = ~has_answer(status).all()
            gradients = [
                g if g is None else g.masked_fill(failed & ~g.isfinite(), 0) for g in gradients
            ]
        return fitted(gradients, args, needs)

    return solve, pull
