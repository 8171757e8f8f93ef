"""The matrix of a loss above that of the terms, as one operator with the leaves of both."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, broadcast
from .base import KINDS, Operator


class Stacked(Operator):
    """`[M; C]`. The layout holds the key and the layout of each; and for each term its number of
    rows, and the names of its matrix and its parameters."""

    key = "stacked"

    def __init__(self, leaves: Sequence[Any], layout: Any) -> None:
        super().__init__(leaves, layout)
        top, top_layout, bottom, bottom_layout, self.sizes, self.names = layout
        count = len(KINDS[top].event_dims_of(top_layout))
        self.M = KINDS[top](leaves[:count], top_layout)
        self.C = KINDS[bottom](leaves[count:], bottom_layout)

    @classmethod
    def event_dims_of(cls, layout: Any) -> tuple[int, ...]:
        top, top_layout, bottom, bottom_layout, *_ = layout
        return KINDS[top].event_dims_of(top_layout) + KINDS[bottom].event_dims_of(bottom_layout)

    @property
    def shape(self) -> tuple[int, int]:
        return self.M.shape[0] + self.C.shape[0], self.M.shape[1]

    @property
    def batch(self) -> Shape:
        return broadcast([self.M.batch, self.C.batch])

    def mv(self, x: Tensor) -> Tensor:
        x = x.expand(*broadcast([x.shape[:-1], self.batch]), -1)
        return torch.cat([self.M.mv(x), self.C.mv(x)], -1)

    def rmv(self, y: Tensor) -> Tensor:
        top, bottom = y.split([self.M.shape[0], self.C.shape[0]], -1)
        return self.M.rmv(top) + self.C.rmv(bottom)
