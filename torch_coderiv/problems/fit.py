"""Least squares on `A` itself, so that the error grows with cond(A) and not with its square.

The misfit is a variable of its own. Each step adds `A d` to it, and it is never computed afresh.
So it takes in corrections that are too small to change `x`, and the gradient `A' misfit` is
accurate relative to the misfit, and not just to `b`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import inf_norm, safe_norm
from ..linalg import Reduced, factor, refined
from ..losses import Fit
from ..tolerances import precision
from .composite import NewtonResult, NewtonSolve, Problem
from .point import Point
from .scaling import Sizes

# Each refinement of a direction gains the digits that cond(A) leaves: four or more, up to 1e12.
_MOST_REFINEMENTS = 12
# The gradient of a misfit is off by up to this many roundings.
_GRADIENT_ROUNDINGS = 3


def data_size(problem: Problem, x: Tensor) -> Tensor:
    """`|A| |x| + |b|`."""
    scaling = problem.scaling
    size = scaling.lipschitz.sqrt() * safe_norm(x * scaling.x_weight) + problem.f.b_norm
    return size.clamp_(min=precision(x.dtype).tiny ** 0.5)


def fit_sizes(problem: Problem, x: Tensor, misfit_norm: Tensor) -> Sizes:
    """That, and the misfit. The latter has a floor, as an exact fit has none."""
    data, levels = data_size(problem, x), precision(x.dtype)
    return Sizes(data, misfit_norm + (problem.f.b_norm + levels.eps * data) / levels.growth)


@dataclass(frozen=True, eq=False)
class FitProblem(Problem):
    """`data` holds `A` and `b`.

    No point whose relative objective is above the `ceiling` counts, as a huge one can have a small
    backward error.
    """

    data: Fit
    ceiling: Tensor

    def fit(self) -> Fit:
        return self.data

    def at(self, point: Point) -> Point:
        misfit = self.data.misfit(point.x)
        return Point(point.x, misfit=misfit, gradient=self.data.gradient(point.x, misfit))

    def with_values(self, point: Point, values: Sequence[Tensor]) -> Point:
        """The misfit stays: the certificate measures how far that is from the new point's own."""
        (x,), ridge = values, self.data.ridge
        gradient = point.gradient if ridge is None else point.gradient + ridge * (x - point.x)
        return point.replace(x=x, gradient=gradient)

    def moved(self, point: Point, d: Point, t: Tensor | float = 1.0) -> Point:
        """The gradient keeps its old rounding while that is small, as fresh rounding would be a
        new error for the next step to chase."""
        end, fit = point.combined(d, lambda part, change: part + t * change), self.data
        fresh, root = fit.gradient(end.x, end.misfit), self.scaling.unpooled().root
        rounding = _GRADIENT_ROUNDINGS * precision(root.dtype).eps * fit.norm(end.x, end.misfit)
        allowed = rounding * root
        return end.replace(gradient=end.gradient.clamp(fresh - allowed, fresh + allowed))

    def arrived(self, point: Point, d: Point, t: Tensor | None, x: Tensor) -> Point:
        if t is not None:
            d, t = self.change(x - point.x).where(t.isnan(), d), t.nan_to_num(1.0)
        return self.moved(point, d, 1.0 if t is None else t).replace(x=x)

    def feasible(self, point: Point) -> Point:
        """Only what is off the face moves, as the misfit of a full step could not be told."""
        if self.polyhedral:
            return self.with_values(point, [self.g.project(point.x)])
        return self.with_values(point, [self.sharpened(point).blocks(point)[0].on_face()[1]])

    def change(self, dx: Tensor) -> Point:
        image = self.data.design.mv(dx)
        return Point(dx, misfit=image, gradient=self.data.gradient(dx, image))

    def energy(self, dx: Tensor) -> Tensor:
        return self.data.norm(dx, self.data.design.mv(dx))

    def sizes(self, point: Point) -> Sizes:
        return fit_sizes(self, point.x, self.data.norm(point.x, point.misfit))

    def sharpened(self, point: Point) -> "FitProblem":
        sizes = self.sizes(point)
        return self.with_lipschitz(sizes.gradient / sizes.data)

    def least_regularization(self) -> float:
        return 0.0  # It depends on the point, so `newton_system` adds it.

    def newton_system(
        self, point: Point, reduced: Sequence[Reduced], shift: Tensor | float, **settings: Any
    ) -> NewtonSolve:
        """Directions are refined on `A`, until only the rounding of the gradient is left."""
        levels, sizes, own = precision(point.x.dtype), self.sizes(point), self.scaling.unpooled()
        # With less, the gradient's rounding would move the point far along a null direction.
        least = levels.noise * sizes.gradient / sizes.data * own.scale / self.scaling.scale
        system = reduced[0].shifted(least.clamp(min=shift))
        inverse = factor(self.f.hessian, system, tol=levels.half, reuse=True)
        weigh = functools.partial(_on_face, system, own.root)

        def solve(rhs: Sequence[Tensor], moves: Sequence[Tensor] = ()) -> NewtonResult:
            start = self.change(moves[0] if moves else torch.zeros_like(point.x))
            rounding = 2 * levels.eps * weigh(rhs[0])

            def corrected(d: Point, left: Tensor) -> Point:
                correction = self.change(inverse.solve(left)[0].nan_to_num_(0, 0, 0))
                d = self.moved(d, correction)
                # A correction that cancels most of d would leave its own rounding behind.
                cancelled = self.scaling.x_norm(correction.x) > 2 * self.scaling.x_norm(d.x)
                return self.change(d.x).where(cancelled, d) if cancelled.any() else d

            def residual(d: Point) -> tuple[Tensor, Tensor]:
                left = rhs[0] - d.gradient - system.penalty_product(d.x - start.x)
                return left, weigh(left) - 2 * levels.eps * self.data.norm(d.x, d.misfit)

            first = corrected(start, rhs[0] - start.gradient)
            d, _ = refined(first, corrected, residual, rounding, _MOST_REFINEMENTS)
            return NewtonResult(d, torch.ones_like(rounding))

        return solve


def _on_face(system: Reduced, root: Tensor, v: Tensor) -> Tensor:
    """The norm of a gradient along the free directions, with unit columns."""
    return inf_norm(system.root()(v) / root)
