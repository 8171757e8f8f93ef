"""Newton's method for `L1` and `Box`: GDNM steps that stop at the kinks.

At a feasible point, GDNM's direction minimises the objective on the face where the free
coordinates keep their signs. The envelope's line search would carry a coordinate across its kink
and undo that a step later, which is slow with correlated columns. Here the step is projected on
the face, or cut at the first kink if that gains more, so the objective falls in every step.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import any_entry, dot, rows_where, take
from ..linalg import FactorCache, Reduced, factor, is_direct
from ..methods.loop import Loop, State, mark
from ..operators import Hessian
from ..problem import Problem
from ..solution import Status
from ..termination.rule import residual
from ..tolerances import indefiniteness, precision
from .face import Face

# A cut step drops one coordinate. If this many steps each leave more than that many to drop,
# the next stage is quicker.
_MOST_SLOW_STEPS, _MOST_DROPS = 3, 12
# How far conjugate gradients go with a direction while the free set is still changing.
_ROUGH = 0.1
# From a start with a larger residual, a warm-up is cheaper than the factorisations it saves.
_FAR = 0.1


@dataclass(frozen=True, eq=False)
class ProjectedNewton(State):
    """A feasible point `x` and its gradient.

    Attributes:
        shift: The damping, with a unit diagonal. It is zero until a factorisation fails.
        released: The forward-backward step from `x`, where it may free coordinates.
        slow_steps: How many steps have left too many coordinates to drop.
        settled: Whether the last iterated step left the free set as it was.
    """

    problem: Problem
    tol: float
    cache: FactorCache | None
    x: Tensor
    gradient: Tensor
    residual: Tensor
    shift: Tensor
    released: Tensor | None = None
    slow_steps: Tensor | int = 0
    settled: Tensor | None = None

    @staticmethod
    def start(problem: Problem, loop: Loop, x: Tensor) -> "ProjectedNewton":
        """The state at a value of the prox. The first step keeps its free set."""
        tol, gradient = loop.tolerances.tol, problem.f.gradient(x)
        # A warm-up seldom meets the default tolerance, and a factorised step then settles it.
        if is_direct(problem.f.hessian) and loop.max_iter and not loop.tolerances.chosen:
            found = torch.full_like(x[:, :1], torch.inf)
        else:
            found = residual(problem, problem.iterate(x, gradient), tol)
        return ProjectedNewton(problem, tol, loop.cache, x, gradient, found, x.new_zeros(1, 1))

    @staticmethod
    def resume(problem: Problem, loop: Loop, x: Tensor) -> "ProjectedNewton":
        """The state at any point. It gives up at once if that is far from the solution."""
        assert problem.polyhedral
        if not (is_direct(problem.f.hessian) and loop.max_iter):
            return ProjectedNewton.start(problem, loop, problem.iterate(x).v)
        tol, point = loop.tolerances.tol, problem.iterate(problem.polyhedral.project(x))
        status = mark(residual(problem, point, tol) > _FAR, Status.STALLED)
        unknown, shift = torch.full_like(x[:, :1], torch.inf), x.new_zeros(1, 1)
        state = ProjectedNewton(
            problem, tol, loop.cache, point.x, point.gradient, unknown, shift, point.r
        )
        return state.replace(status=status)

    def advance(self) -> "ProjectedNewton":
        problem, metric = self.problem, self.problem.scaling.metric
        assert problem.polyhedral
        face = Face.at(problem.polyhedral, self.x, self.gradient, self.released)
        reduced = Reduced(face.free, self.shift * metric, metric)
        y, pivot = factor(problem.f.hessian, reduced, **self._settings(face)).solve(face.descent)
        target, singular = self.x + y, ~(pivot > precision(y.dtype).noise / 2)
        x = face.project(target)
        unblocked = x == target
        short = any_entry(~unblocked) | singular
        rows, state = rows_where(short), self
        if len(rows):
            hessian, part = take(problem.f.hessian, rows), take(face, rows)
            shorter, drops = _shortened(part, hessian, take(y, rows), take(x, rows))
            x = x.index_copy(0, rows, torch.where(take(singular, rows), part.x, shorter))
            slow = torch.zeros_like(short).index_copy_(0, rows, drops > _MOST_DROPS)
            state = self._after_trouble(pivot, singular, slow)
        point = problem.iterate(x)
        released, settled = point.r, None
        if not is_direct(problem.f.hessian):
            settled = ~(short | any_entry(point.r.bool() & ~face.free))
        elif len(rows):
            # Nothing new is freed before the face's minimiser, which rules out cycles. An iterated
            # step is inexact anyway, and too dear to spend on drops alone.
            waiting = (
                torch.zeros_like(x[:1]) if self.released is None else take(self.released, rows)
            )
            released = released.index_copy(0, rows, waiting * take(unblocked, rows))
        undamped = self.shift <= (0 if problem.f.convex else indefiniteness(problem.f.data_eps))
        definite = face.free & (undamped & (pivot > precision(y.dtype).noise))
        return state.replace(
            x=x,
            gradient=point.gradient,
            residual=residual(problem, point, self.tol),
            released=released,
            settled=settled,
            definite=definite,
            moved=any_entry(y.bool()),
        )

    def _after_trouble(self, pivot: Tensor, singular: Tensor, slow: Tensor) -> "ProjectedNewton":
        """Damp the `singular` problems more, and give up on those that are too often `slow`."""
        f, levels = self.problem.f, precision(pivot.dtype)
        # A nearly singular step blocks many coordinates even where one drop would do: count half.
        slow_steps = self.slow_steps + torch.where(pivot > levels.half, 1.0, 0.5) * (
            slow & ~singular
        )
        status = mark(slow_steps >= _MOST_SLOW_STEPS, Status.STALLED)
        if not f.convex:
            excused = 4 * indefiniteness(f.data_eps) * self.problem.scaling.lipschitz
            status = mark(singular & (self.shift > excused), Status.NOT_CONVEX, status)
        shift = torch.where(singular, (1e3 * self.shift).clamp_(min=levels.finest), self.shift)
        return self.replace(shift=shift, slow_steps=slow_steps, status=status)

    def _settings(self, face: Face) -> dict:
        if self.settled is not None:
            enough = (0.3 * self.tol / self.residual).clamp_(max=_ROUGH)
            return {"tol": torch.where(self.settled, enough, _ROUGH)}
        if self.cache is None:
            return {"tol": _ROUGH}
        undamped = self.shift == 0
        return {
            "watcher": functools.partial(self.cache.offer, self.problem.rows, face.free, undamped)
        }


def _shortened(face: Face, hessian: Hessian, y: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
    """The better of the projected step and the cut one, and how many are left to drop."""
    (t, cut), move = face.cut(y, projected), projected - face.x
    gain = dot(move, torch.add(face.descent, hessian(move), alpha=-0.5))
    better = gain >= t * (1 - t / 2) * dot(y, face.descent)
    # A step along the null space blocks half of them, but only the surplus must go.
    surplus = face.free.sum(1, keepdim=True) - (
        hessian.rank if hessian.matrix.dense else y.shape[1]
    )
    drops = torch.where(surplus > 0, surplus, (projected != face.x + y).sum(1, keepdim=True))
    return torch.where(better, projected, cut), drops.masked_fill_(better, 0)
