"""The solve as a `torch.autograd.Function`. It stores the solution, and no iterates."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..linear import Memo
from ..newton import solve_batch
from ..newton.driver import empty_outcome
from ..operators import Dense, MatrixFree
from ..smooth import complete_solution
from .guards import Shield, beyond_autocast
from .implicit import Derivative, with_sound_problems
from .internals import are_plain, graph_is_retained, has_saved_tensor_hooks
from .registration import entry_to, opaque_operator
from .saving import load, save
from .spec import Spec, batch_shape, fold


def solve_leaves(spec: Spec, complete: bool, *leaves: Any) -> tuple[Tensor, ...]:
    """The fields of the `Solution` if `complete`, and else only the first of them, `x`."""
    if _wants_memo(spec, leaves):
        spec = spec.with_options(memo=Memo())
    x, _, status, *counts = _solve(spec, *leaves)
    if not complete and spec.options.on_failure == "raise":
        return (x,)
    smooth, penalty = with_sound_problems(spec, leaves, status)
    if not complete:
        return (smooth.clean(x, torch.nan),)
    # A user's products see only the dtype that they were given.
    point = x if spec.matrix is MatrixFree else beyond_autocast(x)
    with Shield(x.device):
        solution = complete_solution(smooth, penalty, point, status, *counts)
    return *(v.to(x.dtype) for v in solution[:3]), *solution[3:]


def _wants_memo(spec: Spec, leaves: tuple[Any, ...]) -> bool:
    """Whether an ordinary backward pass may follow, which can use the forward pass's factors."""
    if spec.matrix is not Dense or not spec.opaque or spec.options.smoothing:
        return False
    tracked = torch.is_grad_enabled() and any(v is not None and v.requires_grad for v in leaves)
    return tracked and are_plain(leaves) and not has_saved_tensor_hooks()


def _kernel(spec: Spec, *leaves: Any) -> tuple[Tensor, ...]:
    smooth, penalty = spec.build(leaves)
    batch = batch_shape(leaves[: spec.matrix_start], smooth.matrix)
    with Shield(smooth.vector.device):
        if isinstance(smooth.matrix, MatrixFree):
            dtype = smooth.working_dtype()
            smooth.matrix.cast(dtype).check_transpose(smooth.vector.new_zeros((), dtype=dtype))
        return tuple(solve_batch(smooth, penalty, leaves[0], batch, spec.options))


def _fake(spec: Spec, *leaves: Any) -> tuple[Tensor, ...]:
    smooth = spec.build(leaves)[0]
    batch = batch_shape(leaves[: spec.matrix_start], smooth.matrix)
    return tuple(empty_outcome(smooth, batch, spec.options))


class Solve(torch.autograd.Function):
    """Maps a problem's leaves to the fields of its `Outcome`, of which `x` is differentiable."""

    @staticmethod
    def forward(spec: Spec, *leaves: Any) -> tuple[Tensor, ...]:
        return tuple(_operator(spec, *leaves))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        spec, _, *leaves = inputs  # x0 is not kept, so the caller is free to overwrite it.
        # A callback that holds the result would tie the graph into a cycle.
        ctx.spec = spec if spec.options.callback is None else spec.with_options(callback=None)
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *output[:3], None, *leaves)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if cotangent is None or not cotangent.numel():
            return None, *_no_gradients(load(ctx)[3:], ctx.needs_input_grad[1:])
        with Shield(cotangent.device):
            derivative = _derivative(ctx.spec, *load(ctx))
            gradients = derivative.backward(cotangent, ctx.needs_input_grad[1:])
        if ctx.spec.options.memo is not None and not graph_is_retained():
            ctx.spec.options.memo.entries.clear()  # As autograd frees what it has saved.
        return None, *gradients

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        x, *rest = load(ctx)
        if not x.numel():
            return torch.zeros_like(x), None, None, None, None
        with Shield(x.device):
            tangent = _derivative(ctx.spec, x, *rest).forward(tangents)
        return tangent.to(x.dtype), None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *leaves: Any) -> tuple[Any, Any]:
        spec, folded = fold(spec, leaves, in_dims[1:], info.batch_size, spec.matrix_start)
        return _solve(spec, *folded), (0,) * 5


def _derivative(spec: Spec, x: Tensor, step: Tensor, status: Tensor, *leaves: Any) -> Derivative:
    """With smoothing, the derivative is that of the barrier problem, which is solved only now."""
    if spec.options.smoothing and not spec.options.centred:
        on_failure = "raise" if spec.options.on_failure == "raise" else "warn"
        defaults = dict.fromkeys(("method", "max_iter", "tol", "path_axis"))
        spec = spec.with_options(centred=True, on_failure=on_failure, **defaults)
        x, step, status, *_ = _solve(spec, x.detach(), *leaves[1:])
    return Derivative(spec, leaves, x, step, status)


def _no_gradients(leaves: Sequence[Any], needs: Sequence[bool]) -> list[Tensor | None]:
    wanted = zip(leaves, needs, strict=True)
    return [torch.zeros_like(v) if need and v is not None else None for v, need in wanted]


_solve = entry_to(Solve)
_operator = opaque_operator(
    "solve", "Tensor?[] leaves", f"({', '.join(['Tensor'] * 5)})", _kernel, _fake, _solve
)
