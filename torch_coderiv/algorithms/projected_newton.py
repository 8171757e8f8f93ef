"""Newton's method for `L1` and `Box`: GDNM steps that stop at the kinks.

At a feasible point, GDNM's direction minimises the objective on the face where the free
coordinates keep their signs. The envelope's line search would carry a coordinate across its kink
and undo that a step later, which is slow with correlated columns. Here the step is projected on
the face, or cut at the first kink if that gains more, so the objective falls in every step.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Batched, any_entry, dot, indices_where, put, take
from ..linalg import Reduced, is_direct
from ..methods.loop import Loop, State, mark
from ..penalties import Polyhedral
from ..problems import FitProblem, Point, Problem
from ..solution import Status
from ..tolerances import DUAL_WEIGHT, indefiniteness, precision

# How far conjugate gradients go with a direction while the free set is still changing. Once it has
# settled they aim at this share of the tolerance.
_ROUGH, _AIM = 0.1, 0.3
# The regularization grows by this factor whenever a factorisation fails.
_SHIFT_GROWTH = 1e3


@dataclass(frozen=True, eq=False)
class Orthant(Batched):
    """The free coordinates at `x`, the sign that each keeps, and steepest descent along them."""

    g: Polyhedral
    x: Tensor
    free: Tensor
    sign: Tensor | None
    descent: Tensor

    @staticmethod
    def at(g: Any, x: Tensor, gradient: Tensor, released: Tensor | None) -> "Orthant":
        """The face of `x`, widened by the coordinates that the step `released` would move."""
        free = g.free_at(x)
        if released is not None:
            free |= released.bool()
        if g.mu is None:
            return Orthant(g, x, free, None, -gradient)
        sign = x.sign()
        if released is not None:
            sign = sign.mul_(2).add_(released.sign()).clamp_(-1, 1)
        mu = g.mu.nan_to_num(posinf=0.0)
        descent = torch.addcmul(gradient, mu, sign).neg_()
        return Orthant(g, x, free, sign.mul_(mu.sign()), descent)

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the face."""
        if self.sign is not None:
            z = torch.addcmul(z, self.sign, (z * self.sign).clamp_(max=0), value=-1)
        return self.g.clip(z)

    def cut(self, y: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the step `y` that reaches the first kink, and the point there."""
        ratios = torch.where(projected != self.x + y, (projected - self.x) / y, 1)
        t = ratios.amin(1, keepdim=True)
        return t, torch.where(ratios <= t, projected, self.project(torch.addcmul(self.x, t, y)))


@dataclass(frozen=True, eq=False)
class ProjectedNewton(State):
    """The proposal is the iterate, with its gradient.

    Attributes:
        shift: The regularization, on a unit diagonal. It is zero until a factorisation fails.
        released: The direction of the active coordinates that the next step may free.
        max_products: What conjugate gradients may spend on a step before the method gives up.
        settled: Whether the last iterated step left the free set as it was.
    """

    problem: Problem
    tol: float
    proposal: Point
    shift: Tensor
    needs_step: bool
    released: Tensor | None = None
    max_products: int = 2000
    settled: Tensor | None = None
    descends: bool = True

    @staticmethod
    def start(problem: Problem, loop: Loop, x: Tensor, **settings: Any) -> "ProjectedNewton":
        """The state at a feasible point. The first step keeps its free set."""
        # A warm-up seldom meets the default tolerance, and a factorised step then settles it.
        can_step = is_direct(problem.f.hessian) and loop.max_iter > 0
        needs_step = can_step and not loop.tolerances.chosen
        fields: dict[str, Any] = {"shift": x.new_zeros(1, 1), "needs_step": needs_step} | settings
        return ProjectedNewton(problem, loop.tolerances.tol, problem.at(Point(x)), **fields)

    @staticmethod
    def resume(problem: Problem, loop: Loop, x: Tensor) -> "ProjectedNewton":
        """The state at any point. The first step may free what violates its condition."""
        g = problem.g
        if not is_direct(problem.f.hessian):
            return ProjectedNewton.start(problem, loop, problem.iterate(x).v)
        state = ProjectedNewton.start(problem, loop, g.project(x), needs_step=False)
        return state.replace(released=state._violations(state.proposal))

    def advance(self) -> "ProjectedNewton":
        problem, point, levels = self.problem, self.proposal, precision(self.shift.dtype)
        face = Orthant.at(problem.g, point.x, point.gradient, self.released)
        reduced = Reduced(face.free, 0 * self.shift, problem.scaling.scale)
        solve = problem.newton_system(point, [reduced], self.shift, **self._settings())
        d, pivot, _ = solve([face.descent])
        singular, x = ~(pivot > levels.noise / 2), face.project(point.x + d.x)
        unblocked = x == point.x + d.x
        short = any_entry(~unblocked) | singular
        state, t = self, None
        if len(blocked := indices_where(short)):
            x, t = _shortened(problem, face, d.x, x, blocked)
            x, state = torch.where(singular, point.x, x), self._regularized(singular)
        point = problem.arrived(point, d, t, x)
        released, settled = self._violations(point), None
        if not is_direct(problem.f.hessian) and not isinstance(problem, FitProblem):
            settled = ~(short | any_entry(released.bool() & ~face.free))
            state = state.replace(status=mark(pivot.isinf(), Status.STALLED, state.status))
        elif len(blocked):
            # Nothing new is freed before the face's minimiser, which rules out cycles. An iterated
            # step is inexact anyway, and too dear to spend on drops alone.
            waiting = 0 if self.released is None else self.released * unblocked
            released = torch.where(short, waiting, released)
        exact = self.shift <= (0 if problem.f.convex else indefiniteness(problem.f.data_eps))
        return state.replace(
            proposal=point,
            released=released,
            settled=settled,
            definite=face.free & (exact & (pivot > levels.noise)),
            moved=any_entry(d.x.bool()),
        )

    def _violations(self, point: Point) -> Tensor:
        """The direction in which each coordinate would descend, or zero if only rounding says
        so."""
        problem = self.problem
        if not isinstance(problem, FitProblem):
            return problem.iterate(point.x, point.gradient).r
        least = problem.blocks(point)[0].least_subgradient()
        allowed = self.tol / DUAL_WEIGHT / 2 * problem.sizes(point).gradient * problem.scaling.root
        return -least * (least.abs() > allowed)

    def _regularized(self, singular: Tensor) -> "ProjectedNewton":
        """With a larger shift for the `singular` problems, unless they prove to be not convex."""
        f, status = self.problem.f, None
        if not f.convex:
            excused = 4 * indefiniteness(f.data_eps) * self.problem.scaling.lipschitz
            status = mark(singular & (self.shift > excused), Status.NOT_CONVEX)
        raised = (_SHIFT_GROWTH * self.shift).clamp_(min=precision(self.shift.dtype).finest)
        return self.replace(shift=torch.where(singular, raised, self.shift), status=status)

    def _settings(self) -> dict[str, Any]:
        if not is_direct(self.problem.f.hessian):
            enough = (_AIM * self.tol / self.residual).clamp_(max=_ROUGH)
            tol = _ROUGH if self.settled is None else torch.where(self.settled, enough, _ROUGH)
            return {"tol": tol, "max_products": self.max_products}
        return {}


def _shortened(
    problem: Problem, face: Orthant, dx: Tensor, projected: Tensor, blocked: Tensor
) -> tuple[Tensor, Tensor]:
    """For the `blocked` problems, take the better of the projected step and the cut one.

    Returns the points, and the share of `dx` that leads there, which is NaN after a projection.
    """
    face, dx, own = take(face, blocked), take(dx, blocked), take(projected, blocked)
    (t, cut), move = face.cut(dx, own), own - face.x
    gain = dot(move, face.descent) - take(problem, blocked).energy(move).square() / 2
    better = gain >= t * (1 - t / 2) * dot(dx, face.descent)
    x = put(projected, blocked, torch.where(better, own, cut))
    return x, put(torch.ones_like(x[:, :1]), blocked, t.masked_fill(better, torch.nan))
