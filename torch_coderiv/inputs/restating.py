"""The steps that a plan may take to bring a draft to the general form."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import broadcast, padded
from ..operators import Dense, MatrixFree, Operator, Sparse
from ..penalties import Box, CappedSimplex, Conic, GroupL1, Penalty, Polyhedral
from ..penalties.base import parameters_of, with_parameters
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
    return draft._replace(
        g=g.replace(mu=mus.reshape(mus.shape[0], *(1,) * missing, *mus.shape[1:]))
    )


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
