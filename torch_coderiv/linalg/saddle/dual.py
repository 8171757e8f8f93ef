"""The matrix of the dual problem, `B K B'`, where `K` is the inverse of a definite `Q`.

`B x` stands for `(x, C x)`, of which some entries are chosen. Those that are `fixed` are active in
every problem, as equalities are, and their multipliers are eliminated once for all.
"""

import torch
from torch import Tensor

from ...operators import Dense, Diagonal, Hessian, Operator
from ...operators.dense import outer_square
from ...tolerances import precision
from ..cholesky import Cholesky


def inverse_factor(Q: Hessian, like: Tensor) -> tuple[Operator, Tensor]:
    """`R` with `K = R' R`, and where `Q` is safely definite. Elsewhere `R` is the identity."""
    if isinstance(Q.matrix, Diagonal):
        definite = (values := Q.diagonal(like)).amin(1, keepdim=True) > 0
        return Diagonal(torch.where(definite, values, 1).rsqrt_()), definite
    data, identity = Q.block(None, None, like), _identity(like.shape[1], like)
    cholesky = Cholesky(data if Q.ridge is None else data + identity * Q.ridge[:, None])
    definite = cholesky.pivot > precision(like.dtype).half
    factor = torch.where(definite[:, None], cholesky.factor, identity)
    return Dense(torch.linalg.solve_triangular(factor, identity, upper=False)), definite


class Dual:
    """`matrix` is the dual's on the entries `rest`, and `diagonal` that of the whole `B K B'`.

    The fixed constraints may be dependent, so their diagonal is raised by the share
    `regularization`.
    """

    def __init__(
        self, constraints: Operator, R: Operator, fixed: Tensor, rest: Tensor, regularization: float
    ) -> None:
        self.R, self.fixed, self.rest, count = R, fixed, rest, len(fixed)
        C, columns = constraints.block(None, None), R.block(None, None).mT
        rows = C * R.values[:, None] if isinstance(R, Diagonal) else C @ columns
        every = torch.cat([columns.expand(len(rows), -1, -1), rows], 1)
        self.B = Dense(every.index_select(1, torch.cat([fixed, rest])))
        whole = outer_square(self.B.data)
        self.diagonal = whole.diagonal(dim1=1, dim2=2)
        own = self.diagonal[:, :count]
        self.ridge = torch.where(own > 0, own, 1) * (regularization * (fixed >= C.shape[2]))
        block = whole[:, :count, :count] + torch.diag_embed(self.ridge)
        factor, info = torch.linalg.cholesky_ex(block)
        pivots = torch.cat([factor.diagonal(dim1=1, dim2=2).square() / own, info[:, None] == 0], 1)
        self.pivot = pivots.nan_to_num_(0, 0).amin(1, keepdim=True)
        root = torch.linalg.solve_triangular(factor, _identity(count, C), upper=False)
        border = root @ whole[:, :count, count:]
        self.root, self.border = Dense(root), Dense(border)
        self.matrix = Dense(torch.baddbmm(whole[:, count:, count:], border.mT, border, alpha=-1))

    def image(self, rhs: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`B x` on the `rest` for `Q x = rhs`, with `values` on the fixed entries; and what
        `solution` needs."""
        u = self.R.mv(rhs)
        on_fixed, on_rest = self.B.mv(u).tensor_split([len(self.fixed)], 1)
        half = self.root.mv(on_fixed - values)
        return on_rest - self.border.rmv(half), u, half

    def solution(self, u: Tensor, half: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`x` and the multipliers of the fixed entries, given those of the rest."""
        on_fixed = self.root.rmv(half - self.border.mv(y))
        return self.R.rmv(u - self.B.rmv(torch.cat([on_fixed, y], 1))), on_fixed


def _identity(n: int, like: Tensor) -> Tensor:
    return torch.eye(n, dtype=like.dtype, device=like.device)
