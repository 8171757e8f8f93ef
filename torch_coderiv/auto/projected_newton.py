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
from ..linalg import FactorCache, Reduced, factor, is_direct, step_time
from ..linalg.cg import ConjugateGradients
from ..methods.loop import Loop, State, mark
from ..methods.results import OPEN
from ..operators import Hessian
from ..problem import Iterate, Problem
from ..solution import Status
from ..termination.rule import residual
from ..tolerances import indefiniteness, precision
from .face import Face

# The method gives up once it has cost as much as this many steps with every coordinate free,
# which is about what the next stage takes. The first few steps are not worth pricing.
_BUDGET, _UNPRICED_STEPS = 12, 3
# Where launches are the cost, a step takes about this share of that stage's.
_LAUNCH_SHARE = 0.5
# A cut step drops one coordinate. One that leaves more than this many to drop counts four times.
_MOST_DROPS = 12
# A greedy step frees one coordinate, and one more for each so many that are free.
_FREE_PER_ENTRY = 6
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
        spent: The cost so far, in steps with every coordinate free.
        greedy: Whether only the worst violators are freed, which keeps the free set small.
        max_products: What conjugate gradients may spend on a step before the method gives up.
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
    steps: int = 0
    spent: Tensor | float = 0.0
    greedy: bool = False
    max_products: int = 2000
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
        problem, hessian, metric = self.problem, self.problem.f.hessian, self.problem.scaling.metric
        assert problem.polyhedral
        face = Face.at(problem.polyhedral, self.x, self.gradient, self.released)
        system = factor(
            hessian, Reduced(face.free, self.shift * metric, metric), **self._settings(face)
        )
        y, pivot = system.solve(face.descent)
        target, singular = self.x + y, ~(pivot > precision(y.dtype).noise / 2)
        x = face.project(target)
        unblocked = x == target
        short = any_entry(~unblocked) | singular
        rows, state, weight, owed = rows_where(short), self, None, None
        if len(rows):
            part = take(face, rows)
            shorter, drops, surplus = _shortened(
                part, take(hessian, rows), take(y, rows), take(x, rows)
            )
            owed = torch.zeros_like(self.residual).index_copy_(0, rows, surplus.to(x.dtype))
            x = x.index_copy(0, rows, torch.where(take(singular, rows), part.x, shorter))
            slow = torch.zeros_like(short).index_copy_(0, rows, drops > _MOST_DROPS) & ~singular
            # A nearly singular step blocks many coordinates even where one drop would do.
            state = self._damped(singular)
            weight = slow * torch.where(pivot > precision(y.dtype).half, 3, 1)
        point = problem.iterate(x)
        released, settled = self._worst(point, face) if self.greedy else point.r, None
        if isinstance(system, ConjugateGradients):
            settled = ~(short | any_entry(point.r.bool() & ~face.free))
            state = state.replace(
                status=mark(~system.solved & ~singular, Status.STALLED, state.status)
            )
        elif len(rows):
            # Nothing new is freed before the face's minimiser, which rules out cycles. An iterated
            # step is inexact anyway, and too dear to spend on drops alone.
            waiting = (
                torch.zeros_like(x[:1]) if self.released is None else take(self.released, rows)
            )
            released = released.index_copy(0, rows, waiting * take(unblocked, rows))
        undamped = self.shift <= (0 if problem.f.convex else indefiniteness(problem.f.data_eps))
        return state._charged(face, weight, owed).replace(
            x=x,
            gradient=point.gradient,
            residual=residual(problem, point, self.tol),
            released=released,
            settled=settled,
            definite=face.free & (undamped & (pivot > precision(y.dtype).noise)),
            moved=any_entry(y.bool()),
        )

    def _damped(self, singular: Tensor) -> "ProjectedNewton":
        """More damping for the `singular` problems, unless they have shown to be not convex."""
        f, status = self.problem.f, None
        if not f.convex:
            excused = 4 * indefiniteness(f.data_eps) * self.problem.scaling.lipschitz
            status = mark(singular & (self.shift > excused), Status.NOT_CONVEX)
        raised = (1e3 * self.shift).clamp_(min=precision(self.x.dtype).finest)
        return self.replace(shift=torch.where(singular, raised, self.shift), status=status)

    def _charged(self, face: Face, weight: Tensor | None, owed: Tensor | None) -> "ProjectedNewton":
        """Add a step's cost, and `weight` times as much again. Give up if the budget is spent, or
        will be after the steps that are `owed`."""
        if self.steps < _UNPRICED_STEPS and weight is None:
            return self.replace(steps=self.steps + 1)
        hessian, (count, n) = self.problem.f.hessian, self.x.shape
        share = torch.ones_like(self.residual)
        if hessian.matrix.dense and not share.is_cpu:
            share = share * _LAUNCH_SHARE
        elif hessian.matrix.dense:
            share *= step_time(hessian, face.free.sum(1, True) * share, count)
            share /= step_time(hessian, n, count)
        spent = self.spent + (share if weight is None else share * (1 + weight))
        status = mark((spent if owed is None else spent + owed * share) >= _BUDGET, Status.STALLED)
        if self.status is not None:
            status = torch.where(self.status == OPEN, status, self.status)
        return self.replace(steps=self.steps + 1, spent=spent, status=status)

    def _worst(self, point: Iterate, face: Face) -> Tensor:
        """The step `r` on the few held coordinates where it is longest."""
        size = (point.r * self.problem.scaling.root).abs_().masked_fill_(face.free, 0)
        longest = size.topk(min(size.shape[1], 8)).values
        extra = (face.free.sum(1, keepdim=True) // _FREE_PER_ENTRY).clamp_(max=longest.shape[1] - 1)
        return point.r * (size >= longest.gather(1, extra))

    def _settings(self, face: Face) -> dict:
        if not is_direct(self.problem.f.hessian):
            enough = (0.3 * self.tol / self.residual).clamp_(max=_ROUGH)
            tol = _ROUGH if self.settled is None else torch.where(self.settled, enough, _ROUGH)
            return {"tol": tol, "max_products": self.max_products}
        if self.cache is None:
            return {}
        offer = functools.partial(self.cache.offer, self.problem.rows, face.free, self.shift == 0)
        return {"watcher": offer}


def _shortened(face: Face, hessian: Hessian, y: Tensor, projected: Tensor) -> tuple[Tensor, ...]:
    """The better of the projected step and the cut one; and after a cut one, how many seem to be
    left to drop, and how many surely are."""
    (t, cut), move = face.cut(y, projected), projected - face.x
    gain = dot(move, torch.add(face.descent, hessian(move), alpha=-0.5))
    better = gain >= t * (1 - t / 2) * dot(y, face.descent)
    # A step along the null space blocks half of them, but only the surplus must go.
    surplus = face.free.sum(1, keepdim=True) - (
        hessian.rank if hessian.matrix.dense else y.shape[1]
    )
    drops = torch.where(surplus > 0, surplus, (projected != face.x + y).sum(1, keepdim=True))
    return torch.where(better, projected, cut), drops * ~better, surplus.clamp_(min=0) * ~better
