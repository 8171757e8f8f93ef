"""The second-order cone. It is its own dual, and its barrier is `-log(t^2 - |v|^2)`."""

import torch
from torch import Tensor

from ...batch import dot, two_norm
from ...tolerances import precision
from ..base import safe_sqrt, whole_number
from ..jacobian import Reflections
from .base import Cone, Spectrum


class SecondOrderCone(Cone):
    """The constraint `|v| <= t`, in the Euclidean norm, on each block `(t, v)`.

    Args:
        size: The number of entries in a block, with `t`. `None` makes all entries one block.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        point = torch.tensor([0.0, 6.0, 8.0])
        nearest = tc.solve(tc.Quadratic(torch.eye(3), -point), tc.SecondOrderCone()).x
        assert nearest.tolist() == [5, 3, 4]
        ```
    """

    def __init__(self, size: int | None = None) -> None:
        self.size = None if size is None else whole_number("size", size)

    def __repr__(self) -> str:
        return f"SecondOrderCone(size={self.size})"

    def project(self, u: Tensor) -> Tensor:
        t, v = split(u)
        norm = safe_sqrt(dot(v, v))
        on_boundary = torch.cat([norm, v], -1) * (1 + t / torch.where(norm > 0, norm, 1)) / 2
        return torch.where(_is_polar(t, norm), 0, torch.where(norm < t, u, on_boundary))

    def spectrum(self, u: Tensor) -> Spectrum:
        t, v = split(u)
        norm = two_norm(v)
        outer, inner = (~_is_polar(t, norm)).to(u.dtype), (norm < t).to(u.dtype)
        return _spectrum(v, outer, inner, outer * ((1 + t / norm) / 2).nan_to_num(0).clamp(0, 1))

    def axis(self, like: Tensor) -> Tensor:
        return torch.eye(1, like.shape[-1], dtype=like.dtype, device=like.device)

    def centre(self, s: Tensor) -> Tensor:
        return 2 * _mirrored(s) / _determinant(s)

    def scaling(self, s: Tensor, m: Tensor) -> Spectrum:
        w, rho = scaling_point(s, m)
        stretch = (w[..., :1] + two_norm(w[..., 1:])).square()
        return _spectrum(w[..., 1:], rho * stretch, rho / stretch, rho)

    def correction(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        """Jordan's product of the changes over the point, once the scaling's root has made `s` and
        `m` one point."""
        w0, w1 = split(scaling_point(s, m)[0])
        root = torch.cat([w0 + 1, w1], -1) / (2 * w0 + 2).sqrt()
        point, a, b = _turned(root, s), _turned(root, ds), _turned(_mirrored(root), dm)
        (p0, p1), (a0, a1), (b0, b1) = split(point), split(a), split(b)
        tail = a0 * b1 + b0 * a1
        head = (p0 * dot(a, b) - dot(p1, tail)) / _determinant(s)
        return _turned(root, torch.cat([head, (tail - head * p1) / p0], -1))

    def approach(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        """It is the larger root `r` of the determinant of `r s + ds`, or of the same for `m`."""
        point, change = torch.stack([s, m]), torch.stack([ds, dm])
        a, b, c = _determinant(point), dot(point, _mirrored(change)), _determinant(change)
        return (((b * b - a * c).clamp(min=0).sqrt() - b) / a).nan_to_num(0).amax((0, 2))


def split(s: Tensor) -> tuple[Tensor, Tensor]:
    """`t` and `v`."""
    return s[..., :1], s[..., 1:]


def scaling_point(s: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    """Nesterov and Todd's `w` and `rho`: the matrix `rho (2 w w' - J)` maps `s` to `m`, where `J`
    changes the sign of `v`."""
    s_root, m_root = _determinant(s).sqrt(), _determinant(m).sqrt()
    s, m = s / s_root, m / m_root
    return (m + _mirrored(s)) / (2 + 2 * dot(s, m)).sqrt(), m_root / s_root


def _is_polar(t: Tensor, norm: Tensor) -> Tensor:
    """Whether the projection is zero but for rounding."""
    return norm + t <= precision(t.dtype).noise * norm


def _spectrum(v: Tensor, outer: Tensor, inner: Tensor, across: Tensor) -> Spectrum:
    """With these eigenvalues along `(|v|, v)`, along `(|v|, -v)`, and across both."""
    unit, one = (v / two_norm(v)).nan_to_num(0, 0, 0), torch.ones_like(outer)
    directions = [torch.cat([one, sign * unit], -1) / 2**0.5 for sign in (1, -1)]
    values = torch.cat([outer, inner, across.expand_as(v)], -1)
    return Reflections.beginning_with(*directions), values[..., :-1]


def _turned(w: Tensor, s: Tensor) -> Tensor:
    return 2 * dot(w, s) * w - _mirrored(s)


def _mirrored(s: Tensor) -> Tensor:
    t, v = split(s)
    return torch.cat([t, -v], -1)


def _determinant(s: Tensor) -> Tensor:
    t, v = split(s)
    return t * t - dot(v, v)
