"""The barriers whose inequalities are curved: one for each part of blocks of one size."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import dot, two_norm
from ..penalties import Cone, Conic, SecondOrderCone
from ..penalties.cones.second_order import scaling_point, split
from ..penalties.conic import blocks_of
from ..penalties.jacobian import Basis, Reflections, Spectral, groups_by_size, overlaid
from ..problems import Point
from .barriers import Barrier, Motion, total

# A step that ends nearer to a curved boundary leaves the next ones short.
_CAUTION = 0.97


@dataclass(frozen=True, eq=False)
class Curved(Barrier):
    """The tensors are `(problems, blocks, entries)`.

    Attributes:
        place: The rows of `z` that the blocks are; and the numbers of entries in `x` and in `z`.
        basis: That in which the curvature has these `eigenvalues`.
    """

    cone: Cone
    place: tuple[Tensor, int, int]
    basis: Basis
    eigenvalues: Tensor

    def curved(self, curvature: Spectral) -> Spectral:
        """The `curvature` in `z`, with that of these blocks."""
        return curvature.with_part(self.place[0], self.basis, self.eigenvalues)

    def curvature(self) -> Tensor:
        """It has no part that is diagonal."""
        return self._spread(torch.zeros_like(self.eigenvalues))

    def centre(self) -> Tensor:
        return self.share * self.cone.centre(self.slack)

    def correction(self, affine: Motion) -> Tensor:
        return self.cone.correction(self.slack, self.multiplier, *affine).nan_to_num(0, 0, 0)

    def approach(self, motion: Motion) -> Tensor:
        return self.cone.approach(self.slack, self.multiplier, *motion) / _CAUTION

    def rounded(self, values: Tensor, affine: Motion) -> Tensor:
        """They stay inside: the certificate counts their gap."""
        return values

    def _own(self, values: Tensor) -> Tensor:
        return values[:, self.place[0] + self.place[1]]

    def _spread(self, own: Tensor, values: Tensor | None = None) -> Tensor:
        rows, n, m = self.place
        return overlaid(own.new_zeros(1, n + m) if values is None else values, [rows + n], [own])


class Cones(Curved):
    """The slack is `z` itself, and the multiplier is minus the subgradient."""

    @staticmethod
    def centred(place: tuple[Tensor, int, int], cone: Cone, z: Tensor, level: Tensor) -> "Cones":
        """For the weight `level`, at a `z` inside the cone."""
        centre = cone.centre(z)
        pairs = z, level[:, None] * centre, torch.ones_like(z[..., :1]), total(z * centre)
        return Cones(*pairs, cone, place, *cone.scaling(*pairs[:2]))

    def moved(self, t: Tensor, motion: Motion) -> "Cones":
        moved = super().moved(t, motion)
        multiplier = self.cone.cleared(moved.slack, moved.multiplier, t[:, None])
        basis, eigenvalues = self.cone.scaling(moved.slack, multiplier)
        return moved.replace(multiplier=multiplier, basis=basis, eigenvalues=eigenvalues)

    def subgradient(self) -> Tensor:
        return self._spread(-self.multiplier)

    def offset(self, aim: Tensor) -> Tensor:
        return self._spread(-aim)

    def motion(self, d: Tensor, aim: Tensor, d_subgradient: Any) -> Motion:
        return Motion(self._own(d), -d_subgradient[:, self.place[0]])

    def anchored(self, values: Tensor) -> Tensor:
        return self._spread(self.slack, values)


@dataclass(frozen=True, eq=False)
class Norms(Curved):
    """`mu |v|` is the least `mu t` with the slack `(t, v)` in a second-order cone. The multiplier
    is `mu` and minus the subgradient. The scaling's first column, `border`, eliminates `t`."""

    border: Tensor

    @staticmethod
    def centred(place: tuple[Tensor, int, int], mu: Tensor, v: Tensor, level: Tensor) -> "Norms":
        """For the weight `level`, at any `v`. A weight `mu` of zero or infinity has no barrier."""
        exists = ((mu > 0) & mu.isfinite()).expand(len(v), -1, 1).to(v.dtype)
        width = level[:, None] / torch.where(exists > 0, mu, 1)
        t = width + torch.hypot(width, two_norm(v))
        multiplier = torch.cat([torch.ones_like(t), -v / t], -1) * torch.where(exists > 0, mu, 0)
        slack = torch.cat([t, v], -1)
        pairs = slack, multiplier, exists, 2 * total(exists)
        return Norms(*pairs, SecondOrderCone(), place, *_scaling(slack, multiplier))

    def moved(self, t: Tensor, motion: Motion) -> "Norms":
        moved = super().moved(t, motion)
        basis, eigenvalues, border = _scaling(moved.slack, moved.multiplier)
        return moved.replace(basis=basis, eigenvalues=eigenvalues, border=border)

    def subgradient(self) -> Tensor:
        return self._spread(-self.multiplier[..., 1:])

    def offset(self, aim: Tensor) -> Tensor:
        return self._spread(self._offset(aim))

    def motion(self, d: Tensor, aim: Tensor, d_subgradient: Any) -> Motion:
        dv, (corner, column) = self._own(d) * self.share, split(self.border)
        dt = (aim[..., :1] - dot(column, dv)) / corner
        d_slope = d_subgradient[:, self.place[0]] * self.share
        return Motion(torch.cat([dt, dv], -1), torch.cat([torch.zeros_like(dt), -d_slope], -1))

    def anchored(self, values: Tensor) -> Tensor:
        own = torch.where(self.share > 0, self.slack[..., 1:], self._own(values))
        return self._spread(own, values)

    def _offset(self, aim: Tensor) -> Tensor:
        corner, column = split(self.border)
        return column * (aim[..., :1] / corner) - aim[..., 1:]


def centred_blocks(h: Any, point: Point, level: Tensor) -> list[Barrier]:
    """The barriers of the groups and the cones of `h`, for the weight `level`."""
    z, sizes = point.z, (point.x.shape[1], point.z.shape[1])
    barriers: list[Barrier] = [
        Norms.centred((rows, *sizes), h.mu[:, rows[:, :1]], z[:, rows], level)
        for rows in groups_by_size(h.groups)
    ]
    for rows, cone in blocks_of(h.layout, h.alpha, z) if isinstance(h, Conic) else ():
        barriers.append(Cones.centred((rows, *sizes), cone, z[:, rows], level))
    return barriers


def _scaling(slack: Tensor, multiplier: Tensor) -> tuple[Basis, Tensor, Tensor]:
    """The fields of `Norms`. Where there is no barrier, there is no curvature."""
    w, rho = (v.nan_to_num(0, 0, 0) for v in scaling_point(slack, multiplier))
    (w0, w1), size = split(w), slack.shape[-1] - 1
    corner = 1 + 2 * dot(w1, w1)
    basis = Reflections.beginning_with((w1 / two_norm(w1)).nan_to_num(0, 0, 0))
    eigenvalues = torch.cat([rho / corner, rho.expand(-1, -1, size - 1)], -1)
    border = torch.cat([corner, 2 * w0 * w1], -1) * torch.where(rho > 0, rho, 1)
    return basis, eigenvalues, border
