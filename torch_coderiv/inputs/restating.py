"""The steps that a plan may take to bring a draft to the general form, with at most one term."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import broadcast, padded
from ..operators import Dense, MatrixFree, Operator, Sparse
from ..penalties import (
    L1,
    Ball,
    BoundedGroups,
    Box,
    CappedSimplex,
    Composed,
    Cone,
    Conic,
    GroupL1,
    Penalty,
    Polyhedral,
    SecondOrderCone,
)
from ..penalties.base import parameters_of, with_parameters
from ..penalties.conic import CONES, Layout
from .call import Draft, Term

# The values at which the parameters of `L1` have no effect.
ABSENT = {"mu": 0.0, "lower": -torch.inf, "upper": torch.inf}


def with_whole_cost(n: int, draft: Draft) -> Draft:
    """Without a matrix, `q` must tell that there are `n` variables."""
    q = draft.f.q
    return draft._replace(f=draft.f.replace(q=q.expand(*q.shape[:-1], n)))


def with_conformed_parameters(draft: Draft) -> Draft:
    """Each penalty checks its parameters, and brings them to the form that it works with."""

    def conformed(g: Penalty, size: int) -> Penalty:
        return with_parameters(g, g.conform_parameters(parameters_of(g), size))

    terms = [v._replace(penalty=conformed(v.penalty, v.C.shape[0])) for v in draft.terms]
    return draft._replace(g=conformed(draft.g, draft.f.size), terms=terms)


def with_path_first(draft: Draft) -> Draft:
    """The first dimension of `mu` goes ahead of every batch dimension of the other inputs."""
    f, g = draft.f, draft.g
    mus = g.mu if g.mu.dim() > 1 else g.mu[:, None]
    ranks = [v.dim() for v in (f.b, f.l2, f.weights, draft.x0, g.lower, g.upper) if v is not None]
    missing = max(len(f.A.batch) + 1, *ranks) + 1 - mus.dim()
    mus = mus.reshape(mus.shape[0], *(1,) * missing, *mus.shape[1:])
    return draft._replace(g=g.replace(mu=mus))


def without_dropped_rows(draft: Draft) -> Draft:
    """With zeros for whatever is not finite in a row that has no weight."""
    A, b, weights = draft.f.A, draft.f.b, draft.f.weights
    dropped = (weights == 0).expand(*weights.shape[:-1], A.shape[0])
    b, offset = (
        v if v is None else v.where(v.isfinite() | ~dropped, 0) for v in (b, draft.f.offset)
    )
    if not isinstance(A, MatrixFree):
        # A matrix that the batch shares stays shared, so there the row must be dropped by all.
        kept = (~dropped).expand(*broadcast([dropped.shape[:-1], A.batch]), -1)
        dropped, (values, *indices) = kept.sum_to_size(*A.batch, A.shape[0]) == 0, A.leaves
        rows = indices[0].expand_as(values) if indices else None
        dropped = dropped[..., None] if rows is None else dropped.gather(-1, rows)
        A = A.entrywise(lambda v: v.masked_fill(dropped & ~v.isfinite(), 0))
    return draft._replace(f=draft.f.replace(A=A, b=b, offset=offset))


def with_caps(draft: Draft) -> Draft:
    """On a simplex, an entry of `q` that is `+inf` holds its coordinate at zero."""
    f, g, masked = draft.f, draft.g, draft.f.q.isposinf()
    upper = torch.where(masked, 0, torch.full_like(f.q, torch.inf) if g.upper is None else g.upper)
    capped = CappedSimplex(g.total, upper.expand(*upper.shape[:-1], f.size))
    return draft._replace(f=f.replace(q=f.q.masked_fill(masked, 0)), g=capped)


def with_simplex_as_term(draft: Draft) -> Draft:
    """Its sum becomes a constraint, whose multiplier is not shown."""
    total, upper = draft.g.total, draft.g.upper
    budget = Term(Box(total, total), Dense(total.new_ones(1, draft.f.size)))
    return draft._replace(g=Box(total.new_zeros(1), upper), terms=[*draft.terms, budget])


def with_g_as_term(draft: Draft) -> Draft:
    """Beside terms, a `g` that couples coordinates becomes one, whose multipliers are not shown."""
    every = torch.arange(n := draft.f.size, device=draft.like.device)
    identity = Sparse(draft.like.new_ones(n), every, every, (n, n))
    return draft._replace(g=Box(), terms=[*draft.terms, Term(draft.g, identity)])


def with_intercept(draft: Draft) -> Draft:
    """With a last column of ones. A penalty that cannot leave that alone is wrapped by `Spec`."""
    f, g, n = draft.f, draft.g, draft.f.size
    f = f.replace(A=_with_column(f.A, 1), l2=None if f.l2 is None else padded(f.l2, n, 0))
    if type(g) is GroupL1:
        g = g.replace(mu=padded(g.mu, n, 0), groups=padded(g.groups, n, n))
    elif isinstance(g, Polyhedral | Conic):
        lasts = ABSENT | ({"groups": n, "alpha": 0.5} if isinstance(g, Conic) else {})
        given = [(name, getattr(g, name), last) for name, last in lasts.items()]
        g = g.replace(**{name: padded(v, n, last) for name, v, last in given if v is not None})
    return Draft(f, g, [v._replace(C=_with_column(v.C, 0)) for v in draft.terms], draft.x0)


def _with_column(matrix: Operator, value: float) -> Operator:
    """With a last column that holds `value` throughout."""
    m, n = matrix.shape
    if isinstance(matrix, Dense):
        return Dense(pad(matrix.data, (0, 1), value=value))
    if isinstance(matrix, Sparse):
        (values, rows, columns), k = matrix.leaves, m if value else 0
        every = torch.arange(k, device=rows.device).expand(*rows.shape[:-1], k)
        values, columns = pad(values, (0, k), value=value), pad(columns, (0, k), value=n)
        return Sparse(values, torch.cat([rows, every], -1), columns, (m, n + 1))
    products = matrix.layout

    def matvec(x: Tensor, *params: Tensor) -> Tensor:
        return products.matvec(x[..., :-1].contiguous(), *params) + value * x[..., -1:]

    def rmatvec(y: Tensor, *params: Tensor) -> Tensor:
        image = products.rmatvec(y, *params)
        return torch.cat([image, value * y.sum(-1, True).expand(*image.shape[:-1], 1)], -1)

    wider = dataclasses.replace(products, matvec=matvec, rmatvec=rmatvec, shape=(m, n + 1))
    return MatrixFree(matrix.leaves, wider)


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
