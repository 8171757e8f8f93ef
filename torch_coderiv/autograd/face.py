"""At a degenerate solution, the active coordinates that the derivative must take to be free."""

import math
from typing import Any

import torch
from torch import Tensor

from ..batch import flatten
from ..messages import report
from ..penalties import BoundedGroups, Penalty
from ..penalties.base import map_parameters
from ..solver import Subgradients, leaving_at_no_cost, outside_basis, tied
from .guards import full_precision
from .lagrangian import Lagrangian, statement_of
from .registration import entry_to, opaque_operator
from .spec import Leaves, Spec, batch_shape, fold

# Before the problem's own leaves come the prox's step, the multipliers, and `with_basis`.
_OWN = 3


def freed(
    spec: Spec, leaves: Leaves, x: Tensor, step: Tensor, dual: Tensor, with_basis: bool
) -> Tensor:
    """A mask of those that can leave at no cost, and `with_basis` of those outside a basis.

    A problem without an answer must have a `dual` of NaN.
    """
    flat = [step, dual, step if with_basis else None, *leaves._replace(x0=x).flat()]
    return _apply(spec, *[v.detach() if isinstance(v, Tensor) else v for v in flat])


def _kernel(spec: Spec, step: Tensor, dual: Tensor, with_basis: Any, *flat: Any) -> Tensor:
    loss, g = spec.build(leaves := spec.named(flat))
    batch = batch_shape([step, dual, *flat], loss.matrix)
    found = _fake(spec, step, dual, None, *flat)
    if not found.numel():
        return found
    x, step, dual = (
        flatten(v, batch).expand(math.prod(batch), loss.size) for v in (leaves.x0, step, dual)
    )
    g = map_parameters(g, lambda v: flatten(v.to(x.dtype) if v.is_floating_point() else v, batch))
    whole = _subgradients(g, x, dual, step)
    blocks = [whole]
    if isinstance(loss, Lagrangian):
        of_x, of_z, _ = zip(*map(loss.split, vars(whole).values()), strict=True)
        blocks = [Subgradients(*of_x), Subgradients(*of_z)]
    masks = [falls | rises for falls, rises in tied(blocks)]
    with full_precision(x.device, x.dtype):
        if torch.cat(masks, 1).any():
            masks = leaving_at_no_cost(statement_of(*spec.build(leaves), batch), blocks)
        if with_basis is not None:
            masks = _with_basis(loss, batch, blocks, masks)
    mask = torch.cat(masks, 1)
    return torch.nn.functional.pad(mask, (0, loss.size - mask.shape[1])).view(found.shape)


def _subgradients(g: Penalty, x: Tensor, dual: Tensor, step: Tensor) -> Subgradients:
    """A group counts as fixed if it is zero, and else as free. So does all of a failed problem."""
    least, most = (g.by_coordinates() if isinstance(g, BoundedGroups) else g).subdifferential(x)  # type: ignore[attr-defined]
    if isinstance(g, BoundedGroups):
        grouped, zero = g.shape_of_face(x)
        least = torch.where(grouped, dual.masked_fill(zero, -torch.inf), least)
        most = torch.where(grouped, dual.masked_fill(zero, torch.inf), most)
    failed = dual.isnan()
    dual, least, most = (v.masked_fill(failed, 0) for v in (dual, least, most))
    return Subgradients(x, dual, least, most, step.sqrt())


def _with_basis(
    loss: Any, batch: Any, blocks: list[Subgradients], masks: list[Tensor]
) -> list[Tensor]:
    left = [
        v.replace(
            most=torch.where(mask, v.multiplier, v.most),
            least=torch.where(mask, v.multiplier, v.least),
        )
        for v, mask in zip(blocks, masks, strict=True)
    ]
    dtype = blocks[0].value.dtype
    released, failures = outside_basis(
        loss.unweighted().matrices(batch, dtype)[1], left, loss.constraint_eps(dtype)
    )
    if failures:  # No status can carry this, so it is never silent.
        report(
            f"In {failures} problems the active constraints depend on each other, and no basis was "
            "found, so the gradients of the constraints' data are not reliable. Remove redundant "
            "constraints, or use smoothing.",
            "warn",
        )
    return [a | b for a, b in zip(masks, released, strict=True)]


def _fake(spec: Spec, step: Tensor, dual: Tensor, with_basis: Any, *flat: Any) -> Tensor:
    loss = spec.build(spec.named(flat))[0]
    return step.new_zeros(
        *batch_shape([step, dual, *flat], loss.matrix), loss.size, dtype=torch.bool
    )


class Face(torch.autograd.Function):
    """It has no derivative, and exists for `vmap` and for graphs."""

    @staticmethod
    def forward(spec: Spec, *flat: Any) -> Tensor:
        return _operator(spec, *flat)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *flat: Any) -> tuple[Tensor, int]:
        matrix = spec.named(flat[_OWN:]).matrix
        spec, folded = fold(spec, flat, in_dims[1:], info.batch_size, len(matrix))
        return _apply(spec, *folded), 0


_apply = entry_to(Face)
_operator = opaque_operator("face", "Tensor?[] leaves", 1, _kernel, _fake, _apply)
