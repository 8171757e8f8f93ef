"""Restates an intercept as one more variable, and a masked score as a cap of zero."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import padded
from ..losses import Loss
from ..operators import Dense, MatrixFree, Operator, Sparse
from ..penalties import CappedSimplex, GroupL1, Penalty, Polyhedral

# The values at which the parameters of `L1` have no effect.
ABSENT = {"mu": 0.0, "lower": -torch.inf, "upper": torch.inf}


def with_caps(loss: Loss, g: Any) -> tuple[Loss, Penalty]:
    """On a simplex, an entry of `q` that is `+inf` holds its coordinate at zero."""
    q, n = loss.vector, loss.size
    masked = q.isposinf()
    upper = torch.where(masked, 0, torch.full_like(q, torch.inf) if g.upper is None else g.upper)
    capped = CappedSimplex(g.total, upper.expand(*upper.shape[:-1], n))
    return loss.replace(vector=q.masked_fill(masked, 0)), capped


def with_intercept(loss: Loss, g: Penalty) -> tuple[Loss, Penalty]:
    """With a last column of ones. A penalty that cannot leave that alone is wrapped by `Spec`."""
    n = loss.size
    l2 = None if loss.l2 is None else padded(loss.l2, n, 0)
    return loss.replace(matrix=with_column(loss.matrix, 1), l2=l2), free_last(g, n)


def free_last(g: Penalty, n: int) -> Penalty:
    """The penalty on `n` coordinates and one more, if its parameters can leave that alone."""
    if type(g) is GroupL1:
        return g.replace(mu=padded(g.mu, n, 0), groups=padded(g.groups, n, n))
    if not isinstance(g, Polyhedral):
        return g
    given = [(name, getattr(g, name), last) for name, last in ABSENT.items()]
    return g.replace(**{name: padded(v, n, last) for name, v, last in given if v is not None})


def with_column(matrix: Operator, value: float) -> Operator:
    """With a last column that holds `value` throughout."""
    m, n = matrix.shape
    if isinstance(matrix, Dense):
        return Dense([pad(matrix.leaves[0], (0, 1), value=value)])
    if isinstance(matrix, Sparse):
        (values, rows, columns), k = matrix.leaves, m if value else 0
        every = torch.arange(k, device=rows.device).expand(*rows.shape[:-1], k)
        leaves = (
            pad(values, (0, k), value=value),
            torch.cat([rows, every], -1),
            pad(columns, (0, k), value=n),
        )
        return Sparse(leaves, (m, n + 1))
    products = matrix.layout

    def matvec(x: Tensor, *params: Tensor) -> Tensor:
        return products.matvec(x[..., :-1].contiguous(), *params) + value * x[..., -1:]

    def rmatvec(y: Tensor, *params: Tensor) -> Tensor:
        image = products.rmatvec(y, *params)
        return torch.cat([image, value * y.sum(-1, True).expand(*image.shape[:-1], 1)], -1)

    wider = dataclasses.replace(products, matvec=matvec, rmatvec=rmatvec, shape=(m, n + 1))
    return MatrixFree(matrix.leaves, wider)
