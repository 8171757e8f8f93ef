"""Three Cholesky factorisations of the condensed matrix for dense data."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import Batched
from ...operators import KKT, DenseStack, Diagonal, Hessian
from ...operators.stack import outer_square
from ...tolerances import precision
from ..blocks import Packing
from ..cholesky import Cholesky, factorise
from ..compiled import CompiledFactor
from ..direct import Direct
from ..reduced import Reduced, by_rows
from .condensed import Condensed

# A row up to this many times stiffer than `x` is simply added to `Q`, at the cost of those digits.
_WEAK = 100.0
# Stiff rows beyond this many for each variable are mostly dependent, and are all added to `Q`.
_MOST_STIFF = 3
# Damping is relative to this share of a Schur complement's diagonal at least, or rounding hides it.
_VISIBLE = 1e-3


def _packing(mask: Tensor, like: Tensor, size: int) -> Packing:
    return Packing.of(Reduced(mask, like, like), max(size, 1))


def _rows(system: Condensed) -> Tensor:
    """`S C`, transposed."""
    return by_rows(system.S, system.kkt.C.block(None, None).mT)


def _or_nan(solution: Tensor, *factors: Cholesky) -> Tensor:
    failed = ~(torch.cat([factor.pivot for factor in factors], 1).amin(1, keepdim=True) > 0)
    return solution.masked_fill_(failed, torch.nan)


class TwoBlocks:
    """For any `Q`. Each stiff row is split into two springs side by side. The weaker goes into
    `Q`, which that makes definite, and the other into a Schur complement."""

    def __init__(self, system: Condensed, damping: float) -> None:
        self.system, self.shift, Q = system, system.shift(damping), system.kkt.Q
        free, stiffness = system.free.bool(), (system.D + damping * system.unit).reciprocal_()
        stiff = stiffness * system.unit > _WEAK
        sizes = torch.stack([free.sum(1), stiff.sum(1)]).amax(1).tolist()
        if sizes[1] > _MOST_STIFF * max(sizes[0], 32):
            stiff, sizes[1] = torch.zeros_like(stiff), 0
        self.columns, self.stiff = (_packing(v, system.D, k) for v, k in zip((free, stiff), sizes))
        self.weak = torch.where(stiff, system.unit.reciprocal(), stiffness)
        index, valid = self.columns.index, self.columns.valid
        rows = by_rows(system.S, system.kkt.C.columns(index, None)) * valid[:, :, None]
        block = Q.block(index, None, valid) * valid[:, None] * valid[:, :, None]
        block.baddbmm_(rows * self.weak[:, None], rows.mT)
        added = system.extra + damping * system.scale + (0 if Q.ridge is None else Q.ridge)
        block.diagonal(dim1=1, dim2=2).add_(self.columns.pack(added.expand_as(free)) + (1 - valid))
        self.first, self.rows = Cholesky(block), rows
        index, valid = self.stiff.index, self.stiff.valid
        border = (
            rows if index is None else rows.gather(2, index[:, None].expand(-1, rows.shape[1], -1))
        )
        self.border = torch.linalg.solve_triangular(
            self.first.factor, border * valid[:, None], upper=False
        )
        schur = outer_square(self.border.mT)
        rest = self.stiff.pack(torch.where(stiff, stiffness - self.weak, 1).reciprocal_())
        schur.diagonal(dim1=1, dim2=2).add_(rest + (1 - valid))
        self.second = factorise(schur)

    def solve(self, rhs: Tensor) -> Tensor:
        (top, bottom), L = self.system.parts(rhs), self.first.factor
        pushed = self.columns.pack(top)[:, :, None].baddbmm(
            self.rows, (self.weak * bottom)[..., None]
        )
        half = torch.linalg.solve_triangular(L, pushed, upper=False)
        force = self.second.solve((half.mT @ self.border)[:, 0] - self.stiff.pack(bottom))
        half.baddbmm_(self.border, force[:, :, None], alpha=-1)
        dx = torch.linalg.solve_triangular(L.mT, half, upper=True).mT
        t = self.stiff.unpack(force).addcmul_(self.weak, (dx @ self.rows)[:, 0] - bottom)
        return _or_nan(torch.cat([self.columns.unpack(dx[:, 0]), t], 1), self.first, self.second)


class OnRows:
    """For a diagonal `Q`, or one whose design has few rows, which then count among the others.
    Eliminating `x` leaves a system of the order of the rows."""

    def __init__(self, system: Condensed, damping: float) -> None:
        self.system, Q = system, system.kkt.Q
        diagonal = system.extra + damping * system.scale + (0 if Q.ridge is None else Q.ridge)
        rows, compliance = _rows(system).mT, system.D
        if isinstance(Q.matrix, Diagonal):
            diagonal = diagonal + Q.matrix.values
        else:
            assert Q.design is not None
            rows = torch.cat([rows, Q.design.block(None, None).expand(len(rows), -1, -1)], 1)
        self.inverse, self.rows, m = system.free / diagonal, rows, compliance.shape[1]
        schur = (rows * self.inverse[:, None]) @ rows.mT
        pivots = schur.diagonal(dim1=1, dim2=2)
        unit = torch.maximum(system.unit, _VISIBLE * pivots[:, :m])
        pivots += pad(compliance + damping * unit, (0, rows.shape[1] - m), value=1)
        self.factor, self.shift = factorise(schur), system.shift(damping, unit)

    @staticmethod
    def order(kkt: KKT) -> int | None:
        """That of the factor, if this form applies."""
        if isinstance(kkt.Q.matrix, Diagonal):
            return kkt.C.shape[0]
        return None if kkt.Q.design is None else kkt.C.shape[0] + kkt.Q.design.shape[0]

    def solve(self, rhs: Tensor) -> Tensor:
        top, bottom = self.system.parts(rhs)
        image = ((top * self.inverse)[:, None] @ self.rows.mT)[:, 0]
        image[:, : bottom.shape[1]] -= bottom
        t = self.factor.solve(image)
        dx = (top - (t[:, None] @ self.rows)[:, 0]).mul_(self.inverse)
        return _or_nan(torch.cat([dx, t[:, : bottom.shape[1]]], 1), self.factor)


@dataclass(frozen=True, eq=False)
class DualMatrix(Batched):
    """With `K` the inverse of `Q`, and `B` the rows `C` above some `columns` of the identity:
    `K`, `B K` and `B K B'`. Where `Q` is not safely `definite`, the identity stands in for it."""

    inverse: Hessian
    rows: DenseStack
    matrix: DenseStack
    definite: Tensor


def dual_matrix(kkt: KKT, columns: Tensor, like: Tensor) -> DualMatrix:
    """One factorisation for each `Q`. `like` is `(problems, n)`."""
    Q, n = kkt.Q, like.shape[1]
    if isinstance(Q.matrix, Diagonal):
        definite = (values := Q.diagonal(like)).amin(1, keepdim=True) > 0
        inverse: Diagonal | DenseStack = Diagonal(torch.where(definite, values, 1).reciprocal_())
    else:
        data = Q.block(None, None, like)
        cholesky = Cholesky(
            data if Q.ridge is None else data + torch.diag_embed(Q.ridge.expand(-1, n))
        )
        definite = cholesky.pivot > precision(like.dtype).half
        identity = torch.eye(n, dtype=like.dtype, device=like.device)
        factor = torch.where(definite[:, None], cholesky.factor, identity)
        inverse = DenseStack(
            outer_square(torch.linalg.solve_triangular(factor, identity, upper=False).mT)
        )
    C, K = kkt.C.block(None, None), inverse.block(None, None)
    image = C * inverse.values[:, None] if isinstance(inverse, Diagonal) else C @ K
    rows = torch.cat([image, K[:, columns].expand(len(image), -1, -1)], 1)
    matrix = torch.cat([rows @ C.mT, rows[:, :, columns]], 2)
    return DualMatrix(Hessian(inverse), DenseStack(rows), DenseStack(matrix), definite)


class OnActiveSet:
    """For a definite `Q` and rows that the batch shares, and no barrier. One inverse serves all,
    and each problem factorises the dual's matrix on its active rows and held coordinates."""

    def __init__(self, system: Condensed, damping: float, dual: DualMatrix) -> None:
        self.system, self.dual, m = system, dual, system.D.shape[1]
        self.active = torch.cat([system.S.diagonal > 0, system.free == 0], 1)
        diagonal = dual.matrix.diagonal(system.D)
        unit = torch.maximum(system.unit, _VISIBLE * diagonal[:, :m])
        extra, self.shift = (
            pad(damping * unit, (0, system.free.shape[1])),
            system.shift(damping, unit),
        )
        self.shift[:, :-m] *= precision(unit.dtype).eps  # `x` needs no damping.
        metric = torch.where(diagonal > 0, diagonal, 1)
        small = self.active.is_cpu and CompiledFactor.of(
            dual.matrix, self.active, extra, metric.reciprocal(), len(extra), reuse=True
        )
        self.factor = small or Direct(
            Hessian(dual.matrix), Reduced(self.active, extra, metric), True, None
        )

    def solve(self, rhs: Tensor) -> Tensor:
        (top, bottom), system, dual = self.system.parts(rhs), self.system, self.dual
        y, pivot = self.factor.solve(dual.rows.mv(top) - pad(bottom, (0, top.shape[1])))
        dx = (dual.inverse(top) - dual.rows.rmv(y)).mul_(system.free)
        rest = -bottom / (system.D - system.parts(self.shift)[1])
        t = torch.where(system.S.diagonal > 0, y[:, : bottom.shape[1]], rest)
        return torch.cat([dx, t], 1).masked_fill_(~(pivot > 0), torch.nan)
