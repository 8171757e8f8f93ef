"""The algebra of the second-order cone `|v| <= t`, on blocks `(t, v)`, and its barrier.

The barrier is `-log(t^2 - |v|^2) / 2`. The cone is its own dual.
"""

import torch
from torch import Tensor

from ...batch import dot, two_norm
from ..spectral import Reflections


def split(s: Tensor) -> tuple[Tensor, Tensor]:
    """`t` and `v`."""
    return s[..., :1], s[..., 1:]


def inverse(s: Tensor) -> Tensor:
    """Minus the gradient of the barrier."""
    return _mirrored(s) / _determinant(s)


def scaling_point(s: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    """Nesterov and Todd's `w` and `rho`: the matrix `rho (2 w w' - J)` maps `s` to `m`, where `J`
    changes the sign of `v`."""
    s_root, m_root = _determinant(s).sqrt(), _determinant(m).sqrt()
    s, m = s / s_root, m / m_root
    return (m + _mirrored(s)) / (2 + 2 * dot(s, m)).sqrt(), m_root / s_root


def correction(s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
    """Mehrotra's: Jordan's product of the changes over the point, where the scaling's root has made
    `s` and `m` one point."""
    w0, w1 = split(scaling_point(s, m)[0])
    root = torch.cat([w0 + 1, w1], -1) / (2 * w0 + 2).sqrt()
    point, a, b = _turned(root, s), _turned(root, ds), _turned(_mirrored(root), dm)
    (p0, p1), (a0, a1), (b0, b1) = split(point), split(a), split(b)
    tail = a0 * b1 + b0 * a1
    head = (p0 * dot(a, b) - dot(p1, tail)) / _determinant(s)
    return _turned(root, torch.cat([head, (tail - head * p1) / p0], -1))


def approach(s: Tensor, ds: Tensor) -> Tensor:
    """The least `r` with `r s + ds` in the cone."""
    a, b, c = _determinant(s), dot(s, _mirrored(ds)), _determinant(ds)
    return ((b * b - a * c).clamp(min=0).sqrt() - b) / a


def spectrum(v: Tensor, outer: Tensor, inner: Tensor, across: Tensor) -> tuple[Reflections, Tensor]:
    """A basis and the eigenvalues, given those along `(|v|, v)`, along `(|v|, -v)` and across."""
    unit, one = (v / two_norm(v)).nan_to_num(0, 0, 0), torch.ones_like(outer)
    directions = [torch.cat([one, sign * unit], -1) / 2**0.5 for sign in (1, -1)]
    values = torch.cat([outer, inner, across.expand(*outer.shape[:-1], v.shape[-1])], -1)
    return Reflections.beginning_with(*directions), values[..., :-1]


def _turned(w: Tensor, s: Tensor) -> Tensor:
    """`(2 w w' - J) s`."""
    return 2 * dot(w, s) * w - _mirrored(s)


def _mirrored(s: Tensor) -> Tensor:
    t, v = split(s)
    return torch.cat([t, -v], -1)


def _determinant(s: Tensor) -> Tensor:
    t, norm = s[..., :1], two_norm(s[..., 1:])
    return (t - norm) * (t + norm)
