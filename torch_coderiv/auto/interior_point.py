"""For `L1` and `Box`: a primal-dual interior-point method with Mehrotra's corrector.

Any active-set rule frees a degenerate chain one coordinate a step. Smoothing the bounds and kinks
moves all of them at once, so the number of steps hardly depends on the problem. Stopped at a
fixed barrier weight, the same method finds the point at which `smoothing` differentiates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import inf_norm, select
from ..linalg import Reduced, factor
from ..methods.loop import Loop, State, mark
from ..penalties import Box
from ..problem import Iterate, Problem
from ..solution import Status
from ..termination.rule import residual
from ..tolerances import precision
from .slacks import Slacks, mehrotra, start_inside

# The method needs accurate directions, even where they are iterated for.
_PRODUCTS = 20_000
# So many steps in a row shorter than this mean that the start was too close to the boundary.
_SHORT, _MOST_SHORT_STEPS = 0.2, 5


@dataclass(frozen=True, eq=False)
class InteriorPoint(State):
    """The `interior` point, the coordinates that are `free` to move, and their slacks.

    Attributes:
        weight: Where the barrier stops: 0 to solve the problem itself.
        shift: The damping, with a unit diagonal, which grows when a factorisation fails.
        size: That of the start, in the same units.
    """

    problem: Problem
    tol: float
    weight: float
    free: Tensor
    slacks: Slacks
    shift: Tensor
    size: Tensor
    short_steps: Tensor
    interior: Tensor
    gradient: Tensor
    x: Tensor
    residual: Tensor

    @staticmethod
    def start(
        problem: Problem,
        tol: float,
        x: Tensor,
        weight: float = 0.0,
        depth: float = 1.0,
        room: float = 0.0,
    ) -> "InteriorPoint":
        """The state at a well-centred point near `x`, `depth` times as far inside as seems due.

        The bounds of a lifted problem are moved out by the share `room` of its size.
        """
        x, free, slacks = start_inside(problem, x, weight, depth)
        zero, size = torch.zeros_like(x[:, :1]), problem.scaling.x_norm(x) + problem.scaling.q_norm
        shift = zero + 2 * precision(x.dtype).finest
        if problem.kkt:
            # Its factor has damping of its own, but rounded rows may conflict by their rounding.
            shift = 1e-4 * shift + problem.f.row_eps
            slacks = slacks.widened(x, problem.f.row_eps, room * size / problem.scaling.root)
        state = InteriorPoint(problem, tol, weight, free, slacks, shift, size, zero, x, x, x, zero)
        return state._at(x, slacks)

    def advance(self) -> "InteriorPoint":
        problem = self.problem
        slacks = self.slacks
        x = self.interior
        metric = self.problem.scaling.metric
        shift = self.shift
        if problem.f.hessian.rank < x.shape[1] and not self.weight:
            # The barrier would push x out along a wide design's solutions, if they have no end.
            shift = shift + slacks.mean(slacks.s * slacks.z) / self.size / self.size
        reduced = Reduced(self.free, torch.addcmul(slacks.curvature(), shift, metric), metric)
        tol = precision(x.dtype).half
        system = factor(problem.f.hessian, reduced, tol=tol, max_products=_PRODUCTS, reuse=True)

        def solve(rhs: Tensor) -> Tensor:
            dx, pivot = system.solve(rhs)
            return dx.masked_fill(~(pivot > 0), torch.nan)

        t, dx, ds, dz = mehrotra(slacks, x, self.gradient, solve, self.weight)
        moved = t.isfinite()
        x, slacks = torch.where(moved, torch.addcmul(x, t, dx), x), slacks.moved(t, ds, dz, moved)
        short_steps = (t < _SHORT) * (self.short_steps + 1)
        status = None if self.weight else mark(short_steps >= _MOST_SHORT_STEPS, Status.STALLED)
        if problem.kkt:  # It has no solution, or no interior.
            far = problem.scaling.x_norm(x) * precision(x.dtype).half > 10 * self.size
            status = mark(far, Status.STALLED, status)
        shift = torch.where(moved, self.shift, 100 * self.shift)
        return self.replace(shift=shift, short_steps=short_steps, status=status)._at(x, slacks)

    def _at(self, interior: Tensor, slacks: Slacks) -> "InteriorPoint":
        problem, point = self.problem, self.problem.iterate(interior)
        if self.weight:
            x, found = interior, self._barrier_residual(point, slacks)
        else:
            x, found = point.v, residual(problem, problem.iterate(point.v), self.tol)
        return self.replace(
            slacks=slacks, interior=interior, gradient=point.gradient, x=x, residual=found
        )

    def _barrier_residual(self, point: Iterate, slacks: Slacks) -> Tensor:
        """Stationarity, with the barrier's force in the gradient, and the distance off centre."""
        scaling, gradient = self.problem.scaling, point.gradient + slacks.force()
        r = (
            gradient
            * self.free
            * scaling.step
            * scaling.metric
            / (scaling.metric + slacks.curvature())
        )
        held = Box(*(point.x.masked_fill(self.free, side) for side in (-torch.inf, torch.inf)))
        found = residual(
            self.problem.replace(g=held), point.replace(gradient=gradient, r=r), self.tol
        )
        off_centre = inf_norm(((slacks.s * slacks.z / self.weight - 1) * slacks.on).flatten(1))
        return found.maximum(off_centre / 100)


def centre(problem: Problem, loop: Loop, weight: float) -> None:
    """Solve the barrier problem of this weight, from the latest points."""
    x, tol, room = loop.results.latest, loop.tolerances.tol, precision(problem.f.q.dtype).half
    growth, scaling = precision(x.dtype).growth, problem.scaling
    bound = scaling.divergence_bound + growth * weight**0.5  # The barrier moves `x`, as `q` does.
    problem = problem.replace(scaling=scaling.replace(divergence_bound=bound))
    # Rows may leave no interior, and then get a sliver of one.
    attempts = ((1.0, 0.0, 40), (100.0, room, 200)) if problem.kkt else ((1.0, 0.0, loop.max_iter),)
    for depth, width, steps in attempts:
        if part := loop.pending(problem, above=loop.tolerances.acceptable_tol):
            state = InteriorPoint.start(part, tol, select(x, part.rows), weight, depth, width)
            loop.run(state, steps, patience=30)
