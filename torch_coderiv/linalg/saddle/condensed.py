"""The Newton system of a problem with constraints, without `z`.

Eliminating `dz` leaves `C dx - c dy` in each constraint's equation, where `c` is the inverse of the
curvature of `h`: zero if `z` is active, infinite if it is free, and in between under a barrier or
on a curved face. So that all three are finite, the equation is multiplied by
`S = sqrt(unit / (unit + c))`. On the free coordinates of `x` that gives

    [[Q + diag(diagonal_shift), (S C)'], [S C, -D]] (dx, t) = rhs,        D = S c S.

`unit` estimates the diagonal of the Schur complement `C inverse(Q) C'`, and `S t` is `dy`. Where
`h` has cones or groups, `z` and `y` are in the coordinates of a frame that makes `c` diagonal.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...batch import Batched
from ...operators import Dense, Hessian, Operator
from ...operators.constraints import as_dense
from ...penalties import ProxJacobian
from ...penalties.jacobian import Frame, Spectral
from ...tolerances import precision
from ..blocks import Reduced

# A vector in the three parts `x`, `z` and `y`.
Parts = tuple[Tensor, Tensor, Tensor]

# A regularization under this share of a diagonal entry would be lost in that entry's rounding.
_VISIBLE = 1e-3


class RegularizedFactor(Protocol):
    """A factor of the condensed matrix plus `diag(shift)`, which is negative on the constraints.

    `pivot` is near the regularization if the matrix is singular, and zero if that is not known.
    """

    shift: Tensor
    pivot: Tensor

    def solve(self, rhs: Tensor) -> Tensor:
        """From `(problems, n + m)` to the same. It is not finite if the factorisation failed."""


@dataclass(frozen=True, eq=False)
class Condensed(Batched):
    """The matrix above. Vectors hold `dx` and then `t`.

    Attributes:
        free: 1 where `x` is free, and else 0.
        scale: The size of the diagonal of the first block, never zero.
        frame: That into which the rows of `C` are still to be turned.
        on_z: What `h` adds to the whole Newton matrix, in those coordinates.
        dual_regularization: What is added to `c`.
        by_qr: Whether to factorise by QR.
    """

    Q: Hessian
    C: Operator
    free: Tensor
    diagonal_shift: Tensor
    scale: Tensor
    frame: Frame
    S: Tensor
    D: Tensor
    unit: Tensor
    on_z: Reduced
    dual_regularization: Tensor
    by_qr: bool

    @staticmethod
    def of(
        Q: Hessian, C: Operator, on_x: Reduced, on_z: Reduced, regularization: Tensor, by_qr: bool
    ) -> "Condensed":
        """From what `g` and `h` add to the Newton matrix, and the dual regularization."""
        frame = Frame((), [])
        if on_z.coupling is not None:
            P = Spectral.of(on_z.coupling)
            own, frame = Reduced.of(ProxJacobian(P.diagonal), on_z.step, on_z.scale), P.frame
            on_z = own.with_ridge(on_z.diagonal_shift)
        free, z_free = (part.free.to(on_x.scale.dtype) for part in (on_x, on_z))
        scale, shift = on_x.scale + on_x.diagonal_shift, on_x.diagonal_shift
        unit = frame.pooled(C.squares.mv(free / scale))
        unit = torch.where(unit > 0, unit, on_z.scale.reciprocal())
        # The curvature `1 / c` is a quotient, whose denominator is zero where `z` is active.
        numerator = on_z.diagonal_shift * z_free + (1 - z_free)
        denominator = z_free + regularization * numerator
        share = unit / (denominator + unit * numerator)
        S, D = (numerator * share).sqrt(), denominator * share
        return Condensed(Q, C, free, shift, scale, frame, S, D, unit, on_z, regularization, by_qr)

    def densified(self) -> "Condensed":
        """With dense matrices, and the rows of `C` turned."""
        Q, C = Hessian(as_dense(self.Q.matrix), self.Q.ridge), as_dense(self.C)
        C = Dense(self.frame.turned(C.block(None, None))) if self.frame.rows else C
        return self.replace(Q=Q, C=C, frame=Frame((), []))

    def image(self, dx: Tensor) -> Tensor:
        """`C dx`."""
        return self.frame.into(self.C.mv(dx))

    def force(self, dy: Tensor) -> Tensor:
        """`C' dy`."""
        return self.C.rmv(self.frame.out_of(dy))

    def parts(self, v: Tensor) -> tuple[Tensor, ...]:
        """`dx` and `t`."""
        return v.split_with_sizes(self.C.shape[::-1], 1)

    def product(self, v: Tensor) -> Tensor:
        """The matrix times `v`, whose `dx` is zero where it is active."""
        dx, t = self.parts(v)
        top = self.Q(dx, self.force(self.S * t)).addcmul_(self.diagonal_shift, dx).mul_(self.free)
        return torch.cat([top, (self.S * self.image(dx)).addcmul_(self.D, t, value=-1)], 1)

    def visible_unit(self, diagonal: Tensor, regularization: float) -> Tensor:
        """A `unit` whose `regularization` is not lost in the rounding of this `diagonal`."""
        share = max(_VISIBLE, precision(diagonal.dtype).noise / regularization)
        return torch.maximum(self.unit, share * diagonal)

    def shift(self, regularization: float, unit: Tensor | None = None) -> Tensor:
        """A regularization in proportion to the size of each row of the matrix."""
        unit = self.unit if unit is None else unit
        return torch.cat([self.scale.expand_as(self.free), -unit], 1).mul_(regularization)

    def condense(self, rhs: Parts) -> Tensor:
        """The right-hand side without `z`. Where `h` curves little, its part goes to the equation
        of `x`, and otherwise to the constraint's. Shared out in that way, neither is ever large."""
        for_x, for_z, for_y = rhs
        for_z = self.on_z.free * for_z
        top = (for_x + self.force(for_z.addcmul(self.S, self.S * for_z, value=-1))) * self.free
        return torch.cat([top, self.S * for_y.addcmul(self.D - self.dual_regularization, for_z)], 1)

    def expand(self, v: Tensor, rhs: Parts) -> Parts:
        """The solution `dx`, `dz` and `dy`."""
        (dx, t), (_, for_z, for_y) = self.parts(v), rhs
        for_z, curvature = self.on_z.free * for_z, self.on_z.diagonal_shift
        subgradient_change = self.S * t.addcmul(self.S, for_z)
        dy = subgradient_change - for_z
        dz = (self.image(dx) - for_y).addcmul_(self.dual_regularization, dy, value=-1)
        # Near its bound, `z` moves by less than that can resolve.
        dz = torch.where(curvature * self.unit > 1, subgradient_change / curvature, dz)
        return dx, dz * self.on_z.free, dy
