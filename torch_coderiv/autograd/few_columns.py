"""A start for a sparse fit of a generalized linear model, from fits on a few of its columns.

Each of those is cheap, and the whole problem then needs little more than its certificate.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..losses import GeneralizedLinearLoss, Loss
from ..operators import Dense, Operator, Sparse
from ..penalties import L1
from ..penalties.base import map_parameters

# A round takes in at most this many columns, or as many as the support has.
_ADDED, _MOST_ROUNDS = 32, 12
# A set with over this share of the columns saves too little.
_WORTH = 0.7
# Sparse columns are made dense up to this many entries, where their products then cost less.
_DENSE_ENTRIES = 2**21


def start_from_few_columns(
    f: Loss, g: Any, x: Tensor, solve: Callable[[Loss, Any, Tensor], Tensor]
) -> Tensor | None:
    """From `x`, which has the whole batch's shape. All its problems share each set of columns."""
    if not (isinstance(f, GeneralizedLinearLoss) and type(g) is L1 and f.size > 4 * _ADDED):
        return None
    if not (isinstance(f.matrix, Dense) or (isinstance(f.matrix, Sparse) and not f.matrix.batch)):
        return None
    found, x, members = None, g.project(x), torch.zeros(f.size, dtype=torch.bool, device=x.device)
    for _ in range(_MOST_ROUNDS):
        gain = g.entry_gain(x, f.gradient(x))[0].nan_to_num(0).reshape(-1, f.size).amax(0)
        support = x.reshape(-1, f.size).any(0)
        kept, violators = torch.stack([support, (gain > 0) & ~members]).sum(1).tolist()
        size = kept + min(max(_ADDED, kept), 2 * violators)
        if not violators or size > _WORTH * f.size:
            break
        index = gain.masked_fill(support, torch.inf).topk(size).indices.sort().values

        def restricted(v: Tensor, index: Tensor = index) -> Tensor:
            return v if v.shape[-1] == 1 else v[..., index]

        part = f.replace(
            matrix=_columns(f.matrix, index), l2=f.l2 if f.l2 is None else restricted(f.l2)
        )
        values = solve(part, map_parameters(g, restricted), x[..., index])
        found = x = torch.zeros_like(x).index_copy(-1, index, values)
        members = torch.zeros_like(members).index_fill(0, index, True)
    return found


def _columns(A: Operator, index: Tensor) -> Operator:
    if isinstance(A, Dense):
        return Dense([A.leaves[0].index_select(-1, index)])
    (values, rows, columns), (m, n) = A.leaves, A.shape
    places = columns.new_full((n,), -1).index_copy(
        0, index, torch.arange(len(index), device=index.device)
    )[columns]
    (kept,) = (places >= 0).nonzero(as_tuple=True)
    part = Sparse([values[kept], rows[kept], places[kept]], (m, len(index)))
    return Dense([part.to_dense()]) if m * len(index) <= _DENSE_ENTRIES else part
