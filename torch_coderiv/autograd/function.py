"""The solve as a `torch.autograd.Function`. It stores the solution, and no iterates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import cast
from ..operators import MatrixFree
from ..solution import has_answer
from .forward import Outcome, empty_outcome, solve_batch, solve_smoothed
from .guards import beyond_autocast, full_precision
from .implicit import Derivative
from .registration import entry_to, load, opaque_operator, save
from .reporting import complete_solution, with_valid
from .spec import Spec, batch_shape, fold


def solve_leaves(spec: Spec, complete: bool, *flat: Any) -> tuple[Tensor, ...]:
    """The fields of the `Solution` if `complete`, and else only the first of them, `x`."""
    x, _, status, *counts, _, _ = _solve(spec, *flat)
    if not complete and spec.options.on_failure == "raise":
        return (x,)
    loss, g = spec.build(spec.named(flat))
    loss = loss if spec.options.on_failure == "raise" else with_valid(loss, status)
    if not complete:
        return (loss.masked(x, torch.nan),)
    # A user's products see only the dtype that they were given.
    point = x if spec.matrix is MatrixFree else beyond_autocast(x)
    with full_precision(x.device, point.dtype, convolutions=spec.matrix is MatrixFree):
        solution = complete_solution(loss, g, point, status, *counts)
    return tuple(cast(v, x.dtype) if v.is_floating_point() else v for v in solution)


def _kernel(spec: Spec, *flat: Any) -> tuple[Tensor, ...]:
    loss, g = spec.build(leaves := spec.named(flat))
    batch = batch_shape(flat, loss.matrix)
    with full_precision(loss.vector.device, loss.working_dtype):
        if isinstance(loss.matrix, MatrixFree):
            like = loss.vector.new_zeros((), dtype=loss.working_dtype)
            loss.matrix.cast(like.dtype).check_transpose(like)
        if math.prod(batch) * loss.size == 0:
            return _fake(spec, *flat)
        if spec.barrier:
            return tuple(solve_smoothed(loss, g, leaves.x0, batch, spec.options))
        return tuple(solve_batch(loss, g, leaves.x0, batch, spec.options, spec.path))


def _fake(spec: Spec, *flat: Any) -> tuple[Tensor, ...]:
    loss, g = spec.build(spec.named(flat))
    dtype = loss.working_dtype if spec.barrier else loss.vector.dtype
    found = empty_outcome(loss, g, batch_shape(flat, loss.matrix), dtype)
    return tuple(found._replace(u=torch.zeros_like(found.x)) if spec.barrier else found)


class Solve(torch.autograd.Function):
    """Maps a problem's leaves to the fields of its `Outcome`, of which `x` is differentiable."""

    @staticmethod
    def forward(spec: Spec, *flat: Any) -> tuple[Tensor, ...]:
        return tuple(_operator(spec, *flat))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        spec, _, *rest = inputs  # x0 is not kept, so the caller is free to overwrite it.
        if spec.options.callback is not None:  # One that holds the result would make a cycle.
            spec = spec.replace(options=dataclasses.replace(spec.options, callback=None))
        ctx.spec = spec
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *output[:3], *output[5:], None, *rest)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        (found, flat), needs = _saved(ctx), ctx.needs_input_grad[1:]
        if cotangent is None or not cotangent.numel():
            wanted = zip(flat, needs, strict=True)
            return (
                None,
                *(torch.zeros_like(v) if n and v is not None else None for v, n in wanted),
            )
        with full_precision(found.x.device, found.step.dtype):
            gradients = _derivative(ctx, found, flat, needs).backward(cotangent, needs)
        return None, *gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (found, flat), others = _saved(ctx), (None,) * (len(Outcome._fields) - 1)
        if not found.x.numel():
            return torch.zeros_like(found.x), *others
        moved = [v is not None for v in tangents[1:]]
        with full_precision(found.x.device, found.step.dtype):
            tangent = _derivative(ctx, found, flat, moved).forward(tangents[1:])
        return tangent.to(found.x.dtype), *others

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *flat: Any) -> tuple[Any, Any]:
        spec, folded = fold(spec, flat, in_dims[1:], info.batch_size, len(spec.named(flat).matrix))
        return _solve(spec, *folded), (0,) * len(Outcome._fields)


def _saved(ctx: Any) -> tuple[Outcome, list[Any]]:
    """What the derivative needs of the outcome, and the leaves."""
    x, step, status, u, untied, *flat = load(ctx)
    return Outcome(x, step, status, status, status, u, untied), flat


def _derivative(ctx: Any, found: Outcome, flat: list[Any], needs: Sequence[bool]) -> Derivative:
    """With smoothing, the derivative is that of the barrier problem, which is solved only now."""
    spec, leaves = ctx.spec, ctx.spec.named(flat)
    if spec.options.smoothing and not spec.barrier:
        spec = spec.replace(barrier=True, options=dataclasses.replace(spec.options, tol=None))
        start = (found.u if found.u.shape[-1] else found.x).detach()
        start = start.masked_fill(~has_answer(found.status)[..., None], torch.nan)
        start = torch.cat([start, (found.status != 0)[..., None].to(start.dtype)], -1)
        found = Outcome(*_solve(spec, *leaves._replace(x0=start).flat()))
    return Derivative(spec, leaves, found, spec.named(needs))


def _with_first_results(name: str, count: int) -> None:
    """Programs that earlier releases exported call an operator with fewer results."""
    kernels = (lambda *given, run=run: run(*given)[:count] for run in (_kernel, _fake, _solve))
    opaque_operator(name, _ARGUMENTS, count, *kernels)


_solve = entry_to(Solve)
_ARGUMENTS = "Tensor?[] leaves"
_operator = opaque_operator("solve.ties", _ARGUMENTS, len(Outcome._fields), _kernel, _fake, _solve)
_with_first_results("solve", 5)
_with_first_results("solve.full", 6)
