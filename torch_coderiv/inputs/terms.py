"""Reads the terms `penalty(C x + offset)`, and joins them into one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import broadcast
from ..operators import Dense, Operator, Sparse
from ..penalties import L1, BoundedGroups, Box, Composed, GroupL1, Penalty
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
        if type(term.penalty) not in (Box, L1, GroupL1):
            raise TypeError(
                f"Composed takes a Box, an L1 or a GroupL1, and then the matrix, got "
                f"{type(term.penalty).__name__}"
            )
        suffix = f" of term {place}" if len(terms) > 1 else ""
        names = tuple([name + suffix for name in ("C", "offset", *term.penalty.parameters)])
        found.append(Term(term.penalty, term.C, term.offset, names))
    return found


def joined_terms(draft: Draft) -> Draft:
    """One term with the rows of all. The solver needs a row, so if there is none it gets one."""
    terms, like = draft.terms, draft.f.q if draft.f.b is None else draft.f.b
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
    if not any(isinstance(g, GroupL1) for g in penalties):
        return Box(joined["lower"], joined["upper"]) if joined["mu"] is None else L1(**joined)
    labels, first = [], 0
    for g, size in zip(penalties, sizes, strict=True):
        own = g.groups if isinstance(g, GroupL1) else torch.arange(size, device=like.device)
        labels.append(own + first)
        first += size
    joined = {k: like.new_full((first,), ABSENT[k]) if v is None else v for k, v in joined.items()}
    return BoundedGroups(groups=torch.cat(labels), **joined)


def _side_by_side(
    vectors: list[Tensor | None], sizes: list[int], like: Tensor, absent: float
) -> Tensor | None:
    """With the value `absent` in place of a vector that is `None`, unless all are."""
    if all(v is None for v in vectors):
        return None
    parts = [like.new_full((1,), absent) if v is None else v for v in vectors]
    batch = broadcast([v.shape[:-1] for v in parts])
    return torch.cat([v.expand(*batch, k) for v, k in zip(parts, sizes, strict=True)], -1)
