"""Brings a fit's weights and its quadratic into the design, so that `A'A` is never needed."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import broadcast
from ..operators import Dense, Operator, Sparse
from ..tolerances import indefiniteness, precision


def as_plain_fit(f: Any, dtype: torch.dtype, explicit: bool) -> Any:
    """The same `Loss` without `weights` and `Q`. It is not differentiable.

    One that is not convex gets a negative ridge, which the solver reports. See `Loss.hessian` for
    `explicit`.
    """
    A, b, concave = f.A, f.b, []
    differs = f.weights is not None and f.weights.shape[:-1].numel() > 1
    if isinstance(A, Sparse) and (f.Q is not None or (explicit and (A.batch or differs))):
        A = A.to_dense()
    if f.weights is not None:
        root = f.weights.to(dtype).abs().sqrt_()
        A, b = A.cast(dtype).scale_rows(root), b * root
        concave.append((f.weights < 0).any(-1, keepdim=True))
    if f.Q is not None:
        rows, indefinite = _root(f.Q, dtype, max(f.data_eps, f.autocast_eps))
        batch = broadcast([A.batch, rows.shape[:-2]])
        A = Dense(torch.cat([v.expand(*batch, -1, -1) for v in (A.data.to(dtype), rows)], -2))
        b = pad(b, (0, rows.shape[-2]))
        concave.append(indefinite)
    l2 = f.l2
    for mask in concave:
        if mask.any():
            l2 = torch.where(mask, -1, b.new_zeros(1) if l2 is None else l2)
    return f.replace(A=A, b=b, weights=None, l2=l2, Q=None)


def _root(Q: Operator, dtype: torch.dtype, data_eps: float) -> tuple[Tensor, Tensor]:
    """`R` with `Q = R' R`, and whether `Q` is further from that than its rounding explains."""
    data = (Q.to_dense() if isinstance(Q, Sparse) else Q).leaves[0].to(dtype)
    scale = data.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)[..., None, :]
    unit = data.lerp(data.mT, 0.5) / scale / scale.mT
    values, vectors = torch.linalg.eigh(unit.nan_to_num(0, 0, 0))
    largest = values[..., -1:]
    indefinite = values[..., :1] < -indefiniteness(data_eps) * largest
    # The root of an eigenvalue that is only rounding would be a row that matters.
    values = values * (values > precision(dtype).noise * largest)
    return values.sqrt()[..., None] * vectors.mT * scale + 0 * unit, indefinite
