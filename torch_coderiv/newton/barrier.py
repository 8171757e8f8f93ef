"""The fallback for `L1` and `Box`: a primal-dual barrier method with Mehrotra's corrector.

Any active-set rule frees a degenerate chain one coordinate a step. Smoothing the bounds and kinks
moves all of them at once, so the number of steps hardly depends on the problem. Stopped at a
fixed barrier weight, the same method finds the point at which `smoothing` differentiates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import peak
from ..linear import Reduced, newton_system
from ..penalties import Polyhedral
from .envelope import Problem
from .loop import State
from .slacks import Slacks, start_inside

# The share of the way to the boundary that a step may go.
_CAUTION = 0.995
# The method needs accurate directions, and is the last resort where they are iterated for.
_PRODUCTS = 20_000
# This many short steps in a row mean that the start was too close to the boundary.
_SHORT, _MOST_SHORT_STEPS = 0.2, 5


@dataclass(frozen=True, eq=False)
class Barrier(State):
    """An interior point `x`. `weight` is where the barrier stops: 0 to solve the problem itself."""

    problem: Problem
    weight: float
    free: Tensor | None
    x: Tensor
    gradient: Tensor
    slacks: Slacks
    shift: Tensor
    answer: Tensor
    residual: Tensor
    short_steps: Tensor | int = 0
    resigned: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tensor, weight: float = 0.0, depth: float = 1.0) -> "Barrier":
        """The state at a well-centred point near `x`, `depth` times as far inside as seems due."""
        assert isinstance(problem.penalty, Polyhedral)
        x, free, slacks = start_inside(problem, problem.penalty, x, weight, depth)
        shift = x.new_full((len(x), 1), problem.accuracy.eps**0.85)
        return Barrier._at(problem, weight, free, x, slacks, shift)

    def advance(self) -> "Barrier":
        problem, slacks = self.problem, self.slacks
        extra = torch.addcmul(slacks.curvature(), self.shift, problem.metric)
        reduced = Reduced(self.free, extra, problem.metric)
        system = newton_system(
            problem.hessian, reduced, self.x, tolerance=1e-8, limit=_PRODUCTS, reuse=True
        )
        imbalance, products = self.gradient + slacks.force(), slacks.s * slacks.z

        def direction(wanted: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            offset = slacks.offset(self.x, wanted)
            dx, pivot = system.solve(-imbalance - offset)
            return dx, *slacks.motion(self.x, dx, wanted), pivot

        _, ds, dz, pivot = direction(-products)
        t = slacks.room(ds, dz).clamp_(max=1)[:, None]
        gap = slacks.mean(products)
        predicted = slacks.mean(torch.addcmul(slacks.s, t, ds) * torch.addcmul(slacks.z, t, dz))
        target = (predicted / gap).pow_(3).clamp_(1e-6, 1).mul_(gap)
        # The corrector is scaled by the predictor's step, or a blocked one would mislead it.
        wanted = target.clamp(min=self.weight)[:, None] - products
        wanted -= ds * dz * (t * (target > self.weight)[:, None])
        dx, ds, dz, _ = direction(wanted)
        t = (_CAUTION * slacks.room(ds, dz)).clamp_(max=1)
        moved = (pivot > 0) & t.isfinite()
        x = torch.where(moved, torch.addcmul(self.x, t, dx), self.x)
        shift = torch.where(moved, self.shift, 100 * self.shift)
        state = self._at(problem, self.weight, self.free, x, slacks.moved(t, ds, dz, moved), shift)
        short_steps = (t < _SHORT) * (self.short_steps + 1)
        resigned = None if self.weight else short_steps >= _MOST_SHORT_STEPS
        return state.replace(short_steps=short_steps, resigned=resigned)

    @staticmethod
    def _at(
        problem: Problem,
        weight: float,
        free: Tensor | None,
        x: Tensor,
        slacks: Slacks,
        shift: Tensor,
    ) -> "Barrier":
        point = problem.point(x)
        if weight:
            # Stationarity, stated as a forward-backward residual, and the distance to the centre.
            imbalance = point.gradient + slacks.force()
            imbalance = imbalance if free is None else imbalance * free
            scale = problem.metric / (problem.metric + slacks.curvature())
            residual = problem.residual(point.replace(r=imbalance * problem.step * scale))
            off_centre = peak(((slacks.s * slacks.z / weight - 1) * slacks.on).flatten(1))
            answer, residual = x, torch.maximum(residual, off_centre / 100)
        else:
            answer, residual = point.v, problem.residual(problem.point(point.v))
        return Barrier(problem, weight, free, x, point.gradient, slacks, shift, answer, residual)
