"""The Newton stage of `method="auto"` for `L1` and `Box`: GDNM steps that stop at the kinks.

At a feasible point, GDNM's direction minimises the objective on the face where the free
coordinates keep their signs. The envelope's line search would carry a coordinate across its kink
and undo that a step later, which is slow with correlated columns. Here the step is projected on
the face, or cut at the first kink if that gains more, so the objective falls in every step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, rows_where, some, take
from ..linear import Reduced, newton_system
from ..penalties import Polyhedral
from ..solution import Status
from .envelope import Problem
from .loop import State, mark_failed

# A cut step drops one coordinate. If this many steps each leave more than that many to drop,
# the fallback is quicker.
_STRIKES, _MOST_PIVOTS = 3, 12
# Products that conjugate gradients may spend on one direction, and how far they go with it
# while the free set is still changing.
_PRODUCTS, _ROUGH = 2000, 1e-2


@dataclass(frozen=True, eq=False)
class Face(Batched):
    """The free coordinates at `x`, the sign that each keeps, and the gradient along them."""

    problem: Problem
    x: Tensor
    free: Tensor
    sign: Tensor | None
    gradient: Tensor
    descent: Tensor

    @staticmethod
    def at(problem: Problem, x: Tensor, gradient: Tensor, released: Tensor | None) -> "Face":
        """The face of `x`, widened by the coordinates that the step `released` would move."""
        penalty = problem.penalty
        assert isinstance(penalty, Polyhedral)
        free = penalty._interior(x)
        if released is not None:
            free |= released.bool()
        if penalty.mu is None:
            return Face(problem, x, free, None, gradient, -gradient)
        sign = x.sign()
        if released is not None:
            sign = sign.mul_(2).add_(released.sign()).clamp_(-1, 1)
        mu = penalty.mu.nan_to_num(posinf=0.0)
        descent = torch.addcmul(gradient, mu, sign).neg_()
        return Face(problem, x, free, sign.mul_(mu.sign()), gradient, descent)

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the face."""
        if self.sign is not None:
            z = torch.addcmul(z, self.sign, (z * self.sign).clamp_(max=0), value=-1)
        return self.problem.penalty._clip(z)  # type: ignore[attr-defined]

    def shortened(self, y: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
        """The better of the projected step and the cut one, and the pivots that remain."""
        move, blocked = projected - self.x, projected != self.x + y
        ratios = torch.where(blocked, move / y, 1)
        t = ratios.amin(1, keepdim=True)
        cut = torch.where(ratios <= t, projected, self.project(torch.addcmul(self.x, t, y)))
        gain = dot(move, torch.add(self.descent, self.problem.hessian(move), alpha=-0.5))
        better = gain >= t * (1 - t / 2) * dot(y, self.descent)
        pivots = blocked.sum(1, keepdim=True)
        if (rank := self.problem.hessian.rank) is not None:
            # A step along the null space blocks half of them, but only the surplus must go.
            surplus = self.free.sum(1, keepdim=True) - rank
            pivots = torch.where(surplus > 0, surplus, pivots)
        return torch.where(better, projected, cut), pivots.masked_fill_(better, 0)


@dataclass(frozen=True, eq=False)
class Pivoting(State):
    """`released` is the forward-backward step from `answer`, where it may free coordinates."""

    problem: Problem
    gradient: Tensor
    released: Tensor | None
    shift: Tensor
    answer: Tensor
    residual: Tensor
    strikes: Tensor | int = 0
    settled: Tensor | None = None
    status: Tensor | None = None
    proven: Tensor | None = None
    resigned: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tensor) -> "Pivoting":
        """The state at a value of the prox. The first step keeps its free set."""
        point = problem.point(x)
        # Too little to spoil a step, and enough for most singular blocks to factorise.
        shift = x.new_full((1, 1), 8 * problem.accuracy.eps)
        return Pivoting(problem, point.gradient, None, shift, x, problem.residual(point))

    def advance(self) -> "Pivoting":
        problem, x, accuracy = self.problem, self.answer, self.problem.accuracy
        face = Face.at(problem, x, self.gradient, self.released)
        reduced = Reduced(face.free, self.shift * problem.metric, problem.metric)
        system = newton_system(problem.hessian, reduced, x, **self._inexactness())
        y, pivot = system.solve(face.descent)
        target, broken = x + y, ~(pivot > 0)
        end = face.project(target)
        short = some(end != target) | broken
        rows = rows_where(short)
        state = self if not len(rows) else self._after_trouble(face, y, end, rows, broken)
        point = problem.point(end)
        if not problem.hessian.direct:
            fresh = some(point.r.bool() & ~face.free)
            state = state.replace(settled=~(short | fresh))
        proven = None
        if problem.unproven:
            proven = face.free & ((self.shift <= accuracy.indefiniteness) & ~broken)
        # A factorised step frees nothing until it reaches its face's minimiser, which rules out
        # cycles. An iterated step is inexact anyway, and too dear to spend on drops alone.
        released = point.r.index_fill(0, rows, 0) if problem.hessian.direct else point.r
        return state.replace(
            gradient=point.gradient,
            released=released,
            answer=end,
            residual=problem.residual(point),
            proven=proven,
        )

    def _after_trouble(
        self, face: Face, y: Tensor, end: Tensor, rows: Tensor, broken: Tensor
    ) -> "Pivoting":
        """Mend `end` in place for the problems `rows`, whose full step is not to be had."""
        part, accuracy = take(face, rows), self.problem.accuracy
        shorter, pivots = part.shortened(take(y, rows), take(end, rows))
        end.index_copy_(0, rows, torch.where(take(broken, rows), part.x, shorter))
        strikes = torch.zeros_like(broken, dtype=torch.int64) + self.strikes
        strikes.index_add_(0, rows, (pivots > _MOST_PIVOTS).long())
        concave = broken & (self.shift > 4 * accuracy.indefiniteness * self.problem.lipschitz)
        shift = torch.where(broken, 1e3 * self.shift, self.shift)
        status = mark_failed(concave, Status.NOT_CONVEX) if self.problem.unproven else None
        return self.replace(
            shift=shift, strikes=strikes, resigned=strikes >= _STRIKES, status=status
        )

    def _inexactness(self) -> dict:
        if self.problem.hessian.direct:
            return {}
        enough = (0.1 * self.problem.accuracy.aim / self.residual).clamp_(max=0.1)
        rough = enough.clamp(min=_ROUGH)
        tolerance = rough if self.settled is None else torch.where(self.settled, enough, rough)
        return {"tolerance": tolerance, "limit": _PRODUCTS}
