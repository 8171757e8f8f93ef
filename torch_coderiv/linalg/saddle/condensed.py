"""The Newton system of a lifted problem, without `z`.

Each row acts as a spring on `C x`. Its compliance `c` is zero if `z` is held, infinite if `z` is
free, and in between under a barrier or on a curved face. So that all three are finite, the row is
multiplied by `S = sqrt(unit / (unit + c))`, which leaves, on the free coordinates of `x`,

    [[Q + diag(extra), (S C)'], [S C, -D]] (dx, t) = rhs,        D = S c S.

`unit` is the compliance that `x` itself would offer the row, and `S t` is the change of `y`.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...batch import Batched
from ...operators import KKT
from ...penalties.jacobian import ProxJacobian, group_sums
from ..reduced import Reduced


class Damped(Protocol):
    """A factor of the condensed matrix plus `diag(shift)`, which is negative on the rows.

    `pivot` is near the damping if the matrix is singular, and zero if that is not known.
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
        scale: The size of the diagonal of `Q + diag(extra)`, never zero.
        slack: 1 where `z` is free.
        give: The compliance that `extra` on `y` adds to each row.
    """

    kkt: KKT
    reduced: Reduced
    free: Tensor
    extra: Tensor
    scale: Tensor
    S: ProxJacobian
    D: Tensor
    unit: Tensor
    slack: Tensor
    give: Tensor

    @staticmethod
    def of(kkt: KKT, reduced: Reduced) -> "Condensed":
        """`reduced.extra` on `y` is taken with a minus sign, as that is what damps it."""
        (m, n), P = kkt.C.shape, reduced.coupling
        free, slack, _ = kkt.split(reduced.free.to(reduced.metric.dtype))
        extra, stiffness, give = kkt.split(reduced.extra.expand(-1, n + 2 * m))
        metric, row_metric, _ = kkt.split(reduced.metric)
        scale = metric + extra
        unit = kkt.squares.mv(free / scale)
        unit = torch.where(unit > 0, unit, row_metric.reciprocal())
        if P is None:
            # The stiffness of `z` is a quotient, whose denominator is zero where it is held.
            above, below = (stiffness * slack).add_(1 - slack), slack
        else:
            assert P.direction is not None and P.along is not None and P.groups is not None
            assert reduced.step is not None
            p, direction, step = (kkt.split(v)[1] for v in (P.diagonal, P.direction, reduced.step))
            groups, ones = kkt.split(P.groups)[1] - n, torch.ones_like(p)
            unit = group_sums(unit, groups) / group_sums(ones, groups)
            above, below = 1 - p + p * step * stiffness, p * step
        below = torch.addcmul(below, give, above)
        share = unit / torch.addcmul(below, unit, above)
        S, D = ProxJacobian((above * share).sqrt_()), below * share
        if P is not None:  # A group's norm has no curvature along the group itself.
            along = (D * stiffness / (1 + give * stiffness)).sqrt_()
            S = ProxJacobian(S.diagonal, direction, along, groups)
        return Condensed(kkt, reduced, free, extra, scale, S, D, unit, slack, give)

    def parts(self, v: Tensor) -> tuple[Tensor, ...]:
        """`dx` and `t`."""
        return v.split_with_sizes(self.kkt.C.shape[::-1], 1)

    def product(self, v: Tensor) -> Tensor:
        """The matrix times `v`, whose `dx` is zero where it is held."""
        (dx, t), kkt = self.parts(v), self.kkt
        top = kkt.Q(dx, kkt.C.rmv(self.S(t))).addcmul_(self.extra, dx).mul_(self.free)
        return torch.cat([top, self.S(kkt.C.mv(dx)).addcmul_(self.D, t, value=-1)], 1)

    def visible_unit(self, diagonal: Tensor) -> Tensor:
        """A `unit` whose damping is not lost in the rounding of this `diagonal`."""
        return torch.maximum(self.unit, 1e-3 * diagonal)

    def shift(self, damping: float, unit: Tensor | None = None) -> Tensor:
        """A damping in proportion to the size of each row of the matrix."""
        unit = self.unit if unit is None else unit
        return torch.cat([self.scale.expand_as(self.free), -unit], 1).mul_(damping)

    def condense(self, rhs: Tensor) -> Tensor:
        """From a right-hand side for `(x, z, y)`. A force on `z` passes through a weak spring to
        `y`, and stretches a stiff one. Taken apart in that way, neither is ever large."""
        for_x, for_z, for_y = self.kkt.split(rhs)
        for_z = self.slack * for_z
        top = (for_x + self.kkt.C.rmv(for_z - self.S(self.S(for_z)))).mul_(self.free)
        return torch.cat([top, self.S(torch.addcmul(for_y, self.D - self.give, for_z))], 1)

    def expand(self, v: Tensor, rhs: Tensor) -> Tensor:
        """The solution for `(x, z, y)`."""
        (dx, t), (_, for_z, for_y) = self.parts(v), self.kkt.split(rhs)
        for_z = self.slack * for_z
        force = self.S(t + self.S(for_z))
        dy = force - for_z
        dz = torch.addcmul(self.kkt.C.mv(dx) - for_y, self.give, dy, value=-1)
        if self.reduced.coupling is None:  # A stiff row's motion would be lost in that difference.
            stiffness = self.kkt.split(self.reduced.extra.expand_as(rhs))[1]
            dz = torch.where(stiffness * self.unit > 1, force / stiffness, dz)
        return torch.cat([dx, dz.mul_(self.slack), dy], 1)
