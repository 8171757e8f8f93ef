"""A second attempt for a fit with terms or a cost, where `A'A` has lost too many digits.

The misfit `r` becomes a variable, the fit `|r|^2 / 2`, and `A x - r = b` further constraints.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import joined
from ..linalg.qr import thin_qr
from ..losses import Fit
from ..methods.results import Results
from ..operators import Compressed, Dense, Diagonal, Hessian, Operator
from ..operators.constraints import as_dense, as_sparse
from ..penalties import BoundedGroups, Box, Conic, Penalty
from ..problems import Point, Statement
from ..solution import has_answer
from .rewriting import Rewriting


def with_misfit(given: Statement, failed: Results) -> Rewriting | None:
    """The wider problem starts where the first attempt ended. A restored point has a `misfit`."""
    if given.f.fit is None:
        return None
    f, n, m = given.f, given.f.q.shape[1], given.C.shape[0] if given.C else 0
    fit, in_full = _compressed(f.whole_fit())
    x = torch.where(has_answer(failed.status), failed.best.x, 0).nan_to_num(0, 0, 0)
    zero, k = x.new_zeros(1, n), fit.b.shape[1]
    endless, ridge = x.new_full((1, k), torch.inf), zero if fit.ridge is None else zero + fit.ridge
    cost = torch.zeros_like(x) if f.cost is None else f.cost.expand_as(x)
    Q = Hessian(Diagonal(pad(ridge, (0, k), value=1)))
    problem = given.replace(
        f=f.replace(hessian=Q, q=pad(cost, (0, k)), b_norm=0.0, fit=None, cost=None),
        g=_extended(given.g, n, -endless, endless),
        C=_all_constraints(given.C, fit.design),
        h=_extended(given.h or Box(), m, fit.b, fit.b),
        d=None if given.d is None else pad(given.d, (0, k)),
        x0=joined(x, fit.misfit(x)),
        constraint_eps=0.0,
        side_terms=None,
        by_qr=True,
    )

    def restore(point: Point) -> Point:
        z, y = (v[:, :m] if m else None for v in (point.z, point.y))
        return Point(point.x[:, :n], z, y, in_full(point.x[:, n:]))

    return Rewriting(problem, restore)


def _compressed(fit: Fit) -> tuple[Fit, Callable[[Tensor], Tensor]]:
    """A dense design with no more rows than columns, for the same solutions; and the map from its
    misfit to the original's."""
    if not isinstance(fit.design, Dense):
        return fit, lambda misfit: misfit
    A = fit.design.block(None, None)
    if A.shape[1] <= A.shape[2]:
        return fit.replace(design=Dense(A)), lambda misfit: misfit
    basis, R = map(Dense, thin_qr(A))
    b = basis.rmv(fit.b)
    outside = fit.b - basis.mv(b)
    outside = outside - basis.mv(basis.rmv(outside))  # Once leaves the rounding of all of `b`.
    return Fit(R, b, fit.ridge), lambda misfit: basis.mv(misfit) - outside


def _extended(g: Any, size: int, lower: Tensor, upper: Tensor) -> Penalty:
    """The penalty of `size` coordinates, and of more that have only these bounds."""
    zero, k = lower.new_zeros(1, size), lower.shape[1]
    old_lower, old_upper = g.bounds()
    lower, upper = joined(zero + old_lower, lower), joined(zero + old_upper, upper)
    g = g.replace(mu=None if g.mu is None else pad(zero + g.mu, (0, k)), lower=lower, upper=upper)
    if isinstance(g, BoundedGroups):
        labels = torch.arange(size, size + k, device=zero.device)[None]
        g = g.replace(groups=joined(g.groups, labels))
    if isinstance(g, Conic) and g.alpha is not None:
        g = g.replace(alpha=pad(g.alpha, (0, k), value=0.5))
    return g


def _all_constraints(C: Any, A: Any) -> Operator:
    """`[[C, 0], [A, -I]]`."""
    (k, n), m = A.shape, C.shape[0] if C else 0
    if (C or A).dense or not A.shared:
        blocks = [as_dense(v).block(None, None) for v in (C, A) if v]
        rows = blocks[0].new_zeros(max(map(len, blocks)), m + k, n + k)
        rows[:, :m, :n], rows[:, m:, :n] = blocks[0][:, :m], blocks[-1]
        rows[:, m:, n:].diagonal(dim1=1, dim2=2).fill_(-1)
        return Dense(rows)
    values, i, j = as_sparse(A).entries()  # type: ignore[attr-defined]
    every = torch.arange(k, device=values.device)
    parts = [(values, i + m, j), (-values.new_ones(k), every + m, every + n)]
    values, i, j = (torch.cat(v) for v in zip(*[C.entries()] if C else [], *parts, strict=True))
    return Compressed.from_entries(values, i, j, (m + k, n + k))
