"""The one form of a problem, a point of it, and the forward-backward step from that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..batch import Batched
from ..linalg import Reduced
from ..penalties import ProxJacobian
from ..penalties.jacobian import as_jacobian

F = TypeVar("F")


@dataclass(frozen=True, eq=False)
class Statement(Batched, Generic[F]):
    """Minimise `f(x) + g(x) + h(C x + d)`. Without terms `C` and `h` are `None`, and `d` may be.

    For autograd `f` is a `Loss`, and the tensors have the caller's shapes. For the solver it is a
    `QuadraticForm`, and the batch is flat.

    Attributes:
        x0: A start, if there is one.
        constraint_eps: The rounding unit of constraints that came in a narrower dtype, or zero.
        side_terms: If float32 numbers were summed into the constraints' sides, their magnitudes.
        by_qr: Whether to factorise by QR, which needs a diagonal `Q` or its design.
    """

    f: F
    g: Any
    C: Any = None
    h: Any = None
    d: Any = None
    x0: Any = None
    constraint_eps: float = 0.0
    side_terms: Any = None
    by_qr: bool = False

    def image(self, x: Tensor) -> Tensor:
        """`C x + d`."""
        return self.C.mv(x) if self.d is None else self.C.mv(x) + self.d

    def select(self: "Statement", problems: Tensor) -> "Statement":
        """These `problems` of a flat batch, which ascend, as a batch of their own."""
        if len(problems) == len(self.f.q):
            return self
        part, fit = self.take(problems), self.f.fit
        if fit is None:
            return part
        return part.replace(f=part.f.replace(fit=lambda chosen: fit(problems[chosen])))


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

    def without(self, rounding: Tensor) -> "Block":
        """Under bounds and kinks: with no violation wherever that is within this `rounding`."""
        g = self.penalty.flat()
        exact = -(-self.gradient).clamp(*g.subdifferential(g.project(self.value)))
        within = (self.gradient - exact).abs() <= rounding
        return self._replace(gradient=torch.where(within, exact, self.gradient))

    def on_face(self) -> tuple[Tensor, Tensor]:
        """A `u` and its prox, which lies on the face of `v` and otherwise keeps to `value`."""
        iterate = self.iterate()
        u = iterate.u - self.jacobian(iterate.u)(iterate.r)
        return u, self.penalty.prox(u, self.step)
