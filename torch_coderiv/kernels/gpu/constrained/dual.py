"""The dual of `algorithms/dual.py` in few launches, and with no wait for the device.

`B` is the identity above `C`, so each variable and each constraint has a multiplier. With
`Q = L L'` and `V = inverse(L) B'`, the dual's matrix is `M = V' V`. Its first
rows are `inverse(Q) B'`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .... import memory
from ..dense import each_matrix
from ..settings import LARGEST_ORDER, LARGEST_WIDTH


class Dual(NamedTuple):
    """`failed` is not zero for a `Q` that has no Cholesky factor."""

    Q: Tensor
    B: Tensor
    matrix: Tensor
    failed: Tensor

    @staticmethod
    def of(matrices: Any, ridge: Tensor | None, C: Any, count: int) -> "Dual | None":
        """For the forms of `contract.py`, with a symmetric `Q`; `None` if they are too large."""
        (_, m, n), own = C[0].shape, (len(C[0]), len(matrices[0]) if matrices else 1)
        copies = count if max(*own, 1 if ridge is None else len(ridge)) > 1 else 1
        if m > LARGEST_ORDER or m + n > LARGEST_WIDTH:
            return None
        if 4 * copies * (m + n) ** 2 * C[0].itemsize > memory.BUDGET_BYTES:
            return None
        Q, C = matrices and each_matrix(matrices), each_matrix(C)
        if ridge is not None:
            diagonal = torch.diag_embed(ridge.expand(-1, n))
            Q = diagonal if Q is None else Q + diagonal
        L, failed = torch.linalg.cholesky_ex(Q)
        identity = torch.eye(n, dtype=Q.dtype, device=Q.device)
        B = torch.cat([identity.expand(len(C), n, n), C], 1)
        V = torch.linalg.solve_triangular(L, B.mT, upper=False)
        return Dual(Q, B, V.mT @ V, failed[:, None])


def times(v: Tensor, M: Tensor, offset: Tensor | None = None, **factors: Any) -> Tensor:
    """`alpha v M + beta offset` for each problem, in one launch, with the first rows of `M`."""
    M = M[:, : v.shape[1]]
    if len(M) == 1:
        return v @ M[0] if offset is None else torch.addmm(offset, v, M[0], **factors)
    v = v.expand(len(M), -1)[:, None]
    return (v @ M if offset is None else torch.baddbmm(offset[:, None], v, M, **factors))[:, 0]
