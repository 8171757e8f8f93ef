"""Joins a checked problem and its terms into one in `(x, z, y)`. See `autograd/lagrangian.py`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..autograd.lagrangian import LAGRANGIANS
from ..batch import broadcast
from ..losses import Loss
from ..methods import Options
from ..operators import Convolution, Dense, MatrixFree, Operator, Sparse, Stacked
from ..penalties import L1, BoundedGroups, Box, CappedSimplex, GroupL1, Penalty, Polyhedral, Simplex
from ..penalties.base import parameters_of
from .extensions import ABSENT, free_last, with_column
from .terms import Term


def check_combination(loss: Loss, g: Penalty, terms: Sequence[Term], options: Options) -> None:
    """Raise for what a problem with terms cannot have."""
    what = "terms" if terms else "smoothing on a Simplex"
    if not (isinstance(g, Polyhedral) or type(g) in (Simplex, CappedSimplex)):
        hint = " Pass it as the term Composed(g, identity)." if isinstance(g, GroupL1) else ""
        raise TypeError(
            f"With terms, g must be None, a Box, an L1 or a Simplex, got {type(g).__name__}.{hint}"
        )
    if isinstance(loss.matrix, MatrixFree | Convolution):
        raise TypeError(
            f"With {what}, the matrix of f must be dense or sparse, not a LinearOperator"
        )
    if options.method is not None:
        raise ValueError(
            f'With {what}, method must be "auto": the paper\'s methods take no constraints'
        )
    if options.smoothing and any(isinstance(term.penalty, GroupL1) for term in terms):
        raise ValueError("smoothing applies to L1, Box and Simplex only, got a term with GroupL1")


def lift(
    loss: Loss, g: Penalty, start: Tensor | None, terms: Sequence[Term], intercept: bool
) -> tuple[Loss, Penalty, Tensor | None]:
    """The Lagrangian, the one penalty of all its variables, and the start."""
    like, M, n = loss.vector, loss.matrix, loss.matrix.shape[1]
    vectors = [like, loss.l2, loss.weights, start, *parameters_of(g)]
    batch = broadcast([M.batch, *[v.shape[:-1] for v in vectors if v is not None]])
    blocks, penalties = [], []
    for term in terms:
        C, penalty, batch = term.checked(n - intercept, batch, like)
        blocks.append(C)
        penalties.append(penalty)
    sizes = tuple([C.shape[0] for C in blocks])
    names = tuple([(term.label, *term.names) for term in terms])
    if isinstance(g, Simplex):  # Its sum is a constraint whose multiplier is not shown.
        blocks.append(Dense([like.new_ones(1, n - intercept)]))
        penalties.append(Box(g.total, g.total))
        g = Box(like.new_zeros(1), g.upper)
        g = free_last(g, n - 1) if intercept else g
    elif not sum(sizes):
        blocks.append(Dense([like.new_zeros(1, n - intercept)]))
        penalties.append(Box())
    C, m = _one_above_another(blocks), sum([C.shape[0] for C in blocks])
    C = with_column(C, 0) if intercept else C
    M = Dense([M.to_dense()]) if isinstance(M, Sparse) and M.batch else M
    matrix = Stacked([*M.leaves, *C.leaves], (M.key, M.layout, C.key, C.layout, sizes, names))
    penalty = _side_by_side([g, *penalties, Box()], [n, *[C.shape[0] for C in blocks], m], like)
    if start is not None:
        start = torch.nn.functional.pad(start.expand(*start.shape[:-1], n), (0, 2 * m))
    return LAGRANGIANS[type(loss)](matrix, like, loss.l2, None, loss.weights), penalty, start


def _one_above_another(blocks: list[Operator]) -> Operator:
    """One matrix of all the rows. It is sparse if a block is, and none has batch dimensions."""
    batch = broadcast([C.batch for C in blocks])
    if batch or all(isinstance(C, Dense) for C in blocks):
        dense = [C.to_dense() if isinstance(C, Sparse) else C.leaves[0] for C in blocks]
        if len(dense) == 1:
            return Dense(dense)
        return Dense([torch.cat([v.expand(*batch, -1, -1) for v in dense], -2)])
    parts, first = [], 0
    for C in blocks:
        (m, n), (values, *indices) = C.shape, C.leaves
        if not indices:
            places = torch.arange(m * n, device=values.device)
            values, indices = values.flatten(), [places // n, places % n]
        parts.append((values, indices[0] + first, indices[1]))
        first += m
    return Sparse([torch.cat(v) for v in zip(*parts, strict=True)], (first, n))


def _side_by_side(penalties: list[Penalty], sizes: list[int], like: Tensor) -> Penalty:
    """The sum of penalties on consecutive coordinates."""
    grouped = any(isinstance(g, GroupL1) for g in penalties)
    joined: dict[str, Any] = {}
    for name, absent in ABSENT.items():
        given = [getattr(g, name, None) for g in penalties]
        if not grouped and all(v is None for v in given):
            joined[name] = None
            continue
        parts = [like.new_full((1,), absent) if v is None else v for v in given]
        batch = broadcast([v.shape[:-1] for v in parts])
        joined[name] = torch.cat(
            [v.expand(*batch, k) for v, k in zip(parts, sizes, strict=True)], -1
        )
    if not grouped:
        return Box(joined["lower"], joined["upper"]) if joined["mu"] is None else L1(**joined)
    labels, first = [], 0
    for g, size in zip(penalties, sizes, strict=True):
        own = g.groups if isinstance(g, GroupL1) else torch.arange(size, device=like.device)
        labels.append(own + first)
        first += size
    return BoundedGroups(groups=torch.cat(labels), **joined)
