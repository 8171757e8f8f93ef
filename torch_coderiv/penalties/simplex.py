"""The simplex constraint."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..batch import dot
from ..hints import Values
from ..solution import Status
from ..tolerances import precision
from .base import Indicator, converting, not_negative
from .jacobian import ProxJacobian


class Simplex(Indicator):
    """The constraint `0 <= x <= upper` and `sum(x) = total`.

    Args:
        total: A number, or one for each problem with shape `(..., 1)`.
        upper: Caps that broadcast against `(..., n)`. `None` or an infinite entry means no cap.
    """

    parameters: ClassVar[tuple[str, ...]] = ("total",)
    scalar_parameters = ("total",)
    upper: Any = None

    def __init__(self, total: Values = 1, upper: Values | None = None) -> None:
        self.total = not_negative("total", total)
        if upper is not None:
            self.upper = not_negative("upper", upper)

    def __repr__(self) -> str:
        caps = "" if self.upper is None else f", upper={self.upper!r}"
        return f"Simplex(total={self.total!r}{caps})"

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        depth, level, support, capped = self._face(u)
        if capped is None:
            return torch.where(support, depth - following(level, depth, support, self.total), 0)
        caps = torch.where(capped, self.upper, 0)
        x = depth - following(level, depth, support, self.total - caps.sum(-1, keepdim=True))
        within = torch.minimum(x.clamp(min=0), self.upper).detach() + (x - x.detach())
        return torch.where(support, within, caps)

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        support = self._face(u)[2]
        return ProxJacobian(support, unit_on(support, u.dtype))

    def faults(self) -> dict[Status, Tensor]:
        empty = self.total < 0
        if self.upper is not None:
            empty = empty | (self.upper < 0).any(-1, keepdim=True)
            # Caps such as 1 / n fall short by their rounding, which is float32's if they fit it.
            single = (self.upper.float() == self.upper).all(-1, keepdim=True)
            noise = precision(self.upper.dtype).noise
            slack = torch.where(single, precision(torch.float32).eps, noise)
            empty = empty | (self.total - self.upper.sum(-1, keepdim=True) > slack * self.total)
        return {Status.INFEASIBLE: empty, Status.NOT_FINITE: self.total.isinf()}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        rising, falling = x < (torch.inf if self.upper is None else self.upper), x > 0
        weights = (rising & falling) / diagonal
        level = dot(weights, gradient) / weights.sum(-1, keepdim=True)
        # At a vertex any level between the capped and the empty coordinates will do.
        highest = gradient.masked_fill(~falling, -torch.inf).amax(-1, True)
        excess = gradient - torch.where(level == level, level, highest)
        return torch.where(torch.where(excess > 0, falling, rising), excess, 0)

    def conform_parameters(self, values: list[Any], n: int) -> list[Any]:
        total, *caps = values
        return [total, *[v.expand(*v.shape[:-1], n) for v in caps]]

    def _face(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """`u` less a constant that keeps the sum accurate however large it is; the level that the
        prox subtracts from that; and the coordinates that are free, and at their caps."""
        depth = u - u.detach().amax(-1, keepdim=True)
        level = water_level(depth, self.total)
        support = (depth > level) | (depth == 0)
        if self.upper is None:
            return depth, level, support, None
        # The solver drops caps that are all infinite, and the derivative must break ties alike.
        idle = self.upper.isposinf().all(-1, keepdim=True)
        *face, capped = _capped_face(u, self.upper.detach(), self.total.detach())
        pairs = zip((depth, level, support), face, strict=True)
        depth, level, support = (torch.where(idle, plain, other) for plain, other in pairs)
        return depth, level, support, capped


class CappedSimplex(Simplex):
    """A `Simplex` whose caps are among its parameters. Stored programs have only `total`."""

    parameters = ("total", "upper")


def _capped_face(u: Tensor, upper: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    depth = u - _last_to_fill(u.detach(), upper, total)
    support, capped = (depth >= 0) & (depth < upper), depth >= upper
    # Those that the level has not yet filled at a depth of zero may fill before the total is met.
    rest = total - torch.where(capped, upper, 0).sum(-1, keepdim=True)
    level = _capped_level(depth.detach(), upper, support, rest)
    room = torch.where(support, upper - depth, -torch.inf)
    filled = support & (room <= precision(u.dtype).noise * total - level)
    filled &= room < room.amax(-1, keepdim=True)  # The last is left to follow the total.
    return depth, level, support & ~filled, capped | filled


def _last_to_fill(u: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """The least entry of `u` that, as the level, leaves the sum short of `total`."""
    entries = u.masked_fill(upper <= 0, -torch.inf).sort(descending=True).values
    place = torch.zeros_like(entries[..., :1], dtype=torch.int64)
    total = total * (1 - precision(u.dtype).noise)
    for bit in reversed(range(u.shape[-1].bit_length())):
        trial = (place + 2**bit).clamp(max=u.shape[-1] - 1)
        level = entries.gather(-1, trial)
        short = torch.minimum((u - level).clamp(min=0), upper).sum(-1, keepdim=True) < total
        place = torch.where(short & level.isfinite(), trial, place)
    return entries.gather(-1, place).nan_to_num(neginf=0.0)


def _capped_level(depth: Tensor, upper: Tensor, support: Tensor, total: Tensor) -> Tensor:
    """The `level` at which `min(depth - level, upper)` sums to `total` on `support`."""
    room = torch.where(support, upper - depth, torch.inf).sort().values
    ranks = torch.arange(depth.shape[-1], device=depth.device)
    left = support.sum(-1, keepdim=True) - ranks
    before = torch.nn.functional.pad(room.cumsum(-1)[..., :-1], (1, 0))
    rises = (total - torch.where(support, depth, 0).sum(-1, keepdim=True) - before) / left
    return -rises.masked_fill(left <= 0, -torch.inf).amax(-1, keepdim=True).nan_to_num(neginf=0.0)


def water_level(u: Tensor, total: Tensor) -> Tensor:
    """The `level` with `sum(relu(u - level)) = total`, without a derivative."""
    ranks = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
    sums = u.detach().sort(descending=True).values.cumsum(-1)
    return ((sums - total.detach()) / ranks).amax(-1, keepdim=True)


def following(level: Tensor, u: Tensor, support: Tensor, total: Tensor) -> Tensor:
    """`level`, with the derivative that it has on `support`, as the Jacobian does at a tie."""
    live = (torch.where(support, u, 0).sum(-1, True) - total) / support.sum(-1, True).clamp(min=1)
    return level + (live - live.detach())


def unit_on(support: Tensor, dtype: torch.dtype) -> Tensor:
    """The unit vector that is constant on `support` and zero elsewhere."""
    ones = support.to(dtype)
    return ones / ones.sum(-1, keepdim=True).clamp(min=1).sqrt()
