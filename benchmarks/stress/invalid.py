"""Problems with no answer, mixed into batches of sound ones that they must not spoil."""

from dataclasses import replace
from math import inf, nan

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, Draw, box_qp, lasso


def _victims(draw: Draw) -> tuple[Tensor, Tensor]:
    """About half of the problems, and a mask of one variable in each of those."""
    invalid = draw.coin(0.5, draw.count)
    chosen = torch.arange(draw.n) == draw.integers(0, draw.n - 1, draw.count, 1)
    return invalid, chosen & invalid[:, None]


def _own_matrices(draw: Draw) -> Tensor:
    return draw.gram(2 * draw.n + 2).expand(draw.count, -1, -1).clone()


def unbounded_axis(draw: Draw) -> Batch:
    """The last variable has a cost, no curvature and no upper bound."""
    invalid, _ = _victims(draw)
    Q, q = draw.gram(2 * draw.n + 2), draw.rows()
    Q[..., -1, :] = Q[..., :, -1] = 0
    q[:, -1] = -0.1 - draw.uniform(draw.count)
    upper = torch.ones_like(q)
    upper[invalid, -1] = inf
    return replace(box_qp(Q, q, -1.0, upper), invalid=invalid, expected=("UNBOUNDED",))


def unbounded_ray(draw: Draw) -> Batch:
    """A graph Laplacian, exact in any dtype, with a cost that falls along its null vector."""
    invalid, _ = _victims(draw)
    edges = draw.integers(0, 2, *draw.lead, draw.n, draw.n).double()
    edges = edges + edges.mT
    Q, q = torch.diag_embed(edges.sum(-1)) - edges, draw.rows()
    q = q - q.mean(-1, keepdim=True) - 0.5
    upper = torch.where(invalid[:, None], inf, 1.0)
    return replace(box_qp(Q, q, 0.0, upper), invalid=invalid, expected=("UNBOUNDED",))


def crossed_bounds(draw: Draw) -> Batch:
    invalid, chosen = _victims(draw)
    lower = torch.where(chosen, 1 + draw.decades(-5, 1, draw.count, 1), -1.0)
    batch = box_qp(draw.gram(2 * draw.n + 2), draw.rows(), lower, 1.0)
    return replace(batch, invalid=invalid, expected=("INFEASIBLE",))


def negative_diagonal(draw: Draw) -> Batch:
    invalid, chosen = _victims(draw)
    Q = _own_matrices(draw)
    Q.diagonal(dim1=-2, dim2=-1)[chosen] *= -1
    return replace(box_qp(Q, draw.rows(), -1.0, 1.0), invalid=invalid, expected=("NOT_CONVEX",))


def saddle(draw: Draw) -> Batch:
    """An indefinite matrix with a positive diagonal and no bounds, so both statuses are true."""
    invalid = _victims(draw)[0] & (draw.n > 1)
    Q = _own_matrices(draw)
    coupling = 2 * (Q[invalid, 0, 0] * Q[invalid, -1, -1]).sqrt()
    Q[invalid, 0, -1] = Q[invalid, -1, 0] = coupling
    batch = box_qp(Q, draw.rows() * draw.coin(0.7, draw.count, 1), -inf, inf)
    return replace(batch, invalid=invalid, expected=("NOT_CONVEX", "UNBOUNDED"))


def negative_weight(draw: Draw) -> Batch:
    invalid, chosen = _victims(draw)
    A, b = draw.design(2 * draw.n), draw.rows(2 * draw.n)
    mu = draw.weight(A, b) * torch.where(chosen, -1, 1)
    return replace(lasso(A, b, mu), invalid=invalid, expected=("NOT_CONVEX",))


def negative_ridge(draw: Draw) -> Batch:
    """The batch shares ``l2``, so none of its problems is sound."""
    m = draw.n // 2 + 1
    A, b = draw.design(m), draw.rows(m)
    batch = replace(lasso(A, b, draw.weight(A, b)), l2=-10 * draw.decades(0, 1))
    invalid = torch.ones(draw.count, dtype=torch.bool)
    return replace(batch, invalid=invalid, expected=("NOT_CONVEX",))


def not_finite(draw: Draw) -> Batch:
    """One NaN or infinity in the data, or one NaN in a weight or a bound."""
    invalid, chosen = _victims(draw)
    Q, q, parameter = draw.gram(2 * draw.n + 2), draw.rows(), draw.uniform(draw.count, draw.n)
    place, value = draw.choice(["matrix", "vector", "parameter"]), draw.choice([nan, inf, -inf])
    if place == "matrix":
        Q = Q.expand(draw.count, -1, -1).clone()
        Q[:, 0][chosen] = value
    elif place == "vector":
        q[chosen] = value
    else:
        parameter[chosen] = nan
    batch = draw.choice([lasso(Q, q, parameter), box_qp(Q, q, -1.0, parameter)])
    return replace(batch, invalid=invalid, expected=("NOT_FINITE",))


KINDS = (
    unbounded_axis,
    unbounded_ray,
    crossed_bounds,
    negative_diagonal,
    saddle,
    negative_weight,
    negative_ridge,
    not_finite,
)
