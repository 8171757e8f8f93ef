"""For singular problems with any penalty: GDNM inside a proximal-point method.

Each subproblem adds `|x - centre|^2 / (2 s)` to the objective. For the Lasso this is the
semismooth Newton augmented Lagrangian method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot
from ..linalg import factor
from ..methods.loop import State, mark
from ..methods.newton import Method, newton_step
from ..problem import Iterate, Problem
from ..solution import Status
from ..termination.rays import is_ray
from ..termination.rule import residual
from ..tolerances import precision

# With a unit diagonal: long enough to matter, and short enough for an easy first subproblem.
_FIRST_STEP = 100.0
# s grows by these factors after subproblems that took one step, up to four, and more.
_GROWTH = (25.0, 5.0, 2.0)
GDNM = Method(sigma=1e-4, beta=0.5)


@dataclass(frozen=True, eq=False)
class Subproblem(Batched):
    """Minus the subproblem's envelope with `gamma = s`, which is the step of `problem`.

    It is convex, has `v = prox(centre - s grad f(x))` and the gradient `-Q r`, and its Newton
    matrix is damped by `1 / s`.
    """

    problem: Problem
    centre: Tensor

    def iterate(self, x: Tensor, gradient: Tensor) -> Iterate:
        """The forward-backward step from `x`, where `f` has this gradient."""
        point = self.problem.iterate(self.centre, gradient)
        return point.replace(x=x, r=point.v - x)

    def gradient(self, point: Iterate) -> Tensor:
        """`-Q r`."""
        return -self.problem.f.hessian(point.r)

    def newton_direction(self, point: Iterate, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """GDNM's direction. On held coordinates it is `r`."""
        hessian, scaling = self.problem.f.hessian, self.problem.scaling
        held = point.r - self.problem.jacobian(point)(point.r)
        system = factor(hessian, self.problem.reduced(point, scaling.lipschitz), tol=1e-3)
        y, pivot = system.solve(point.r / scaling.step - hessian(held))
        # A direction that does not descend was spoilt by rounding, as is a failed factorisation.
        return torch.where((pivot > 0) & (dot(gradient, held + y) <= 0), held + y, torch.nan)

    def change(self, point: Iterate, d: Tensor) -> Callable[[Tensor], Tensor]:
        """The slope, plus terms that convexity keeps from being negative."""
        g, step, Qd = self.problem.g, self.problem.scaling.step, self.problem.f.hessian(d)
        slope, curvature, before = -dot(point.r, Qd), dot(d, Qd), g.value(point.v)[:, None]
        subgradient, noise = (point.u - point.v) / step, precision(Qd.dtype).noise * before.abs()

        def change(tau: Tensor) -> Tensor:
            end = self.iterate(point.x, point.gradient + tau * Qd)
            dv, new = end.v - point.v, (end.u - end.v) / step
            bregman = dot(new, dv) - (g.value(end.v)[:, None] - before)
            most = dot(new - subgradient, dv).clamp(min=0)
            bregman = torch.where(most > noise, bregman.clamp(min=0), most / 2)
            return tau * (slope + tau * curvature / 2) + dot(dv, dv / step) / 2 + bregman

        return change


@dataclass(frozen=True, eq=False)
class ProximalPoint(State):
    """`point` is the subproblem's iterate, and `inner` counts the steps on its centre."""

    problem: Problem
    tol: float
    subproblem: Subproblem
    point: Iterate
    inner: Tensor
    x: Tensor
    residual: Tensor

    @staticmethod
    def start(problem: Problem, tol: float, x: Tensor) -> "ProximalPoint":
        """The state with its centre at the feasible point `x`."""
        ones = torch.ones_like(x[:, :1])
        subproblem = Subproblem(problem.with_lipschitz(ones / _FIRST_STEP), x)
        point = subproblem.iterate(x, problem.f.gradient(x))
        return ProximalPoint(problem, tol, subproblem, point, 0 * ones, x, ones * torch.inf)

    def advance(self) -> "ProximalPoint":
        problem, centre = self.problem, self.subproblem.centre
        x = newton_step(self.subproblem, self.point, GDNM)

        failed = x[:, :1].isnan()
        x = torch.where(failed, self.point.x, x)
        point = self.subproblem.iterate(x, problem.f.gradient(x))
        # Move the centre, and lengthen the step, wherever the subproblem is solved well enough.
        solved, inner, (quick, steady, slow) = self._is_solved(point), self.inner + 1, _GROWTH
        growth = torch.where(inner <= 1, quick, torch.where(inner <= 4, steady, slow))
        growth = torch.where(solved, growth, torch.where(failed, 0.01, 1))
        shift = self.subproblem.problem.scaling.lipschitz / growth
        damped = problem.with_lipschitz(shift.clamp_(min=4 * precision(x.dtype).flat))
        subproblem = Subproblem(damped, torch.where(solved, point.v, centre))
        # s magnifies the gradient's rounding in v, but not in x, so the answer comes from x.
        answer = problem.iterate(x, point.gradient).v
        return self.replace(
            subproblem=subproblem,
            point=subproblem.iterate(x, point.gradient),
            inner=inner.masked_fill(solved, 0),
            x=answer,
            residual=residual(problem, problem.iterate(answer), self.tol),
            status=None
            if problem.has_minimum
            else mark(is_ray(problem, x - centre), Status.UNBOUNDED),
        )

    def _is_solved(self, point: Iterate) -> Tensor:
        """Whether the error in the subproblem is small beside its step, or is all rounding."""
        scaling, own = self.problem.scaling, self.subproblem.problem.scaling
        travel, size = point.v - self.subproblem.centre, scaling.q_norm + scaling.x_norm(point.x)
        noise = (precision(size.dtype).noise / 2 * size / own.lipschitz).square_()
        allowed = dot(travel, travel / own.step) / 4 + noise * scaling.lipschitz * travel.shape[1]
        return dot(point.r, self.problem.f.hessian(point.r)) <= allowed
