"""GDNM and GRNM, in the notation of the paper, for a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..batch import Batched, dot, safe_norm
from ..tolerances import precision


class C11Function(Protocol):
    """A function `phi` with a Lipschitz gradient. A `point` holds `x` and what is known there."""

    def gradient(self, point: Any) -> Tensor:
        """`grad phi(x)`."""

    def newton_direction(self, point: Any, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """The `d` with `(H + mu I) d = -gradient` for a generalized Hessian `H`, or else NaN."""

    def change(self, point: Any, d: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from `tau` to `phi(x + tau d) - phi(x)`."""


@dataclass(frozen=True, eq=False)
class Method(Batched):
    """GDNM, or GRNM if there is a `c` for each problem."""

    sigma: float
    beta: float
    c: Tensor | None = None

    def regularization(self, gradient: Tensor) -> Tensor | None:
        """GRNM's `mu`."""
        return None if self.c is None else self.c * safe_norm(gradient)


def newton_step(phi: C11Function, point: Any, method: Method) -> Tensor:
    """One iteration of Algorithms 1 and 2. With the envelope as `phi`, of Algorithms 3 and 4."""
    gradient = phi.gradient(point)
    d = phi.newton_direction(point, gradient, mu=method.regularization(gradient))
    tau = armijo(phi.change(point, d), dot(gradient, d), method.sigma, method.beta)
    return point.x + tau * d


def armijo(change: Callable[[Tensor], Tensor], slope: Tensor, sigma: float, beta: float) -> Tensor:
    """The first `tau` of `1, beta, beta^2, ...` with `change(tau) <= sigma tau slope`.

    It is 0 for a problem that finds none above the rounding level.
    """
    tau, length, searching = torch.ones_like(slope), 1.0, slope.isfinite()
    while length > precision(slope.dtype).eps ** 1.5:
        searching = searching & ~(change(tau) <= sigma * tau * slope.clamp(max=0))
        if not searching.any():
            break
        tau, length = torch.where(searching, beta * tau, tau), beta * length
    return tau.masked_fill(searching, 0)
