"""Two Cholesky factorisations of the condensed matrix for dense data."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...operators import Dense, Diagonal, Hessian, Operator
from ...tolerances import precision
from ..blocks import Cholesky, Packing, Reduced
from ..qr import Triangular
from .condensed import Condensed

# A constraint with up to this many times the curvature of `x` is added to `Q`, at the cost of those
# digits. One with more is stiff.
_WEAK = 100.0
# Stiff constraints beyond this many for each variable are mostly dependent, so all go into `Q`.
_MOST_STIFF = 3


def _packing(mask: Tensor, like: Tensor, size: int) -> Packing:
    return Packing.of(Reduced(mask, like, like), max(size, 1))


def least_pivot(cholesky: Cholesky, scale: Tensor) -> Tensor:
    """Also against `scale`, as a diagonal entry may be nothing but regularization. -1 for a
    failure."""
    pivots = cholesky.factor.diagonal(dim1=1, dim2=2).square() / scale
    return torch.minimum(cholesky.pivot, pivots.amin(1, keepdim=True)).nan_to_num_(-1)


class SchurComplement:
    """For any `Q`. The curvature of each stiff constraint is split in two. A small part goes into
    `Q`, which that makes definite, and the rest into a Schur complement."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        self.system, self.shift = system, system.shift(regularization)
        free = system.free.bool()
        stiffness = (system.D + regularization * system.unit).reciprocal_()
        stiff = stiffness * system.unit > _WEAK
        most_free, most_stiff = torch.stack([free.sum(1), stiff.sum(1)]).amax(1).tolist()
        if most_stiff > _MOST_STIFF * max(most_free, 32):
            stiff, most_stiff = torch.zeros_like(stiff), 0
        self.columns = _packing(free, system.D, most_free)
        self.stiff = _packing(stiff, system.D, most_stiff)
        self.weak = torch.where(stiff, system.unit.reciprocal(), stiffness)

        assert isinstance(system.C, Dense)
        index, valid = self.columns.index, self.columns.valid
        self.rows = system.S[:, None] * system.C.columns(index, None) * valid[:, :, None]
        shift = system.parts(self.shift)[0]
        if system.by_qr:  # It resolves the square of what Cholesky's factor does.
            shift.mul_(precision(shift.dtype).regularization ** 2 / 10 / regularization)
        added = system.diagonal_shift + shift + (0 if system.Q.ridge is None else system.Q.ridge)
        self.first = self._first(self.rows, self.columns.pack(added) + (1 - valid))
        self.border, self.second = self._second(torch.where(stiff, stiffness - self.weak, 1))

        of_first = least_pivot(self.first, self.columns.pack(system.scale.expand_as(free)))
        self.pivot = of_first.minimum(least_pivot(self.second, self.stiff.pack(system.unit)))
        # Without a pivot of its own, a stiff constraint cannot show that it is dependent.
        if not most_stiff:
            self.pivot = self.pivot.minimum((self.weak * system.unit).amax(1, True).reciprocal_())

    def _second(self, rest: Tensor) -> tuple[Tensor, Cholesky]:
        """The stiff constraints in the first factor's units, and the factor of their Schur
        complement, given the `rest` of their curvatures."""
        index, valid, rows = self.stiff.index, self.stiff.valid, self.rows
        if index is not None:
            rows = rows.gather(2, index[:, None].expand(-1, rows.shape[1], -1))
        rows = rows * valid[:, None]
        border = torch.linalg.solve_triangular(self.first.factor, rows, upper=False)
        schur = border.mT @ border
        schur.diagonal(dim1=1, dim2=2).add_(self.stiff.pack(rest.reciprocal()) + (1 - valid))
        return border, Cholesky(schur)

    def _first(self, rows: Tensor, added: Tensor) -> Cholesky:
        """The factor of `Q`, the weak curvatures, and an `added` diagonal."""
        system, index, valid = self.system, self.columns.index, self.columns.valid
        if not system.by_qr:
            block = system.Q.block(index, None, valid) * valid[:, None] * valid[:, :, None]
            block.baddbmm_(rows * self.weak[:, None], rows.mT).diagonal(dim1=1, dim2=2).add_(added)
            return Cholesky(block)
        roots = [rows * self.weak[:, None].sqrt()]
        if isinstance(system.Q.design, Dense):
            roots.append(system.Q.design.columns(index, None) * valid[:, :, None])
        else:
            diagonal = system.Q.matrix.diagonal(added).expand_as(self.system.free)
            added = added + self.columns.pack(diagonal)
        return Triangular(torch.cat([*roots, torch.diag_embed(added.sqrt())], 2).mT)

    def solve(self, rhs: Tensor) -> Tensor:
        (top, bottom), L = self.system.parts(rhs), self.first.factor
        pushed = self.columns.pack(top)[..., None]
        pushed = pushed.baddbmm(self.rows, (self.weak * bottom)[..., None])
        half = torch.linalg.solve_triangular(L, pushed, upper=False)
        stiff_t = self.second.solve((half.mT @ self.border)[:, 0] - self.stiff.pack(bottom))
        half.baddbmm_(self.border, stiff_t[:, :, None], alpha=-1)
        dx = torch.linalg.solve_triangular(L.mT, half, upper=True).mT
        t = self.stiff.unpack(stiff_t).addcmul_(self.weak, (dx @ self.rows)[:, 0] - bottom)
        solution = torch.cat([self.columns.unpack(dx[:, 0]), t], 1)
        return solution.masked_fill_(self.pivot < 0, torch.nan)


class NormalEquations:
    """For a diagonal `Q`, or one whose design has few rows, which then count as constraints.
    Eliminating `x` leaves a system of the order of the constraints."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        self.system, Q, m = system, system.Q, system.D.shape[1]
        diagonal = system.diagonal_shift + regularization * system.scale
        diagonal = diagonal if Q.ridge is None else diagonal + Q.ridge
        rows = system.C.block(None, None)
        if isinstance(Q.matrix, Diagonal):
            diagonal = diagonal + Q.matrix.values
        elif Q.design is not None:
            design = Q.design.block(None, None)
            count = max(len(rows), len(design))
            rows = torch.cat([rows.expand(count, -1, -1), design.expand(count, -1, -1)], 1)
        padding = 0, rows.shape[1] - m
        inverse, self.S = system.free / diagonal, pad(system.S, padding, value=1)
        schur = ((rows * inverse[:, None]) @ rows.mT).mul_(self.S[:, None]).mul_(self.S[..., None])
        pivots = schur.diagonal(dim1=1, dim2=2)
        unit = system.visible_unit(pivots[:, :m], regularization)
        pivots += pad(system.D + regularization * unit, padding, value=1)
        self.factor, self.shift = Cholesky(schur), system.shift(regularization, unit)
        flattest = (diagonal / system.scale + (1 - system.free)).amin(1, keepdim=True)
        self.pivot = least_pivot(self.factor, pad(unit, padding, value=1)).minimum(flattest)
        self.inverse, self.rows = inverse.masked_fill_(self.pivot < 0, torch.nan), Dense(rows)

    @staticmethod
    def order(Q: Hessian, C: Operator) -> int | None:
        """That of the factor, if this form applies."""
        if isinstance(Q.matrix, Diagonal):
            return C.shape[0]
        return None if Q.design is None else C.shape[0] + Q.design.shape[0]

    def solve(self, rhs: Tensor) -> Tensor:
        top, bottom = self.system.parts(rhs)
        image = self.rows.mv(top * self.inverse).mul_(self.S)
        image[:, : bottom.shape[1]].sub_(bottom)
        t = self.factor.solve(image)
        dx = (top - self.rows.rmv(self.S * t)).mul_(self.inverse)
        return torch.cat([dx, t[:, : bottom.shape[1]]], 1)
