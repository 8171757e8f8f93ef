"""The fallback for singular problems with any penalty: GDNM inside a proximal-point method.

The envelope of `f + |x - centre|^2 / (2 s) + g` with `gamma = s` has
`v = prox(centre - s grad f(x))` and the slope `(x + t d - v(t)) . Q d`. Its Newton matrix is damped
by `1 / s`, so it is never singular. For the Lasso this is the semismooth Newton augmented
Lagrangian method.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, peak
from ..linear import Reduced, newton_system
from ..penalties.jacobian import as_jacobian
from ..solution import Status
from .diagnosis import is_ray
from .envelope import Point, Problem
from .loop import State, mark_failed
from .search import Slope

# With a unit diagonal: long enough to matter, and short enough for an easy first subproblem.
_FIRST_STEP = 100.0
# s grows by these factors after subproblems that took one step, up to four, and more.
_GROWTH = (25.0, 5.0, 2.0)
# Products that conjugate gradients may spend on one direction.
_PRODUCTS = 2000


@dataclass(frozen=True, eq=False)
class Proximal(State):
    """`inner` counts the steps on the current centre; `s` is in the units of a unit diagonal."""

    problem: Problem
    centre: Tensor
    s: Tensor
    inner: Tensor
    point: Point
    answer: Tensor
    residual: Tensor
    status: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tensor) -> "Proximal":
        """The state with its centre at the feasible point `x`."""
        here = problem.point(x)
        s = x.new_full((len(x), 1), _FIRST_STEP)
        point = _point(problem, x, s, x, here.gradient)
        return Proximal(problem, x, s, torch.zeros_like(s), point, x, torch.full_like(s, 1e30))

    def advance(self) -> "Proximal":
        problem, point, step = self.problem, self.point, self.s / self.problem.metric
        P = as_jacobian(problem.penalty.jacobian(point.u, step))
        reduced = Reduced.of(P, step, problem.metric, 1 / self.s)
        system = newton_system(problem.hessian, reduced, point.x, tolerance=1e-3, limit=_PRODUCTS)
        held = point.r - P(point.r)
        y, pivot = system.solve(point.r / step - problem.hessian(held))
        d = torch.where(pivot > 0, held + y, 0)
        Qd = problem.hessian(d)
        t = Slope(problem.penalty, step, point, d, -step * Qd, Qd).root()
        moved = _point(problem, self.centre, self.s, torch.addcmul(point.x, t, d))
        # A direction that does not descend was spoilt by rounding, as is a failed factorisation.
        state = self._recentred(moved, step, (pivot > 0) & (dot(point.r, Qd) >= 0))
        if problem.bounded:
            return state
        ray = is_ray(problem, moved.x - self.centre)
        return state.replace(status=mark_failed(ray, Status.UNBOUNDED))

    def _recentred(self, point: Point, step: Tensor, definite: Tensor) -> "Proximal":
        """Move the centre, and lengthen the step, wherever the subproblem is solved well enough."""
        problem, inner = self.problem, self.inner + 1
        eps, travel = problem.accuracy.eps, point.v - self.centre
        # s magnifies the gradient's rounding in v, but not in x, so the answer comes from x.
        noise = (8 * eps * self.s * (problem.pull + peak(point.x * problem.weight))).square_()
        error = dot(point.r, problem.hessian(point.r))
        solved = (
            error <= dot(travel, travel / step) / 4 + noise * problem.lipschitz * travel.shape[1]
        )
        answer = problem.point(point.x, point.gradient).v
        residual = problem.residual(problem.point(answer))
        quick, steady, slow = _GROWTH
        growth = torch.where(inner <= 1, quick, torch.where(inner <= 4, steady, slow))
        s = torch.where(solved, self.s * growth, self.s).clamp_(max=eps**-0.65)
        s = torch.where(definite | solved, s, self.s / 100)
        centre = torch.where(solved, point.v, self.centre)
        point = _point(problem, centre, s, point.x, point.gradient)
        return Proximal(problem, centre, s, inner.masked_fill(solved, 0), point, answer, residual)


def _point(
    problem: Problem, centre: Tensor, s: Tensor, x: Tensor, gradient: Tensor | None = None
) -> Point:
    gradient = problem.hessian.gradient(x, problem.q) if gradient is None else gradient
    step = s / problem.metric
    u = torch.addcmul(centre, step, gradient, value=-1)
    v = problem.penalty.prox(u, step)
    return Point(x, gradient, u, v, v - x)
