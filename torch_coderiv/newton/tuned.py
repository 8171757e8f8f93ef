"""The Newton stage of `method="auto"` for any penalty: GDNM steps, damped only after trouble."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, rows_where, take
from ..linear import newton_system
from ..solution import Status
from .envelope import Point, Problem
from .loop import State, mark_failed
from .search import Ray

# After a short or a failed step the damping is this share of the residual.
_DAMPING = 0.1
# Products that conjugate gradients may spend on one direction.
_PRODUCTS = 500


@dataclass(frozen=True, eq=False)
class TunedNewton(State):
    """Each step is a forward-backward step, and from there a Newton step on the free block:

    `d = r + y`, with `(Q + H + shift) y = -grad FBE`. That is a descent direction for any
    `shift >= 0`, and GDNM's for none.
    """

    problem: Problem
    point: Point
    Qr: Tensor
    descent: Tensor
    shift: Tensor
    answer: Tensor
    residual: Tensor
    status: Tensor | None = None
    proven: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tensor) -> "TunedNewton":
        """The state at `x`, undamped."""
        return TunedNewton._at(problem, problem.point(x), x.new_zeros(len(x), 1))

    def advance(self) -> "TunedNewton":
        problem, point, accuracy = self.problem, self.point, self.problem.accuracy
        reduced = problem.reduced(point, self.shift)
        system = newton_system(problem.hessian, reduced, point.x, **self._inexactness())
        descent = self.descent
        y, pivot = system.solve(descent)
        # A singular block shows in its pivots, or else in a step along which it has no curvature.
        least = accuracy.eps**0.8
        broken = ~((pivot > least) & (dot(y, descent - least * problem.own_metric * y) >= 0))
        ray = Ray(problem, point, point.r + y, self.Qr + problem.hessian(y))
        end = ray.point()
        shorter = problem.overshoots(point.r, self.Qr, self.residual)
        rows = rows_where(~(ray.excess(end) <= 0) | broken | shorter)
        assert reduced.free is not None
        proven = reduced.free & (self.shift <= accuracy.indefiniteness) & (pivot > 0)
        if not len(rows):
            state = self._at(problem, end, self.shift)
            return state._relaxed().replace(proven=proven)
        t = torch.ones_like(pivot).index_copy_(0, rows, take(ray, rows).slope().root())
        t.masked_fill_(broken | shorter, 0).nan_to_num_(0)
        problem = problem.with_lipschitz(problem.lipschitz * (1 + shorter))
        d, Qd = (v.nan_to_num(0, 0, 0) for v in (ray.d, ray.Qd))
        state = self._at(problem, Ray(problem, point, d, Qd).point(t), self.shift)._relaxed()
        damped = torch.maximum(10 * self.shift, _DAMPING * state.residual).clamp_(
            accuracy.eps**0.6, 1
        )
        shift = torch.where(broken | (t < 0.1), damped, state.shift)
        concave = (pivot < 0) & (self.shift > accuracy.indefiniteness * problem.lipschitz)
        return state.replace(
            shift=shift, proven=proven, status=mark_failed(concave, Status.NOT_CONVEX)
        )

    def _relaxed(self) -> "TunedNewton":
        """Less damping after a good step; it vanishes with the residual, for a superlinear end."""
        shift = torch.minimum(self.shift / 10, self.residual)
        floor = self.shift.clamp(max=self.problem.accuracy.eps**0.65)
        return self.replace(shift=torch.maximum(shift, floor))

    def _inexactness(self) -> dict:
        if self.problem.hessian.dense:
            return {}
        enough = 0.1 * self.problem.accuracy.aim / self.residual
        tolerance = torch.maximum(self.residual.sqrt(), enough).clamp_(max=0.1)
        return {"tolerance": tolerance, "limit": _PRODUCTS}

    @staticmethod
    def _at(problem: Problem, point: Point, shift: Tensor) -> "TunedNewton":
        ahead = problem.point(point.v)
        Qr = ahead.gradient - point.gradient
        violation = problem.violation(ahead)
        descent = point.r / problem.step - Qr if violation is None else -violation
        return TunedNewton(problem, point, Qr, descent, shift, point.v, problem.residual(ahead))
