"""The power cone. With `g` for the mean `x^alpha y^(1 - alpha)`, its barrier is
`-log(g^2 - z^2) - (1 - alpha) log(x) - alpha log(y)`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...batch import dot, inf_norm
from ...hints import Values
from ...tolerances import precision
from .ruled import RuledCone, Ruling, bisected

# The logarithm of the ratio `a / b` is sought up to the hyperbolic sine of this.
_REACH = 10.0


class PowerCone(RuledCone):
    """The constraint `x^alpha y^(1 - alpha) >= |z|` with `x, y >= 0`, on each block `(x, y, z)`.

    Args:
        alpha: Strictly between 0 and 1. It broadcasts against `(..., blocks)`.
    """

    parameters = ("alpha",)
    alpha: Any

    def __init__(self, alpha: Values) -> None:
        if isinstance(alpha, int | float) and not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, got {alpha}")
        self.alpha, self.as_given = alpha, True

    def conform_parameters(self, values: list[Any], n: int) -> list[Any]:
        """`alpha` gets an entry for each entry of a block."""
        (alpha,), blocks = super().conform_parameters(values, n), n // 3
        if alpha.shape[-1] not in (1, blocks):
            raise ValueError(
                f"alpha must end in a dimension of 1, or of {blocks} for one value a block, got "
                f"shape {tuple(alpha.shape)}"
            )
        return [alpha.expand(*alpha.shape[:-1], blocks).repeat_interleave(3, -1)]

    def axis(self, like: Tensor) -> Tensor:
        return (torch.arange(3, device=like.device) < 2).to(like.dtype)

    def margins(self, s: Tensor) -> Tensor:
        mean, z = self._mean(s[..., :2]), s[..., 2:]
        return torch.cat([mean - z, mean + z], -1)

    def dual_margin(self, m: Tensor) -> Tensor:
        return self._mean(m[..., :2] / self._weights()) - m[..., 2:].abs()

    def derivatives(self, s: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        weights, mean, (x, y, _) = self._weights(), self._mean(s[..., :2]), s.split(1, -1)
        slopes, zero = mean * weights / s[..., :2], torch.zeros_like(mean)
        bend = torch.cat([1 / x, -1 / y, 0 * x], -1) * (mean * weights.prod(-1, True)).sqrt()
        gradients = [torch.cat([slopes, zero + sign], -1) for sign in (-1, 1)]
        return gradients, bend, torch.cat([1 - weights + zero, zero], -1)

    def on_axes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Where `z` is zero, the share that it keeps is the limit of its slope."""
        (plain, kept), sides, weights = super().on_axes(u), u[..., :2], self._weights()
        flat = ~plain & (u[..., 2:].abs() <= precision(u.dtype).eps ** 2 * inf_norm(u))
        positive, negative = (v.relu().sum(-1, True) for v in (sides, -sides))
        weight, even = dot(weights, sides > 0), positive / (positive + 2 * negative + ~flat)
        slope = torch.where(weight == 0.5, even, weight > 0.5)
        shares = torch.cat([(sides > 0).expand(*slope.shape[:-1], 2), slope], -1)
        return plain | flat, torch.where(flat, shares, kept)

    def project(self, u: Tensor) -> Tensor:
        return super().project(u * _side(u)) * _side(u)

    def spectrum(self, u: Tensor) -> Any:
        basis, values = super().spectrum(u * _side(u))
        return basis.replace(normals=[v * _side(u) for v in basis.normals]), values  # type: ignore[attr-defined]

    def ruling(self, rho: Tensor) -> Ruling:
        """For a positive `z`, and `rho = log(x / y)`."""
        alpha, beta = self._weights().split(1, -1)
        rates = torch.cat([beta, -alpha, 0 * alpha], -1)
        p, n = ((v - v.detach().amax(-1, True)).exp() for v in (rho * rates, -rho * rates))
        n = n * torch.cat([-alpha, -beta, 1 + 0 * alpha], -1)
        return Ruling.of(p, rates * p, n, -rates * n)

    def estimate(self, u: Tensor) -> Tensor:
        """By Hien's function of the shares `a + b = z`, in logarithms, which cannot underflow."""
        weights, given = self._weights(), u[..., :2]
        log_z = u[..., 2:].log()

        def logs_at(place: Tensor) -> tuple[Tensor, Tensor]:
            """Those of `a`, and of the `x` and `y` that solve `x (x - given) = weight a b`."""
            log_a, log_b = (log_z + logsigmoid(sign * place.sinh()) for sign in (1, -1))
            product = weights.log() + log_a + log_b
            half = (given.abs() / 2).log()
            larger = torch.logaddexp(half, torch.logaddexp(2 * half, product) / 2)
            return log_a, torch.where(given > 0, larger, product - larger)

        def is_beyond(place: Tensor) -> Tensor:
            log_a, logs = logs_at(place)
            return log_a > (weights * logs).sum(-1, keepdim=True)

        reach = torch.full_like(log_z, _REACH)
        return -logs_at(bisected(is_beyond, -reach, reach))[1].diff()

    def _weights(self) -> Tensor:
        """`alpha` and `1 - alpha`. A value that is a fault gives way to a harmless one."""
        alpha = self.alpha[..., ::3, None]
        alpha = torch.where((alpha > 0) & (alpha < 1), alpha, 0.5)
        return torch.cat([alpha, 1 - alpha], -1)

    def _mean(self, v: Tensor) -> Tensor:
        return (self._weights() * v.log()).sum(-1, keepdim=True).exp()


def _side(u: Tensor) -> Tensor:
    """The signs that make `z` positive."""
    return 1 - 2 * ((u < 0) & (torch.arange(3, device=u.device) == 2)).to(u.dtype)
