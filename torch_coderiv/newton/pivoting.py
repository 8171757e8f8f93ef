"""The Newton stage of `method="auto"` for `L1` and `Box`: GDNM steps that stop at the kinks.

At a feasible point, GDNM's direction minimises the objective on the face where the free
coordinates keep their signs. The envelope's line search would carry a coordinate across its kink
and undo that a step later, which is slow with correlated columns. Here the step is projected on
the face, or cut at the first kink if that gains more, so the objective falls in every step.
"""

import functools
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
# In roundings: a pivot this small is noise. Such a problem is damped from then on, at first by
# this much, and each time a thousand times more.
_LEAST_PIVOT, _FIRST_SHIFT = 8, 100
# Products that conjugate gradients may spend on one direction, and how far they go with it
# while the free set is still changing.
_PRODUCTS, _ROUGH = 2000, 0.1


@dataclass(frozen=True, eq=False)
class Face(Batched):
    """The free coordinates at `x`, the sign that each keeps, and steepest descent along them."""

    problem: Problem
    x: Tensor
    free: Tensor
    sign: Tensor | None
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
            return Face(problem, x, free, None, -gradient)
        sign = x.sign()
        if released is not None:
            sign = sign.mul_(2).add_(released.sign()).clamp_(-1, 1)
        mu = penalty.mu.nan_to_num(posinf=0.0)
        descent = torch.addcmul(gradient, mu, sign).neg_()
        return Face(problem, x, free, sign.mul_(mu.sign()), descent)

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
    """A feasible point and its gradient.

    Attributes:
        released: The forward-backward step from `answer`, where it may free coordinates.
        shift: The damping, with a unit diagonal. It is zero until a factorisation fails.
        strikes: How many steps have left too many coordinates to drop.
        settled: Whether the last iterated step left the free set as it was.
    """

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
    counted: Tensor | int = 1

    @staticmethod
    def start(
        problem: Problem, x: Tensor, measure: bool = True, gradient: Tensor | None = None
    ) -> "Pivoting":
        """The state at a value of the prox. The first step keeps its free set.

        Without `measure`, that step is taken whatever the residual.
        """
        if gradient is None:
            gradient = problem.hessian.gradient(x, problem.q)
        shift = x.new_zeros(1, 1)
        residual = torch.full_like(problem.pull, torch.inf)
        if measure:
            residual = problem.residual(problem.point(x, gradient))
        return Pivoting(problem, gradient, None, shift, x, residual)

    def advance(self) -> "Pivoting":
        problem, x = self.problem, self.answer
        face = Face.at(problem, x, self.gradient, self.released)
        reduced = Reduced(face.free, self.shift * problem.metric, problem.metric)
        system = newton_system(problem.hessian, reduced, x, **self._settings(face))
        y, pivot = system.solve(face.descent)
        target, broken = x + y, ~(pivot > _LEAST_PIVOT * problem.accuracy.eps)
        end = face.project(target)
        unblocked = end == target
        short = some(~unblocked) | broken
        rows = rows_where(short)
        state = self if not len(rows) else self._after_trouble(face, y, end, rows, pivot)
        point = problem.point(end)
        released, settled, proven = point.r, None, None
        if not problem.hessian.direct:
            settled = ~(short | some(point.r.bool() & ~face.free))
        elif len(rows):
            # Nothing new is freed before the face's minimiser, which rules out cycles. An iterated
            # step is inexact anyway, and too dear to spend on drops alone.
            waiting = (
                torch.zeros_like(end[:1]) if self.released is None else take(self.released, rows)
            )
            released = released.index_copy(0, rows, waiting * take(unblocked, rows))
        if problem.unproven:
            proven = face.free & ((self.shift <= problem.accuracy.indefiniteness) & ~broken)
        return state.replace(
            gradient=point.gradient,
            released=released,
            answer=end,
            residual=problem.residual(point),
            settled=settled,
            proven=proven,
            counted=some(y.bool()),
        )

    def _after_trouble(
        self, face: Face, y: Tensor, end: Tensor, rows: Tensor, pivot: Tensor
    ) -> "Pivoting":
        """Mend `end` in place for the problems `rows`, whose full step is not to be had."""
        part, problem = take(face, rows), self.problem
        broken = ~(pivot > _LEAST_PIVOT * problem.accuracy.eps)
        shorter, pivots = part.shortened(take(y, rows), take(end, rows))
        end.index_copy_(0, rows, torch.where(take(broken, rows), part.x, shorter))
        # A singular step blocks many coordinates even where one pivot would do: it counts half.
        weight = torch.where(pivot > problem.accuracy.eps**0.5, 1.0, 0.5).masked_fill_(broken, 0)
        many = torch.zeros_like(broken).index_copy_(0, rows, pivots > _MOST_PIVOTS)
        strikes = self.strikes + weight * many
        status = None
        if problem.unproven:
            excused = 4 * problem.accuracy.indefiniteness * problem.lipschitz
            status = mark_failed(broken & (self.shift > excused), Status.NOT_CONVEX)
        raised = (1e3 * self.shift).clamp_(min=_FIRST_SHIFT * problem.accuracy.eps)
        shift = torch.where(broken, raised, self.shift)
        return self.replace(
            shift=shift, strikes=strikes, resigned=strikes >= _STRIKES, status=status
        )

    def _settings(self, face: Face) -> dict:
        if self.problem.hessian.direct:
            if (memo := self.problem.memo) is None:
                return {}
            undamped = self.shift == 0
            return {
                "watcher": functools.partial(memo.offer, self.problem.rows, face.free, undamped)
            }
        enough = (0.3 * self.problem.accuracy.aim / self.residual).clamp_(max=_ROUGH)
        tolerance = _ROUGH if self.settled is None else torch.where(self.settled, enough, _ROUGH)
        return {"tolerance": tolerance, "limit": _PRODUCTS}
