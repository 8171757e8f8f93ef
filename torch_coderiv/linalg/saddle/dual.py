"""The matrix of the dual problem, `B K B'`, where `K` is the inverse of a definite `Q`.

`B x` stands for `(x, C x)`, of which some entries are chosen. Those that are `fixed` are active in
every problem, as equalities are, and their multipliers are eliminated once for all.
"""

import torch
from torch import Tensor

from ...batch import joined
from ...operators import Dense, Diagonal, Hessian, Operator
from ...operators.dense import outer_square
from ...tolerances import precision
from ..blocks import FreeBlock
from ..cholesky import Cholesky
from ..reduced import Reduced
from .condensed import Condensed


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
        index = torch.cat([fixed, rest])
        self.B = Dense(
            torch.cat([columns.expand(len(rows), -1, -1), rows], 1).index_select(1, index)
        )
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


class OnActiveSet:
    """For matrices that the batch shares, and no barrier. One factor of `Q` and the common
    constraints serves all, and each problem factorises the dual's matrix on the rest of its active
    set."""

    def __init__(self, system: Condensed, regularization: float, R: Operator) -> None:
        self.system, n, active = system, system.free.shape[1], self.active(system)
        always, ever = active.all(0), active.any(0)
        fixed, rest = (v.nonzero()[:, 0] for v in (always, ever & ~always))
        self.dual = dual = Dual(system.C, R, fixed, rest, regularization)
        scale = torch.where(dual.diagonal > 0, dual.diagonal, 1)[:, len(fixed) :]
        own, ridge, self.pivot = active[:, rest], scale * (regularization * (rest >= n)), dual.pivot
        self.block = None
        if len(rest):
            order = int(own.sum(1).max())
            self.block = FreeBlock(Hessian(dual.matrix), Reduced(own, ridge, scale), None, order)
            # Elimination may have left only rounding and regularization on the diagonal.
            left = torch.where(own, dual.matrix.diagonal(scale) / scale, 1).amin(1, keepdim=True)
            self.pivot = torch.minimum(
                self.pivot, self.block.pivot * left.clamp_(min=regularization)
            )
        shift = regularization * joined(precision(scale.dtype).eps * system.scale, system.unit)
        added = shift.new_zeros(1, shift.shape[1]).index_copy_(
            1, torch.cat([fixed, rest]), torch.cat([dual.ridge, ridge], 1)
        )
        self.shift = torch.where(active & (added > 0), added, shift)
        self.shift[:, n:].neg_()

    @staticmethod
    def active(system: Condensed) -> Tensor:
        """The entries of `(x, C x)` that cannot move."""
        return torch.cat([system.free == 0, system.S.diagonal > 0], 1)

    def solve(self, rhs: Tensor) -> Tensor:
        (top, bottom), system, dual = self.system.parts(rhs), self.system, self.dual
        wanted = torch.cat([torch.zeros_like(top), bottom], 1)
        image, u, half = dual.image(top, wanted[:, dual.fixed])
        y = image if self.block is None else self.block.solve(image - wanted[:, dual.rest])
        dx, on_fixed = dual.solution(u, half, y)
        multipliers = system.parts(
            wanted.index_copy_(1, dual.rest, y).index_copy_(1, dual.fixed, on_fixed)
        )
        t = torch.where(
            system.S.diagonal > 0, multipliers[1], bottom / (system.parts(self.shift)[1] - system.D)
        )
        return torch.cat([dx.mul_(system.free), t], 1).masked_fill_(self.pivot < 0, torch.nan)


def _identity(n: int, like: Tensor) -> Tensor:
    return torch.eye(n, dtype=like.dtype, device=like.device)
