"""At a degenerate solution, the face on which the derivative is taken."""

import math
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, cast, flatten
from ..messages import report
from ..penalties import BoundedGroups
from ..solver import (
    Subgradients,
    leaving_at_no_cost,
    outside_basis,
    tied,
    towards_interior,
    ways_off_ties,
)
from .guards import full_precision
from .lagrangian import Lagrangian, flat_penalty, statement_of
from .registration import Kernel, entry_to, opaque_operator
from .spec import Leaves, Spec, batch_shape, fold

# So many tensors of an operator's own come before the problem's leaves.
_OWN = 3


def freed(
    spec: Spec, leaves: Leaves, x: Tensor, step: Tensor, dual: Tensor, with_basis: bool
) -> Tensor:
    """Under bounds and kinks, a mask of the active coordinates that can leave at no cost, and
    `with_basis` of those outside a basis. A problem without an answer must have a `dual` of NaN."""
    return _freed(spec, step, dual, step if with_basis else None, *leaves._replace(x0=x).flat())


def shift_off_ties(spec: Spec, leaves: Leaves, u: Tensor, step: Tensor) -> Tensor:
    """Under any other penalty, the change of the prox's argument `u` that frees the same.
    A problem without an answer must have a `u` of NaN."""
    return _shift(spec, step, u, None, *leaves.flat())


def _find_freed(
    spec: Spec, leaves: Leaves, batch: Shape, step: Tensor, dual: Tensor, with_basis: Any
) -> Tensor:
    loss, g = spec.build(leaves)
    x = flatten(leaves.x0, batch).expand_as(dual)
    whole = _subgradients(flat_penalty(g, batch, x.dtype), x, dual, step)
    blocks = [whole]
    if isinstance(loss, Lagrangian):
        of_x, of_z, _ = zip(*map(loss.split, vars(whole).values()), strict=True)
        blocks = [Subgradients(*of_x), Subgradients(*of_z)]
    masks = [falls | rises for falls, rises in tied(blocks)]
    if torch.cat(masks, 1).any():
        masks = leaving_at_no_cost(statement_of(loss, g, batch), blocks)
    if with_basis is not None:
        masks = _with_basis(loss, batch, blocks, masks)
    mask = torch.cat(masks, 1)
    return torch.nn.functional.pad(mask, (0, loss.size - mask.shape[1]))


def _find_shift(
    spec: Spec, leaves: Leaves, batch: Shape, step: Tensor, u: Tensor, _: None
) -> Tensor:
    loss, g = spec.build(leaves)
    if not ways_off_ties(flat_penalty(g, batch, u.dtype), u, step).any():
        return torch.zeros_like(u)
    return cast(towards_interior(statement_of(loss, g, batch), u, step), u.dtype)


def _subgradients(g: Any, x: Tensor, dual: Tensor, step: Tensor) -> Subgradients:
    """A group counts as fixed if it is zero, and else as free. So does all of a failed problem."""
    least, most = (g.by_coordinates() if isinstance(g, BoundedGroups) else g).subdifferential(x)
    if isinstance(g, BoundedGroups):
        grouped, zero = g.shape_of_face(x)
        least = torch.where(grouped, dual.masked_fill(zero, -torch.inf), least)
        most = torch.where(grouped, dual.masked_fill(zero, torch.inf), most)
    failed = dual.isnan()
    dual, least, most = (v.masked_fill(failed, 0) for v in (dual, least, most))
    return Subgradients(x, dual, least, most, step.sqrt())


def _with_basis(
    loss: Any, batch: Shape, blocks: list[Subgradients], masks: list[Tensor]
) -> list[Tensor]:
    left = [
        v.replace(
            most=torch.where(mask, v.multiplier, v.most),
            least=torch.where(mask, v.multiplier, v.least),
        )
        for v, mask in zip(blocks, masks, strict=True)
    ]
    dtype = blocks[0].value.dtype
    _, C = loss.unweighted().matrices(batch, dtype)
    released, failures = outside_basis(C, left, loss.constraint_eps(dtype))
    if failures:  # No status can carry this, so it is never silent.
        report(
            f"In {failures} problems the active constraints depend on each other, and no basis was "
            "found, so the gradients of the constraints' data are not reliable. Remove redundant "
            "constraints, or use smoothing.",
            "warn",
        )
    return [a | b for a, b in zip(masks, released, strict=True)]


def _without_derivative(name: str, find: Kernel, dtype: torch.dtype | None) -> Kernel:
    """`find`, which takes a flat batch, in a `Function` that exists for `vmap` and for graphs."""

    def fake(spec: Spec, step: Tensor, point: Tensor, flag: Any, *flat: Any) -> Tensor:
        loss = spec.build(spec.named(flat))[0]
        batch = batch_shape([step, point, *flat], loss.matrix)
        return step.new_empty(*batch, loss.size, dtype=dtype)

    def kernel(spec: Spec, step: Tensor, point: Tensor, flag: Any, *flat: Any) -> Tensor:
        if not (empty := fake(spec, step, point, flag, *flat)).numel():
            return empty
        batch, n = tuple(empty.shape[:-1]), empty.shape[-1]
        step, point = (flatten(v, batch).expand(math.prod(batch), n) for v in (step, point))
        with full_precision(step.device, step.dtype):
            return find(spec, spec.named(flat), batch, step, point, flag).view(empty.shape)

    class Face(torch.autograd.Function):
        @staticmethod
        def forward(spec: Spec, *flat: Any) -> Tensor:
            return operator(spec, *flat)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            ctx.mark_non_differentiable(output)

        @staticmethod
        def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *flat: Any) -> tuple[Tensor, int]:
            matrix = spec.named(flat[_OWN:]).matrix
            spec, folded = fold(spec, flat, in_dims[1:], info.batch_size, len(matrix))
            return apply(spec, *folded), 0

    apply = entry_to(Face)
    operator = opaque_operator(name, "Tensor?[] leaves", 1, kernel, fake, apply)
    return lambda *given: apply(*[v.detach() if isinstance(v, Tensor) else v for v in given])


_freed = _without_derivative("face", _find_freed, torch.bool)
_shift = _without_derivative("face.shift", _find_shift, None)
