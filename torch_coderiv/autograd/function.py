"""The solve as a `torch.autograd.Function`. It stores the solution, and no iterates."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, flatten
from ..methods import Options
from ..methods.results import Results
from ..operators import MatrixFree
from ..penalties import Polyhedral
from ..problems import Point
from ..solution import has_answer
from ..solver import Job, solve, solve_barrier_problem
from . import implicit
from .guards import full_precision, refuse_export
from .internals import entry_to
from .nonlinear import solve_nonlinear
from .registration import opaque_operator
from .reporting import Outcome, complete_solution, report_failures, show_to_callback
from .spec import Spec, flat_statement, fold, is_opaque

# The `Function` takes the spec, the `z` and `y` of a barrier problem's start, and then the leaves.
_OWN = 2


def solve_layer(spec: Spec, complete: bool, leaves: list[Any]) -> tuple[Tensor, ...]:
    """The fields of the `Solution` and any multipliers if `complete`, and else only `x`."""
    if not torch.compiler.is_dynamo_compiling():
        if not spec.opaque:
            refuse_export(
                "A LinearOperator, a Smooth loss, a callback or a penalty with other attributes"
            )
        return solve_leaves(spec, complete, *leaves)
    from . import tracing

    if is_opaque(spec):
        return tracing.solve_in_graph(tracing.constant(spec.plain()), complete, *leaves)
    return tracing.outside_graph(solve_leaves, spec, complete, *leaves)


def solve_leaves(spec: Spec, complete: bool, *flat: Any) -> tuple[Tensor, ...]:
    """The same, where Dynamo is not looking."""
    found = Outcome(*_apply(spec, None, None, *flat))
    if complete:
        point, counts = Point(*found[:3]), found[3:6]
        return complete_solution(spec, flat, point, counts, spec.options.on_failure == "raise")
    # Under constraints the result is a copy, which the caller may change in place.
    x = found.x.to(spec.dtype, copy=found.y is not None)
    if spec.options.on_failure != "raise":
        x = torch.where(has_answer(found.status), x, torch.nan)
    return (x,)


def _forward(spec: Spec, z0: Tensor | None, y0: Tensor | None, *flat: Any) -> Outcome:
    """Solve every problem, and raise or warn about failures as the options say."""
    given, batch, job = spec.build(flat), spec.batch(flat), spec.job
    f, like = given.f, given.f.q if given.f.b is None else given.f.b
    with full_precision(like.device, spec.work):
        if isinstance(matrix := f.A or f.Q, MatrixFree):
            matrix.cast(spec.work).check_transpose(like.new_zeros((), dtype=spec.work))
        if math.prod(batch) * f.size == 0:
            return _fake(spec, z0, y0, *flat)
        if spec.barrier:
            return _smoothed(spec, flat, Point(given.x0, z0, y0), batch)
        if given.x0 is not None:  # A failed problem's answer is no start, and no fault of this one.
            x0 = given.x0.masked_fill(given.x0.isnan().any(-1, keepdim=True), 0)
            given = given.replace(x0=x0.expand(*batch, f.size))
        if spec.path or spec.options.callback:
            show = spec.options.callback and functools.partial(show_to_callback, spec, flat)
            job = dataclasses.replace(job, path=spec.path and (batch, spec.path), show=show)
        if f.quadratic:
            results = solve(flat_statement(given, batch, spec.work), job)
        else:
            results = solve_nonlinear(spec.build(flat, spec.work).replace(x0=given.x0), batch, job)
        failed = not results.converged and bool(results.status.any())
        found = _outcome(results, batch, failed)
        if failed and spec.options.on_failure != "ignore":
            report_failures(spec, flat, found)
        return found


def _smoothed(spec: Spec, flat: Sequence[Any], solution: Point, batch: Shape) -> Outcome:
    """Solve the barrier problem from the exact `solution`, which is NaN where there is none."""
    given, weight = spec.build(flat, spec.work), spec.options.smoothing
    if given.f.quadratic:
        start = solution.combined(solution, lambda v, _: flatten(v, batch))
        results = solve_barrier_problem(flat_statement(given, batch, spec.work), start, weight)
    else:
        job = Job.of(Options(), spec.work, spec.work, "quadratic")
        results = solve_nonlinear(given, batch, job, weight)
    found = _outcome(results, batch, failed=True)
    # A problem without an answer has had its report. The others are never silent.
    if ((found.status != 0) & ~solution.x[..., :1].isnan()).any():
        loud = "raise" if spec.options.on_failure == "raise" else "warn"
        prefix = "The barrier problem of smoothing was not solved.\n"
        report_failures(spec.with_options(on_failure=loud), flat, found, prefix)
    return found


def _outcome(results: Results, batch: Shape, failed: bool) -> Outcome:
    """The `results` of the flat batch in the caller's shapes. Some may have `failed`."""
    best, step, u, status = results.best, results.step, results.u or Point(None), results.status
    untied, residual = results.untied, results.residual
    untied = torch.zeros_like(status, dtype=torch.bool) if untied is None else untied
    if failed:
        valid = has_answer(status)
        best, u = (v.combined(v, lambda part, _: part.masked_fill(~valid, 0)) for v in (best, u))
        step = step.combined(step, lambda part, _: torch.where(valid, part, 1))
        residual = residual.masked_fill(~valid, torch.nan)
    fields = [best.x.contiguous(), best.z, best.y, status, results.iterations, residual, untied]
    fields += step.x, step.z, u.x, u.z
    for place, v in enumerate(fields):
        if v is not None and v.shape[:-1] != batch:
            fields[place] = v.expand(len(status), -1).reshape(*batch, v.shape[1])
    return Outcome(*fields)


def _fake(spec: Spec, z0: Tensor | None, y0: Tensor | None, *flat: Any) -> Outcome:
    """The outcome of a batch with nothing to solve, and the shapes and dtypes of any other."""
    given, batch = spec.build(flat), spec.batch(flat)
    f, n, m = given.f, given.f.size, given.C and given.C.shape[0]
    like = f.q if f.b is None else f.b

    def zeros(size: int | None, dtype: torch.dtype = spec.work) -> Any:
        return None if size is None else like.new_zeros(*batch, size, dtype=dtype)

    needs_u = spec.barrier or not isinstance(given.h or given.g, Polyhedral)
    return Outcome(
        x=zeros(n),
        z=zeros(m),
        y=zeros(m),
        status=zeros(1, torch.int64),
        iterations=zeros(1, torch.int64),
        residual=zeros(1),
        untied=zeros(1, torch.bool),
        x_step=zeros(n),
        z_step=zeros(m),
        x_u=zeros(n if needs_u else None),
        z_u=zeros(m if needs_u else None),
    )


class Solve(torch.autograd.Function):
    """Maps a problem's leaves to its `Outcome`, of which `x`, `z` and `y` are differentiable."""

    @staticmethod
    def forward(spec: Spec, *tensors: Any) -> tuple[Tensor | None, ...]:
        return tuple(_operator(spec, *tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        spec, _, _, _, *rest = inputs  # The start is not kept, so the caller may overwrite it.
        # A callback that holds the result would make a cycle.
        ctx.spec = spec if spec.options.callback is None else spec.with_options(callback=None)
        ctx.mark_non_differentiable(*filter(torch.is_tensor, output[3:]))
        ctx.save_for_backward(*output, None, *rest)
        ctx.save_for_forward(*output, None, *rest)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (spec, found, flat), needs = _saved(ctx), ctx.needs_input_grad[1 + _OWN :]
        if not found.x.numel() or not any(map(torch.is_tensor, cotangents[:3])):
            wanted = zip(flat, needs, strict=True)
            zeros = [torch.zeros_like(v) if need and v is not None else None for v, need in wanted]
            return None, None, None, *zeros
        with full_precision(found.x.device, spec.work):
            return None, None, None, *implicit.backward(spec, flat, found, cotangents[:3], needs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        spec, found, flat = _saved(ctx)
        if not found.x.numel():
            moved = [None if v is None else torch.zeros_like(v) for v in found[:3]]
        else:
            with full_precision(found.x.device, spec.work):
                moved = implicit.forward(spec, flat, found, tangents[1 + _OWN :])
        return *moved, *[None] * (len(found) - 3)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *tensors: Any) -> tuple[Any, Any]:
        spec, folded = fold(spec, tensors, in_dims[1:], info.batch_size)
        found = tuple(_apply(spec, *folded))
        return found, tuple(None if v is None else 0 for v in found)


def _saved(ctx: Any) -> tuple[Spec, Outcome, Sequence[Any]]:
    """The problem at which the derivative is taken, and its solution. With smoothing that is the
    barrier problem, which is solved only now. Checkpointing allows no second call."""
    spec, saved, count = ctx.spec, ctx.saved_tensors, len(Outcome._fields)
    found, flat = Outcome(*saved[:count]), saved[count:]
    if spec.options.smoothing and not spec.barrier and found.x.numel():
        spec = dataclasses.replace(spec.with_options(tol=None), barrier=True)
        x, z, y = (None if v is None else v.detach() for v in found[:3])
        x = torch.where(has_answer(found.status), x, torch.nan)  # type: ignore[arg-type]
        found = Outcome(*_apply(spec, z, y, x, *flat[1:]))
    return spec, found, flat


_apply = entry_to(Solve)
_operator = opaque_operator("solution", None, len(Outcome._fields), _forward, _fake, _apply)
