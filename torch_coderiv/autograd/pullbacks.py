"""Gradients in their leaves' shapes, and forward mode as the transpose of backward."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import cast
from .guards import refuse_nested_forward_mode

Gradients = list[Tensor | None]


def fitted(gradients: Gradients, leaves: Sequence[Any], needs: Sequence[bool]) -> Gradients:
    """Each wanted gradient, summed over the problems that share its leaf and in its dtype."""
    return [
        _fitted(gradient, leaf) if need and gradient is not None else None
        for gradient, leaf, need in zip(gradients, leaves, needs, strict=True)
    ]


def _fitted(gradient: Tensor, leaf: Tensor) -> Tensor:
    same = gradient.shape == leaf.shape
    return cast(gradient if same else gradient.sum_to_size(leaf.shape), leaf.dtype)


def transpose(
    pullback: Callable[..., Gradients], like: Sequence[Tensor], tangents: Sequence[Tensor | None]
) -> tuple[Tensor, ...]:
    """Apply to `tangents` the transpose of `pullback(*cotangents, needs)`, which is linear."""
    refuse_nested_forward_mode(in_jvp=True)
    needs = [tangent is not None for tangent in tangents]

    def pairing(*cotangents: Tensor) -> Tensor:
        total = like[0].new_zeros(())
        for gradient, tangent in zip(pullback(*cotangents, needs), tangents, strict=True):
            if gradient is not None and tangent is not None:
                total = total + (gradient * tangent).sum()
        return total

    zeros = [torch.zeros_like(v) for v in like]
    return torch.func.grad(pairing, argnums=tuple(range(len(zeros))))(*zeros)
