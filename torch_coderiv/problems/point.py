"""A point of a problem, and the forward-backward step from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import Batched
from ..linalg import Reduced
from ..penalties import Polyhedral, ProxJacobian
from ..penalties.jacobian import as_jacobian


@dataclass(frozen=True, eq=False)
class Point(Batched):
    """A point or a direction for each problem. A part that the problem has no use for is `None`.

    Attributes:
        x: The variables.
        z: With constraints, the argument of `h`. At a solution it is `C x + d`.
        y: With constraints, the multipliers of `C x + d = z`.
        misfit: For least squares on `A` itself, `A x - b` as a variable of its own.
        gradient: That of `f(x) + y'C x` in `x`, if it is known.
    """

    x: Any
    z: Any = None
    y: Any = None
    misfit: Any = None
    gradient: Any = None

    def combined(self, other: "Point", function: Callable[[Tensor, Tensor], Tensor]) -> "Point":
        """With `function` of the two in place of each part that both have."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*[a if a is None or b is None else function(a, b) for a, b in pairs])

    def where(self, mask: Tensor, other: "Point") -> "Point":
        """This point for the problems `mask`, and `other` for the rest."""
        return other.combined(self, lambda theirs, ours: torch.where(mask, ours, theirs))

    def __add__(self, other: "Point") -> "Point":
        return self.combined(other, torch.add)


@dataclass(frozen=True, eq=False)
class Iterate(Batched):
    """`x`, the gradient there, `u = x - step gradient`, `v = prox(u)` and `r = v - x`."""

    x: Tensor
    gradient: Tensor
    u: Tensor
    v: Tensor
    r: Tensor


class Block(NamedTuple):
    """A variable under its `Penalty`: `x` under `g`, or `z` under `h`.

    `gradient` is that of the smooth part of the Lagrangian, and `scale` its typical curvature.
    """

    penalty: Any
    value: Tensor
    gradient: Tensor
    scale: Tensor
    step: Tensor

    def iterate(self) -> Iterate:
        """The forward-backward step."""
        u = torch.addcmul(self.value, self.step, self.gradient, value=-1)
        v = self.penalty.prox(u, self.step)
        return Iterate(self.value, self.gradient, u, v, v - self.value)

    def jacobian(self, u: Tensor) -> ProxJacobian:
        """The prox's Jacobian `P` at `u`."""
        return as_jacobian(self.penalty.jacobian(u, self.step))

    def reduced(self, P: Any) -> Reduced:
        """What the penalty adds to the Newton matrix."""
        reduced = Reduced.of(P, self.step, self.scale)
        return reduced.replace(free=reduced.free.expand_as(self.value))

    def least_subgradient(self) -> Any:
        """`gradient` plus the subgradient that cancels it best, if the penalty can tell."""
        return self.penalty.least_subgradient(self.value, self.gradient, self.scale)

    def distance_to_kinks(self) -> Tensor:
        """For a polyhedral penalty: that of the forward step's end `u`."""
        u = torch.addcmul(self.value, self.step, self.gradient, value=-1)
        return self.penalty.distance_to_kinks(u, self.step)

    def without(self, rounding: Tensor) -> "Block":
        """Under bounds and kinks: with no violation wherever that is within this `rounding`."""
        g = self.penalty.flat()
        exact = -(-self.gradient).clamp(*g.subdifferential(g.project(self.value)))
        within = (self.gradient - exact).abs() <= rounding
        return self._replace(gradient=torch.where(within, exact, self.gradient))

    def on_face(self) -> tuple[Tensor, Tensor]:
        """A `u` and its prox, which lies on the face of `v` and otherwise keeps to `value`."""
        iterate, g = self.iterate(), self.penalty
        u = iterate.u - self.jacobian(iterate.u)(iterate.r)
        if isinstance(g, Polyhedral):  # Without the rounding of that difference.
            return u, torch.where(g.free_at(iterate.v), g.project(self.value), iterate.v)
        return u, self.penalty.prox(u, self.step)
