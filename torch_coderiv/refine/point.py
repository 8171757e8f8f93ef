"""A point with its misfit, and Newton's direction for both."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, inf_norm
from ..linalg import Factor, Reduced, factor
from ..losses import Fit
from ..penalties import ProxJacobian
from ..problem import Problem
from ..tolerances import precision

# Each refinement of a direction gains the digits that cond(A) leaves: four or more, up to 1e12.
_MOST_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class Point(Batched):
    """`z`, its misfit `rho` and its gradient; or a change of all three."""

    z: Tensor
    rho: Tensor
    gradient: Tensor

    @staticmethod
    def at(fit: Fit, z: Tensor) -> "Point":
        """With the misfit as it is computed."""
        rho = fit.misfit(z)
        return Point(z, rho, fit.gradient(z, rho))

    @staticmethod
    def change(fit: Fit, d: Tensor) -> "Point":
        """The change that comes with `d`."""
        image = fit.design.mv(d)
        return Point(d, image, fit.gradient(d, image))

    def where(self, mask: Tensor, other: "Point") -> "Point":
        """The same, with `other`'s values for the problems `mask`."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Point(*(torch.where(mask, *pair) for pair in pairs))

    def moved(self, problem: Problem, fit: Fit, d: "Point", tau: Tensor | float = 1.0) -> "Point":
        """The point after a step. The gradient keeps its old rounding while that is small, as
        fresh rounding would be a new error for the next step to chase."""
        z, rho = self.z + tau * d.z, self.rho + tau * d.rho
        fresh, kept = fit.gradient(z, rho), self.gradient + tau * d.gradient
        rounding = 3 * precision(z.dtype).eps * fit.norm(z, rho) * problem.scaling.unpooled().root
        return Point(z, rho, kept.clamp(fresh - rounding, fresh + rounding))


class RefinedSolver:
    """Solves a Newton system with one factor, and refines until the violation that is left is
    `goal`, or just rounding."""

    def __init__(
        self, problem: Problem, fit: Fit, reduced: Reduced, goal: Tensor | float = 0.0
    ) -> None:
        self.problem, self.fit, self.reduced, self.goal = problem, fit, reduced, goal
        self.onto_face = reduced.root()
        self.system: Factor | None = None

    def solve(self, rhs: Tensor, held: Tensor | None = None) -> Point:
        """The solution, which is `held` off the free set."""
        problem = self.problem
        fit = self.fit
        scaling = self.problem.scaling
        levels = precision(rhs.dtype)
        held = torch.zeros_like(rhs) if held is None else held
        d = Point.change(fit, held)
        left = rhs - d.gradient
        size, error = self._norm(rhs), self._norm(left)
        tol, before = (self.goal / error).nan_to_num(1.0).clamp(levels.half, 0.1), error + torch.inf
        self.system = self.system or factor(problem.f.hessian, self.reduced, tol=tol, reuse=True)
        for _ in range(_MOST_REFINEMENTS):
            correction = Point.change(fit, self.system.solve(left)[0].nan_to_num_(0, 0, 0))
            d = d.moved(problem, fit, correction)
            # A correction that cancels most of d would leave its own rounding behind.
            cancelled = scaling.x_norm(correction.z) > 2 * scaling.x_norm(d.z)
            if cancelled.any():
                d = d.where(cancelled, Point.change(fit, d.z))
            left = rhs - d.gradient - self.reduced.penalty_product(d.z - held)
            older, before, error = before, error, self._norm(left)
            unfinished = error > self.goal + 2 * levels.eps * (size + fit.norm(d.z, d.rho))
            if not (unfinished & (error < older / 2)).any():
                break
        return d

    def _norm(self, v: Tensor) -> Tensor:
        return inf_norm(self.onto_face(v) / self.problem.scaling.unpooled().root)


def direction(
    problem: Problem,
    fit: Fit,
    P: ProxJacobian,
    r: Tensor,
    shift: Tensor,
    goal: Tensor | float = 0.0,
) -> Point:
    """Newton's direction for the forward-backward step `r`, damped by `shift`, which may
    differ between coordinates."""
    step, metric, held = problem.scaling.step, problem.scaling.metric, r - P(r)
    reduced = Reduced.of(P, step, metric, shift)
    solver = RefinedSolver(problem, fit, reduced.replace(free=reduced.free.expand_as(r)), goal)
    return solver.solve((r + held) / step - shift * metric * held, held)
