"""What the cones of three entries share. They are not their own duals, and have no closed forms.

Their boundary is a family of rays `p(rho)`, with the outward normals `n(rho)`. The projection of a
point `u = a p + b n` with positive `a` and `b` is `a p`. So `rho` is a root of `u . w`, where
`w = p x n`.

Their barrier is `-sum(log(psi)) - sum(c log(s))`, where each `psi` is concave and has the one
Hessian `-bend bend'`.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot, inf_norm, two_norm
from ...tolerances import precision
from ..jacobian import Reflections
from .base import Cone, Spectrum, singular_vectors

# Halvings of the bracket of a root, Newton's steps after those, and halvings for a step's length.
_BISECTIONS, _NEWTON_STEPS, _STEP_BISECTIONS = 16, 4, 8
# A difference over this share of the way to the boundary stands for a third derivative.
_DIFFERENCE = 1e-3
# A multiplier keeps about this share of the room that it has on the central path. After a short
# step it keeps more, as far as it would after one of the second length.
_CLEARANCE, _SHORT_STEP = 0.02, 0.06


class Ruling(NamedTuple):
    """The unit vectors at some `rho`, and how fast `p` and `n` turn towards `w`."""

    p: Tensor
    n: Tensor
    w: Tensor
    p_turn: Tensor
    n_turn: Tensor

    @staticmethod
    def of(p: Tensor, dp: Tensor, n: Tensor, dn: Tensor) -> "Ruling":
        """From a ray and a normal of any length, and their derivatives."""
        p_norm, n_norm = dot(p, p).sqrt(), dot(n, n).sqrt()
        p, n = p / p_norm, n / n_norm
        w = p.roll(-1, -1) * n.roll(1, -1) - p.roll(1, -1) * n.roll(-1, -1)
        return Ruling(p, n, w, dot(dp, w) / p_norm, dot(dn, w) / n_norm)


class RuledCone(Cone):
    """A cone of three entries."""

    size = 3

    @abstractmethod
    def margins(self, s: Tensor) -> Tensor:
        """The values `psi`, which are all positive inside the cone, and else not."""

    @abstractmethod
    def dual_margin(self, m: Tensor) -> Tensor:
        """A number that is positive inside the dual cone, and else not."""

    @abstractmethod
    def derivatives(self, s: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """The gradient of each `psi`, `bend` and `c`."""

    @abstractmethod
    def ruling(self, rho: Tensor) -> Ruling:
        """That of the boundary."""

    @abstractmethod
    def estimate(self, u: Tensor) -> Tensor:
        """A `rho` from which Newton's method finds the root."""

    def on_axes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Where the projection only scales each entry, and the shares that it keeps."""
        inside = (self.margins(u) > 0).all(-1, keepdim=True)
        return inside | (self.dual_margin(-u) >= 0) | (inf_norm(u) == 0), inside.to(u.dtype)

    def project(self, u: Tensor) -> Tensor:
        plain, kept, point, size, (p, *_) = self._root(u)
        return torch.where(plain, u * kept, size * dot(point, p) * p)

    def spectrum(self, u: Tensor) -> Spectrum:
        plain, kept, point, _, (p, n, _, p_turn, n_turn) = self._root(u)
        of_ray, of_normal = ((dot(point, v) * turn).abs() for v, turn in ((p, p_turn), (n, n_turn)))
        across = (of_ray / (of_ray + of_normal)).nan_to_num(0)
        values = torch.cat([torch.ones_like(across), torch.zeros_like(across), across], -1)
        directions = [v.masked_fill(plain, 0) for v in (p, n)]
        return Reflections.beginning_with(*directions), torch.where(plain, kept, values)

    def centre(self, s: Tensor) -> Tensor:
        root, weights = self._root_of_hessian(s)
        return _transposed_times(root.mT, weights)

    def scaling(self, s: Tensor, m: Tensor) -> Spectrum:
        """The weighted Hessian, with one update that makes it map `s` to `m`. Its eigenvalues can
        span more digits than the arithmetic has, so they come from a root of it."""
        gap, (root, weights) = dot(s, m)[..., None], self._root_of_hessian(s)
        root = root - dot(root, weights[..., None, :]) * weights[..., None, :] / 3
        root = torch.cat([m[..., None] * gap.rsqrt(), (gap / 3).sqrt() * root], -1)
        V, values, _ = singular_vectors(root)
        return Reflections.beginning_with(V[..., 0], V[..., 1]), values.square()

    def cleared(self, s: Tensor, m: Tensor, step: Tensor) -> Tensor:
        """The scaling knows only the barrier of `s`, so steps would jam on the dual's boundary."""
        room = _CLEARANCE / step.clamp(_SHORT_STEP, 1) * dot(s, m) / two_norm(s) * self.axis(s)
        return torch.where(self.dual_margin(m - room) > 0, m, m + room)

    def correction(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        """That of Dahl and Andersen: minus half the barrier's third derivative, along `ds` and
        along the change of `s` that `dm` stands for."""
        R = torch.linalg.qr((root := self._root_of_hessian(s)[0]).mT, mode="r").R
        v = torch.cholesky_solve(dm[..., None], R, upper=True)[..., 0]
        width = _DIFFERENCE / two_norm(_transposed_times(root, ds))
        root = self._root_of_hessian(torch.stack([s - width * ds, s + width * ds]))[0]
        behind, ahead = _transposed_times(root.mT, _transposed_times(root, v))
        return (behind - ahead) / (4 * width)

    def approach(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        def is_beyond(log_rate: Tensor) -> Tensor:
            t = (-log_rate.square()).exp()[:, None]
            margins = torch.cat([self.margins(s + t * ds), self.dual_margin(m + t * dm)], -1)
            return (margins > 0).flatten(1).all(1, keepdim=True)

        zero = s.new_zeros(len(s), 1)
        return bisected(is_beyond, zero, zero + 3, _STEP_BISECTIONS).square().exp()

    def _root_of_hessian(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """`G`, where `G G'` is the barrier's Hessian; and `G's`, which `G` maps to the centre."""
        (gradients, bend, c), psi = self.derivatives(s), self.margins(s)
        own = torch.diag_embed(c.sqrt() / s.masked_fill(c == 0, 1))
        bend = bend * psi.reciprocal().sum(-1, keepdim=True).sqrt()
        root = torch.cat([torch.stack(gradients, -1) / psi[..., None, :], own, bend[..., None]], -1)
        return root, torch.cat([torch.ones_like(psi), c.sqrt(), torch.zeros_like(c[..., :1])], -1)

    def _root(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Ruling]:
        """What `on_axes` gives, `u` at unit size or else a harmless point, that size, and the
        ruling at the root. A projection that is zero but for rounding keeps nothing."""
        plain, kept = self.on_axes(u)
        size = inf_norm(u.detach()).masked_fill(plain, 1)
        point = torch.where(plain, 1 + torch.arange(3, device=u.device) // 2, u / size)
        with torch.no_grad():
            rho = self.estimate(point)
        for step in range(_NEWTON_STEPS):  # Each of the last two doubles the orders that are right.
            rho = self._newton_step(point, rho if step == _NEWTON_STEPS - 1 else rho.detach())
        terms = point * (ruling := self.ruling(rho)).p
        vanishes = terms.sum(-1, keepdim=True) <= precision(u.dtype).noise * inf_norm(terms)
        return plain | vanishes, kept * plain, point, size, ruling

    def _newton_step(self, u: Tensor, rho: Tensor) -> Tensor:
        p, n, w, p_turn, n_turn = self.ruling(rho)
        slope = dot(u, p).abs() * p_turn + dot(u, n).abs() * n_turn
        settled = dot(u, w).abs() >= slope.abs() * (1 + rho.abs())  # Its step would be rounding.
        return rho + torch.where(settled, 0, dot(u, w)) / slope.masked_fill(settled, 1)


def bisected(
    is_beyond: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, rounds: int = _BISECTIONS
) -> Tensor:
    """The upper end of a small bracket of the place from which `is_beyond` holds."""
    for _ in range(rounds):
        beyond = is_beyond(middle := (low + high) / 2)
        low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
    return high


def _transposed_times(G: Tensor, v: Tensor) -> Tensor:
    return (G * v[..., None]).sum(-2)
