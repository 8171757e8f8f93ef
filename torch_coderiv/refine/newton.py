"""Newton's method from a point whose face is right, or nearly so."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..auto.face import Face
from ..batch import any_entry, dot
from ..losses import Fit
from ..methods.loop import State
from ..penalties import ProxJacobian
from ..problem import Problem
from ..termination.certificate import Sizes, certificate, magnified, relative_objective
from ..tolerances import DUAL_WEIGHT, precision
from .point import Point, direction


@dataclass(frozen=True, eq=False)
class Refining(State):
    """A `point`, and its certificate: `x`, `misfit` and `residual`.

    Attributes:
        ceiling: No point with a higher objective counts. A huge one can have a small residual.
        shift: The least damping, with unit columns.
    """

    problem: Problem
    fit: Fit
    tol: float
    ceiling: Tensor
    shift: Tensor
    point: Point
    x: Tensor = field(init=False)
    residual: Tensor = field(init=False)

    def advance(self) -> "Refining":
        """Without a method, the point stays."""
        return self.judged(self.point)

    def sizes(self) -> Sizes:
        """The scales of the certificate at the point."""
        return Sizes.at(self.problem, self.point.z, self.fit.norm(self.point.z, self.point.rho))

    def judged(self, point: Point, feasible: bool = False, **changes: Any) -> Any:
        """The state at another point."""
        found = certificate(self.problem, self.fit, point.z, point.rho, point.gradient, feasible)
        found.residual.add_(~(relative_objective(self.problem, self.fit, found.x) <= self.ceiling))
        return self.replace(point=point, **found._asdict(), **changes)

    def newton(self, long: Problem, P: ProxJacobian, r: Tensor, sizes: Sizes) -> Point:
        """The direction for a step `r` of the `long` problem, as little damped as it can be."""
        # With less, the gradient's rounding would move the point far along a null direction.
        shift = self.shift.maximum(precision(r.dtype).noise * sizes.misfit / sizes.data)
        if long.scaling.diagonal is not None:
            shift = shift * long.scaling.unpooled().metric / long.scaling.metric
        return direction(long, self.fit, P, r, shift, self.tol / DUAL_WEIGHT / 8 * sizes.misfit)


@dataclass(frozen=True, eq=False)
class FullSteps(Refining):
    """For any penalty. There is no search, so it converges at once or not at all."""

    first: bool = True

    def advance(self) -> "FullSteps":
        point, sizes = self.point, self.sizes()
        long = magnified(self.problem, sizes)
        uneven = long.scaling.diagonal is not None
        if uneven and not self.first:
            point = point.moved(long, self.fit, Point.change(self.fit, self.x - point.z)).replace(
                z=self.x
            )
        least = long.g.least_subgradient(point.z, point.gradient, long.scaling.unpooled().metric)
        if (self.first or uneven) and least is not None:
            # The prox would magnify the rounding of the first rho, or lose small columns.
            P = long.jacobian(long.iterate(point.z, point.gradient - least))
            r = -long.scaling.step * P(least)
        else:
            step = long.iterate(point.z, point.gradient)
            P, r = long.jacobian(step), step.r
        return self.judged(point.moved(long, self.fit, self.newton(long, P, r, sizes)), first=False)


@dataclass(frozen=True, eq=False)
class ProjectedSteps(Refining):
    """For `L1` and `Box`, as in `auto/projected_newton.py`: the objective falls in every step."""

    released: Tensor | None = None

    def advance(self) -> "ProjectedSteps":
        problem, fit, point, sizes = self.problem, self.fit, self.point, self.sizes()
        long, g = magnified(problem, sizes), problem.polyhedral
        assert g is not None
        face = Face.at(g, point.z, point.gradient, self.released)
        r = (long.scaling.step * face.descent).masked_fill_(~face.free, 0)
        d = self.newton(long, ProxJacobian(face.free), r, sizes)
        projected = face.project(point.z + d.z)
        unblocked = projected == point.z + d.z
        short, tau, z = any_entry(~unblocked), torch.ones_like(sizes.data), projected
        if short.any():
            tau, cut = face.cut(d.z, projected)
            move = Point.change(fit, projected - point.z)
            gain = dot(move.z, face.descent) - fit.norm(move.z, move.rho).square() / 2
            better = short & (gain > tau * (1 - tau / 2) * dot(d.z, face.descent))
            d, tau = d.where(better, move), tau.masked_fill(better, 1)
            z = torch.where(better, projected, cut)
        point = point.moved(problem, fit, d, tau).replace(z=z)
        # Nothing new is freed before the face's minimiser, nor for a violation that is allowed.
        least = g.least_subgradient(z, point.gradient, problem.scaling.metric)
        allowed = self.tol / DUAL_WEIGHT / 2 * sizes.misfit * problem.scaling.root
        waiting = 0 if self.released is None else self.released * unblocked * (tau == 0)
        released = torch.where(short, waiting, -least * (least.abs() > allowed))
        return self.judged(point, feasible=True, released=released)
