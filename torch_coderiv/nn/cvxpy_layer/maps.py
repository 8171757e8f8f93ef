"""Affine maps from the parameters to one of the problem's tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...batch import broadcast
from ...operators import Sparse
from ...penalties import Cone, PowerCone


class Numbers(nn.Module):
    """Constants that move with a module, but keep their digits when it is cast."""

    wide: Tensor
    narrow: Tensor

    def __init__(self, values: np.ndarray) -> None:
        super().__init__()
        wide = torch.tensor(values, dtype=torch.float64, device="cpu")
        self.register_buffer("wide", wide.view(torch.int64), persistent=False)
        self.register_buffer("narrow", wide.float().view(torch.int32), persistent=False)

    def like(self, other: Tensor) -> Tensor:
        """In float64 or float32, as `other` is, and on its device."""
        bits = self.wide if other.dtype == torch.float64 else self.narrow
        return bits.to(other.device).view(other.dtype)


class Terms(nn.Module):
    """`factors * input[source]`, to be added at `target`, for the input at this `place`."""

    index: Tensor

    def __init__(
        self, place: int, target: np.ndarray, source: np.ndarray, factors: np.ndarray
    ) -> None:
        super().__init__()
        self.place, self.factors = place, Numbers(factors)
        index = torch.tensor(np.stack([target, source]), dtype=torch.int64, device="cpu")
        self.register_buffer("index", index, persistent=False)

    def added_to(self, total: Tensor, inputs: Sequence[Tensor], absolute: bool = False) -> Tensor:
        """With the batch dimensions of both."""
        target, source = self.index.to(total.device)
        values = inputs[self.place].index_select(-1, source) * self.factors.like(total)
        values = values.detach().abs() if absolute else values
        batch = broadcast([total.shape[:-1], values.shape[:-1]])
        return total.expand(*batch, -1).index_add(-1, target, values.expand(*batch, -1))


class AffineMap(nn.Module):
    """A dense tensor. It has batch dimensions only if an input on which it depends has them."""

    def __init__(self, constant: np.ndarray, terms: Sequence[Terms]) -> None:
        super().__init__()
        self.shape, self.constant = constant.shape, Numbers(constant.ravel())
        self.terms = nn.ModuleList(terms)

    def forward(self, inputs: Sequence[Tensor], like: Tensor) -> Tensor:
        """Each input is flat, after its batch dimensions."""
        total = self.constant.like(like)
        for terms in self.terms:
            total = terms.added_to(total, inputs)  # type: ignore[operator]
        return total.view(total.shape[:-1] + self.shape)

    def magnitudes(self, inputs: Sequence[Tensor], like: Tensor) -> Tensor:
        """For a vector, the sum of the magnitudes of each entry's terms."""
        total = self.constant.like(like).abs()
        for terms in self.terms:
            total = terms.added_to(total, inputs, absolute=True)  # type: ignore[operator]
        return total


class SparseMap(nn.Module):
    """A sparse matrix of this `shape`, with its `values` at the flat `places`."""

    index: Tensor

    def __init__(self, values: AffineMap, places: np.ndarray, shape: tuple[int, int]) -> None:
        super().__init__()
        self.values, self.shape = values, shape
        index = torch.tensor(np.stack(np.divmod(places, shape[1])), dtype=torch.int64, device="cpu")
        self.register_buffer("index", index, persistent=False)

    def forward(self, inputs: Sequence[Tensor], like: Tensor) -> Sparse:
        """As in `AffineMap`."""
        values = self.values(inputs, like)
        rows, columns = (v.expand_as(values) for v in self.index.to(like.device))
        return Sparse(values, rows, columns, self.shape)


class ConeMap(nn.Module):
    """The constraint that `matrix @ x + offset` is in a `cone`. A power cone's `alpha` is apart."""

    def __init__(self, cone: Cone, alpha: np.ndarray, matrix: nn.Module, offset: AffineMap) -> None:
        super().__init__()
        self.cone, self.alpha, self.matrix, self.offset = cone, Numbers(alpha), matrix, offset

    def forward(self, inputs: Sequence[Tensor], like: Tensor) -> tuple[Cone, Any, Tensor]:
        """As in `AffineMap`."""
        cone = PowerCone(self.alpha.like(like)) if self.cone.parameters else self.cone
        return cone, self.matrix(inputs, like), self.offset(inputs, like)


def places_in(map_: nn.Module) -> list[int]:
    """Those of the inputs on which an `AffineMap` or a `SparseMap` depends."""
    affine: Any = map_.values if isinstance(map_, SparseMap) else map_
    return [terms.place for terms in affine.terms]
