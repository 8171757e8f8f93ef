"""A sparse fit of a generalized linear model, by fits on a few of its columns.

If such a fit is certified, and the true gradient leaves every other column at zero, it is the
answer for all of them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..losses import GeneralizedLinearLoss, Loss
from ..methods.results import Results
from ..operators import Dense, Operator, Sparse
from ..penalties import L1
from ..penalties.base import map_parameters
from ..problems import Point
from ..solution import Status, has_answer

# A round takes in at most this many columns, or as many as the support has.
_ADDED, _MOST_ROUNDS = 32, 24
# A set with over this share of the columns saves too little.
_WORTH = 0.7
# Sparse columns are made dense up to this many entries, where their products then cost less.
_DENSE_ENTRIES = 2**21

# `solve(f, g, start, steps)` takes at most so many steps, or with `None` goes on to the answer.
Solve = Callable[[Loss, Any, Tensor, int | None], Results]


def suits_few_columns(f: Loss, g: Any) -> bool:
    """Whether the loss and the penalty are of the kind. A fault is left to the whole problem."""
    if not (isinstance(f, GeneralizedLinearLoss) and type(g) is L1 and f.size > 4 * _ADDED):
        return False
    if not (isinstance(f.A, Dense) or (isinstance(f.A, Sparse) and not f.A.batch)):
        return False
    faults = [*g.faults().values(), *([] if f.l2 is None else [f.l2 < 0])]
    return not any(mask.any() for mask in faults)


def solve_on_few_columns(f: Any, g: L1, x: Tensor, solve: Solve) -> tuple[Tensor, Results | None]:
    """From `x`, which has the whole batch's shape. All its problems share each set of columns.

    Returns the point that was reached, and the results if that is every problem's answer.
    """
    x, members = g.project(x), torch.zeros(f.size, dtype=torch.bool, device=x.device)
    found, index = None, members.nonzero()[:, 0]
    predictions = f.predictions(x) if x.any() else x.new_zeros(*x.shape[:-1], f.A.shape[0])
    gradient, steps = f.gradient(x, predictions), index.new_zeros(1, 1)
    for _ in range(_MOST_ROUNDS):
        gain = g.entry_gain(x, gradient)[0].reshape(-1, f.size).amax(0)
        support = x.reshape(-1, f.size).any(0)
        masks = support, (gain > 0) & ~members, ~gradient.reshape(-1, f.size).isfinite().all(0)
        kept, violators, spoilt = torch.stack(masks).sum(1).tolist()
        size = kept + min(max(_ADDED, kept), 2 * violators)
        if spoilt or size > _WORTH * f.size or not (violators or found):
            break
        if found and not violators and not found.status.any():
            return x, _widened(found, index, x, steps)
        if violators:
            index = gain.masked_fill(support, torch.inf).topk(size).indices.sort().values
            members = torch.zeros_like(members).index_fill(0, index, True)
            part, penalty = _restricted(f, g, index)
        # While columns are still coming in, one Newton step is all that a set is worth.
        found = solve(part, penalty, x[..., index], 1 if violators else None)
        if not (has_answer(found.status) if violators else found.status == Status.CONVERGED).all():
            break
        values, steps = found.best.x.view(*x.shape[:-1], -1), steps + found.iterations
        x = torch.zeros_like(x).index_copy(-1, index, values)
        gradient = f.gradient(x, part.predictions(values))
    return x, None


def _restricted(f: Any, g: L1, index: Tensor) -> tuple[Any, L1]:
    def entries(v: Tensor) -> Tensor:
        return v if v.shape[-1] == 1 else v[..., index]

    part = f.replace(A=_columns(f.A, index), l2=None if f.l2 is None else entries(f.l2))
    return part, map_parameters(g, entries)


def _widened(found: Results, index: Tensor, x: Tensor, steps: Tensor) -> Results:
    """The results on the columns `index`, as those of all. A column at zero may have any step."""
    point, own = Point(x.reshape(-1, x.shape[-1])), found.step.x
    step = own.mean(1, keepdim=True).repeat(1, x.shape[-1]).index_copy_(1, index, own)
    return Results(
        point, found.residual, point, found.residual, steps, found.status, step=Point(step)
    )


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
