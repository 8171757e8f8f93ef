"""The exponential cone. Its barrier is `-log(y log(z / y) - x) - log(y) - log(z)`."""

import torch
from torch import Tensor

from .ruled import RuledCone, Ruling, bisected

# The largest ratio `x / y` that is sought. Beyond it, `y` is lost in the rounding of `x`.
_LARGEST_RATIO = 1e17


class ExponentialCone(RuledCone):
    """The constraint `y exp(x / y) <= z` with `y >= 0`, on each block `(x, y, z)`.

    With `y = 1` it is `exp(x) <= z`, or `x <= log(z)`. With `z = 1` it is `x <= -y log(y)`.
    """

    def axis(self, like: Tensor) -> Tensor:
        return torch.arange(3, dtype=like.dtype, device=like.device) * 1.25 - 0.75

    def margins(self, s: Tensor) -> Tensor:
        x, y, z = s.split(1, -1)
        return y * (z.log() - y.log()) - x

    def dual_margin(self, m: Tensor) -> Tensor:
        u, v, w = m.split(1, -1)
        return v - u - u * (w.log() - (-u).log())

    def derivatives(self, s: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        x, y, z = s.split(1, -1)
        zero, one = torch.zeros_like(x), torch.ones_like(x)
        gradient = torch.cat([-one, (z / y).log() - 1, y / z], -1)
        bend = torch.cat([zero, one, -y / z], -1) * y.rsqrt()
        return [gradient], bend, torch.cat([zero, one, one], -1)

    def on_axes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Where `x` and `y` are not positive, the nearest point has `y = 0`."""
        (plain, kept), (x, y, z) = super().on_axes(u), u.split(1, -1)
        corner = (x <= 0) & (y <= 0)
        return plain | corner, torch.where(corner, torch.cat([x < 0, y > 0, z > 0], -1), kept)

    def ruling(self, rho: Tensor) -> Ruling:
        """The ray `(rho, 1, exp(rho))` has the normal `(1, 1 - rho, -exp(-rho))`. Both are divided
        by their exponential wherever that is large."""
        rising = rho > 0
        small, zero = torch.where(rising, -rho, rho).exp(), torch.zeros_like(rho)
        of_ray, of_normal = torch.where(rising, small, 1), torch.where(rising, 1, small)
        return Ruling.of(
            torch.cat([rho * of_ray, of_ray, of_normal], -1),
            torch.cat([of_ray, zero, of_normal], -1),
            torch.cat([of_normal, (1 - rho) * of_normal, -of_ray], -1),
            torch.cat([zero, -of_normal, of_ray], -1),
        )

    def estimate(self, u: Tensor) -> Tensor:
        """By Friberg's function, which rises wherever both shares `a` and `b` are positive."""
        x, y, z = u.split(1, -1)

        def is_beyond(place: Tensor) -> Tensor:
            rho = place.sinh()
            a, b, small = (rho - 1) * x + y, x - rho * y, (-rho.abs()).exp()
            rise = torch.where(rho > 0, a - b * small * small, a * small * small - b)
            return rise > (rho * rho - rho + 1) * z * small

        low = torch.where(x > 0, 1 - y / x, -torch.inf).clamp(-_LARGEST_RATIO, _LARGEST_RATIO)
        high = torch.where(y > 0, x / y, torch.inf).clamp(-_LARGEST_RATIO, _LARGEST_RATIO)
        return bisected(is_beyond, low.asinh(), high.asinh()).sinh()
