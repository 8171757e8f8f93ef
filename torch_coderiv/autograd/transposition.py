"""Forward mode as the transpose of backward."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..problems import Point
from .internals import refuse_nested_forward_mode
from .spec import Gradients


def transpose(
    pullback: Callable[..., Gradients], like: Sequence[Point], tangents: Sequence[Tensor | None]
) -> list[Point]:
    """Apply to `tangents` the transpose of `pullback`, which is linear in points `like` these."""
    refuse_nested_forward_mode(in_jvp=True)

    def pairing(points: list[list[Tensor]]) -> Tensor:
        total = like[0].x.new_zeros(())
        gradients = pullback(*[Point(*parts) for parts in points])
        for gradient, tangent in zip(gradients, tangents, strict=True):
            if gradient is not None and tangent is not None:
                total = total + (gradient * tangent).sum()
        return total

    zeros = [[torch.zeros_like(v) for v in (p.x, p.z, p.y) if v is not None] for p in like]
    return [Point(*parts) for parts in torch.func.grad(pairing)(zeros)]
