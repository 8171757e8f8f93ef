"""A generalized linear model with many columns, as `solver/working_set.py` takes it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape
from ..losses import GeneralizedLinearLoss, Loss
from ..methods.results import Results
from ..operators import Dense, Operator, Sparse
from ..penalties import L1
from ..penalties.base import map_parameters
from ..problems import Statement
from ..solver.working_set import has_faults

# Sparse columns are made dense up to this many entries, where their products then cost less.
_DENSE_ENTRIES = 2**21


class WideModel:
    """`solve_part(problem, start, rough)` takes one step if `rough`, and else all that it needs."""

    least = 32

    def __init__(self, f: Any, g: L1, batch: Shape, solve_part: Callable[..., Results]) -> None:
        self.f, self.g, self.batch, self.solve_part = f, g, batch, solve_part
        self.scale, self.most, self.predictions = f.b.new_ones(1, f.size), 0.7 * f.size, None

    @staticmethod
    def suits(f: Loss, g: Any, x0: Tensor) -> bool:
        """Whether the loss and the penalty are of the kind."""
        if not (isinstance(f, GeneralizedLinearLoss) and type(g) is L1):
            return False
        explicit = isinstance(f.A, Dense) or (isinstance(f.A, Sparse) and not f.A.batch)
        return explicit and f.size > 4 * WideModel.least and not has_faults(g, f.l2, x0)

    def shares_set(self, support: Tensor) -> bool:
        return True

    def solve(self, index: Tensor, x: Tensor, rough: bool, steps: Tensor) -> Results:
        def entries(v: Tensor) -> Tensor:
            return v if v.shape[-1] == 1 else v[..., index[0]]

        f = self.f.replace(l2=None if self.f.l2 is None else entries(self.f.l2))
        f = f.replace(A=_columns(f.A, index[0])) if index.shape[1] < f.size else f
        found = self.solve_part(Statement(f, map_parameters(self.g, entries)), x, rough)
        self.predictions = f.predictions(found.best.x.view(*self.batch, -1))
        return found

    def gain(self, x: Tensor) -> Tensor:
        shaped = x.view(*self.batch, -1)
        gain = self.g.entry_gain(shaped, self.f.gradient(shaped, self.predictions))[0]
        return gain.reshape(x.shape).masked_fill_(x != 0, torch.inf)


def _columns(A: Operator, index: Tensor) -> Operator:
    if isinstance(A, Dense):
        data = A.data  # For a tall matrix, `index_select` takes up to four times as long.
        return Dense(data.gather(-1, index.expand(*data.shape[:-1], -1)))
    (values, rows, columns), (m, n) = A.leaves, A.shape
    order = torch.arange(len(index), device=index.device)
    places = columns.new_full((n,), -1).index_copy_(0, index, order).index_select(0, columns)
    (kept,) = (places >= 0).nonzero(as_tuple=True)
    part = Sparse(values[kept], rows[kept], places[kept], (m, len(index)))
    return part.to_dense() if m * len(index) <= _DENSE_ENTRIES else part
