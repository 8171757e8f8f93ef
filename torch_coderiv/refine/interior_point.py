"""The interior-point method for `L1` and `Box`, for a face that is far from right."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..auto.slacks import Slacks, mehrotra
from ..linalg import Reduced
from ..tolerances import precision
from .newton import Refining
from .point import RefinedSolver


@dataclass(frozen=True, eq=False)
class InteriorSteps(Refining):
    """The point is interior, and only its coordinates `free` can move."""

    free: Tensor
    slacks: Slacks

    def advance(self) -> "InteriorSteps":
        problem, point, slacks, sizes = self.problem, self.point, self.slacks, self.sizes()
        metric, noise = problem.scaling.metric, precision(point.z.dtype).noise
        extra = torch.addcmul(slacks.curvature(), noise * sizes.misfit / sizes.data, metric)
        solver, solved = RefinedSolver(problem, self.fit, Reduced(self.free, extra, metric)), []

        def solve(rhs: Tensor) -> Tensor:
            solved.append(solver.solve(rhs))
            return solved[-1].z

        t, _, ds, dz = mehrotra(slacks, point.z, point.gradient, solve)
        moved = point.moved(problem, self.fit, solved[-1], t.nan_to_num(0))
        return self.judged(moved, slacks=slacks.moved(t, ds, dz, t.isfinite()))
