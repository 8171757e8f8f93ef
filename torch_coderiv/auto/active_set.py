"""For lifted problems: Newton steps on the active set, which make a nearly right point exact."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg import Reduced, SaddleSystem
from ..methods.loop import State
from ..penalties import ProxJacobian
from ..problem import Iterate, Problem
from ..termination.certificate import on_face
from ..termination.rule import residual
from ..tolerances import precision


@dataclass(frozen=True, eq=False)
class ActiveSetSteps(State):
    """GDNM's steps without a search: they converge at once or not at all.

    Attributes:
        point: The iterate, which need not be feasible. Its prox tells the face.
        keeps_face: Whether the next step stays on the face of the iterate itself.
        stuck: Whether the last step left the residual much as it was. The damping may then have
            hidden directions of very little curvature, and the next solve is to look for them.
    """

    problem: Problem
    tol: float
    point: Iterate
    x: Tensor
    residual: Tensor
    keeps_face: bool = False
    stuck: Tensor | None = None

    @staticmethod
    def start(
        problem: Problem, tol: float, w: Tensor, keeps_face: bool = False
    ) -> "ActiveSetSteps":
        """The state at a feasible point."""
        point = problem.iterate(w)
        return ActiveSetSteps(problem, tol, point, w, residual(problem, point, tol), keeps_face)

    def advance(self) -> "ActiveSetSteps":
        problem, point, g = self.problem, self.point, self.problem.polyhedral
        step, metric = problem.scaling.step, problem.scaling.metric
        assert problem.kkt
        v = point.x if g and self.keeps_face else point.v
        P = ProxJacobian(g.free_at(v)) if g else problem.jacobian(point)
        reduced = Reduced.of(P, step, metric, 0.0)
        held = (v - point.x) - P(v - point.x)
        # On the free set this is `r / step`, without the rounding of a difference of points.
        rhs = held / step - problem.violation(v, point.gradient) - problem.f.hessian(held)
        levels = precision(v.dtype)
        goal = torch.full_like(self.residual, levels.half)
        goal = goal.masked_fill_(self.stuck, levels.eps) if self.stuck is not None else goal
        goal = goal.clamp_(min=8 * problem.f.row_eps)
        d = SaddleSystem.of(problem.kkt, reduced).least_norm(rhs, goal)[0]
        point = problem.iterate(
            torch.where(reduced.free, point.x + held + d.nan_to_num(0, 0, 0), v)
        )
        # Free coordinates stay where the step put them: the prox's point has the rows' rounding.
        if g:
            x = torch.where(g.free_at(point.v), g.project(point.x), point.v)
        else:
            x = on_face(problem, point)[1]
        found = residual(problem, problem.iterate(x), self.tol)
        stuck = (found > self.residual / 2) & (found < 2 * self.residual) & (found < levels.half)
        return self.replace(point=point, x=x, residual=found, keeps_face=False, stuck=stuck)
