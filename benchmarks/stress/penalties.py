"""The penalties as the certificate sees them, written without the library.

Points are float64 and have shape ``(batch, n)``. ``slack`` is the relative error that rounding to
the solver's dtype may leave in an equation such as ``sum(x) = total``.
"""

from dataclasses import dataclass
from math import inf
from typing import Protocol

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch


class Penalty(Protocol):
    def feasible(self, x: Tensor, slack: float) -> Tensor:
        """Whether each point is in the domain."""

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        """The size of each entry of ``y - s``, for a subgradient ``s`` at ``x`` close to ``y``."""


def _norm(x: Tensor) -> Tensor:
    return x.norm(dim=-1, keepdim=True)


def _level(u: Tensor, total: Tensor) -> Tensor:
    """The ``s`` at which ``sum(max(u - s, 0)) = total``."""
    sums = u.sort(descending=True).values.cumsum(-1)
    return ((sums - total) / torch.arange(1, u.shape[-1] + 1)).amax(-1, keepdim=True)


def _anywhere(x: Tensor) -> Tensor:
    return x.isfinite().all(-1)


@dataclass(frozen=True)
class Separable:
    """Both ``L1`` and ``Box``. Bounds and zeros must be met exactly."""

    mu: Tensor
    lower: Tensor
    upper: Tensor

    def feasible(self, x: Tensor, slack: float) -> Tensor:
        finite = x.isfinite() & (self.mu.isfinite() | (x == 0))
        return (finite & (self.lower <= x) & (x <= self.upper)).all(-1)

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        least = torch.where(x > 0, self.mu, -self.mu).where(x > self.lower, -inf)
        most = torch.where(x < 0, -self.mu, self.mu).where(x < self.upper, inf)
        return (y - y.clamp(least, most)).abs()


@dataclass(frozen=True)
class GroupL1:
    mu: Tensor
    groups: Tensor

    def _norms(self, x: Tensor) -> Tensor:
        """The norm of each entry's group."""
        return (x.square() @ (self.groups[:, None] == self.groups).double()).sqrt()

    def feasible(self, x: Tensor, slack: float) -> Tensor:
        return _anywhere(x)

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        norms = self._norms(x)
        beyond = y * (1 - self.mu / self._norms(y)).nan_to_num().relu()
        return torch.where(norms > 0, y - self.mu * x / norms, beyond).abs()


@dataclass(frozen=True)
class Simplex:
    total: Tensor

    def feasible(self, x: Tensor, slack: float) -> Tensor:
        error = (x.sum(-1, keepdim=True) - self.total).abs()
        return ((x >= 0) & (error <= slack * self.total)).all(-1)

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        return (y.amax(-1, keepdim=True) - y).where(x > 0, 0) / 2


@dataclass(frozen=True)
class Ball:
    radius: Tensor

    def feasible(self, x: Tensor, slack: float) -> Tensor:
        return (_norm(x) <= (1 + slack) * self.radius).all(-1)

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        normal = (x / _norm(x)).where(_norm(x) >= (1 - slack) * self.radius, 0)
        return (y - normal * (y * normal).sum(-1, keepdim=True).relu()).abs()


@dataclass(frozen=True)
class Max:
    weight: Tensor

    def feasible(self, x: Tensor, slack: float) -> Tensor:
        return _anywhere(x)

    def violation(self, x: Tensor, y: Tensor, slack: float) -> Tensor:
        top = x.amax(-1, keepdim=True)
        candidates = y.where(x >= top - slack * top.abs(), -inf)
        return (y - (candidates - _level(candidates, self.weight)).relu()).abs()


def penalty_of(batch: Batch) -> Penalty:
    """The penalty of a float64 batch on the CPU."""
    coupled = {"GroupL1": GroupL1, "Simplex": Simplex, "Ball": Ball, "Max": Max}
    if batch.penalty in coupled:
        return coupled[batch.penalty](**batch.parameters)
    defaults = {"mu": 0.0, "lower": -inf, "upper": inf}
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in defaults.items()}
    return Separable(**(tensors | batch.parameters))
