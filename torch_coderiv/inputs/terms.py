"""Reads the terms `penalty(C x + offset)`, and joins them into one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import broadcast
from ..operators import Dense, Operator, Sparse
from ..penalties import (
    L1,
    Ball,
    BoundedGroups,
    Box,
    Composed,
    Cone,
    Conic,
    GroupL1,
    Penalty,
    SecondOrderCone,
)
from ..penalties.conic import CONES, Layout
from .call import Draft, Term
from .restating import ABSENT


def read_terms(terms: Sequence[Any]) -> list[Term]:
    """The terms of `solve`."""
    found = []
    for place, term in enumerate(terms):
        if not isinstance(term, Composed):
            raise TypeError(
                f"Each term after g must be a Composed(penalty, C), got {type(term).__name__}. "
                "Options are given by keyword."
            )
        if type(term.penalty) not in (Box, L1, GroupL1, Ball, *CONES.values()):
            raise TypeError(
                "Composed takes a Box, an L1, a GroupL1, a Ball or a cone, and then the matrix, "
                f"got {type(term.penalty).__name__}"
            )
        suffix = f" of term {place}" if len(terms) > 1 else ""
        penalty = unless_endless(term.penalty)
        names = tuple([name + suffix for name in ("C", "offset", *penalty.parameters)])
        found.append(Term(penalty, term.C, term.offset, names))
    return found


def unless_endless(g: Any) -> Any:
    """A `Ball` whose radius is the number infinity is no constraint, and cannot be a cone."""
    endless = isinstance(g, Ball) and isinstance(g.radius, float) and g.radius == torch.inf
    return Box() if endless else g


def joined_terms(draft: Draft) -> Draft:
    """One term with the rows of all. The solver needs a row, so if there is none it gets one."""
    terms, like = with_radii(draft.terms, draft.f.size), draft.like
    if not sum([term.C.shape[0] for term in terms]):
        terms = [*terms, Term(Box(), Dense(like.new_zeros(1, draft.f.size)))]
    sizes = [term.C.shape[0] for term in terms]
    joined = Term(
        _sum_of([term.penalty for term in terms], sizes, like),
        _one_above_another([term.C for term in terms]),
        _side_by_side([term.d for term in terms], sizes, like, 0.0),
        side_terms=_side_by_side([term.side_terms for term in terms], sizes, like, 0.0),
    )
    return draft._replace(terms=[joined])


def cone_alone(draft: Draft) -> Draft:
    """With a cone as `g` in the one form that the solver knows."""
    return draft._replace(g=_sum_of([draft.g], [draft.f.size], draft.like))


def with_radii(terms: Sequence[Term], n: int) -> list[Term]:
    """With a row before each `Ball` that holds its radius, which makes it a second-order cone."""
    found = []
    for term in terms:
        if isinstance(term.penalty, Ball):
            radius, none = term.penalty.radius, term.C.leaves[0].new_zeros(0)
            row = Sparse(none, none.long(), none.long(), (1, n))
            found.append(Term(None, row.to_dense() if isinstance(term.C, Dense) else row, radius))
        found.append(term)
    return found


def _one_above_another(blocks: list[Any]) -> Operator:
    """One matrix of all the rows. It is sparse if a block is, and none has batch dimensions."""
    if len(blocks) == 1:
        return blocks[0]
    batch = broadcast([C.batch for C in blocks])
    if batch or all(isinstance(C, Dense) for C in blocks):
        dense = [(C.to_dense() if isinstance(C, Sparse) else C).data for C in blocks]
        return Dense(torch.cat([v.expand(*batch, -1, -1) for v in dense] if batch else dense, -2))
    parts, first = [], 0
    for C in blocks:
        (m, n), (values, *indices) = C.shape, C.leaves
        if not indices:
            places = torch.arange(m * n, device=values.device)
            values, indices = values.flatten(), [places // n, places % n]
        parts.append((values, indices[0] + first, indices[1]))
        first += m
    values, rows, columns = (torch.cat(v) for v in zip(*parts, strict=True))
    return Sparse(values, rows, columns, (first, n))


def _sum_of(penalties: list[Penalty], sizes: list[int], like: Tensor) -> Penalty:
    """That of penalties on consecutive coordinates."""
    joined: dict[str, Any] = {
        name: _side_by_side([getattr(g, name, None) for g in penalties], sizes, like, absent)
        for name, absent in ABSENT.items()
    }
    if not any(isinstance(g, GroupL1 | Ball | Cone) for g in penalties):
        return Box(joined["lower"], joined["upper"]) if joined["mu"] is None else L1(**joined)
    labels, first = [], 0
    for g, size in zip(penalties, sizes, strict=True):
        own = g.groups if isinstance(g, GroupL1) else torch.arange(size, device=like.device)
        labels.append(own + first)
        first += size
    joined = {k: like.new_full((first,), ABSENT[k]) if v is None else v for k, v in joined.items()}
    others = BoundedGroups(groups=torch.cat(labels), **joined)
    alpha = _side_by_side([getattr(g, "alpha", None) for g in penalties], sizes, like, 0.5)
    return Conic(others, alpha, layout) if (layout := _layout(penalties, sizes)) else others


def _layout(penalties: list[Penalty], sizes: list[int]) -> Layout:
    """That of the cones. Neighbours of one kind and size make one run."""
    runs: list[tuple[str, int, int, int]] = []
    stop = 0
    for g, rows in zip(penalties, sizes, strict=True):
        first, stop = stop, stop + rows
        if isinstance(g, Ball):
            name, first, size = SecondOrderCone.__name__, first - 1, rows + 1
        elif isinstance(g, Cone) and rows:
            name, size = type(g).__name__, g.size or rows
        else:
            continue
        if runs and runs[-1][0] == name and runs[-1][2:] == (first, size):
            first = runs.pop()[1]
        runs.append((name, first, stop, size))
    return tuple(runs)


def _side_by_side(
    vectors: list[Tensor | None], sizes: list[int], like: Tensor, absent: float
) -> Tensor | None:
    """With the value `absent` in place of a vector that is `None`, unless all are."""
    if all(v is None for v in vectors):
        return None
    parts = [like.new_full((1,), absent) if v is None else v for v in vectors]
    batch = broadcast([v.shape[:-1] for v in parts])
    return torch.cat([v.expand(*batch, k) for v, k in zip(parts, sizes, strict=True)], -1)
