"""How each algorithm is started, in the one form that the table in `stages.py` takes."""

from functools import partial
from typing import Any

import torch

from ..batch import select
from ..linalg import step_time
from ..methods.composite import SemismoothNewton
from ..methods.loop import Loop, State
from ..problems import Constrained, Point, Problem
from .active_set import ActiveSet
from .centring import forbidding, start_from_scratch, start_near
from .multipliers import Multipliers
from .projected_newton import ProjectedNewton
from .proximal_point import ProximalPoint
from .warm_up import warm_up

# Greedy steps pay if one with every coordinate free costs this many times an empty one, and if no
# more than this share is free at the start.
_DEAR, _SPARSE_START = 10, 1 / 8


def newton(
    problem: Problem, loop: Loop, point: Point, warm_up_steps: int = 0, **settings: Any
) -> State:
    """GDNM, after some first-order steps. The `settings` are those of `ProjectedNewton`."""
    x = warm_up(problem, point.x, warm_up_steps).x if warm_up_steps else point.x
    if problem.polyhedral:
        return ProjectedNewton.start(problem, loop, x, **settings)
    return SemismoothNewton.start(problem, x)


def resumed_newton(problem: Problem, loop: Loop, point: Point) -> State:
    """GDNM from the user's start, which need not be feasible."""
    if problem.polyhedral:
        return ProjectedNewton.resume(problem, loop, point.x)
    return SemismoothNewton.start(problem, point.x)


def greedy_newton(problem: Problem, loop: Loop, point: Point) -> State | None:
    """GDNM from zero, freeing a few coordinates at a time, if the columns are nearly parallel."""
    hessian, (count, n), g = problem.f.hessian, point.x.shape, problem.g
    if not (problem.polyhedral and hessian.matrix.dense and point.x.is_cpu and loop.max_iter):
        return None
    dear = step_time(hessian, n, count) > _DEAR * step_time(hessian, 0, 1)
    if not (dear and (problem.scaling.lipschitz > n / 2).all()):
        return None
    x = g.project(torch.zeros_like(point.x))
    if g.free_at(x).sum(1).max() > _SPARSE_START * n:
        return None
    return ProjectedNewton.start(problem, loop, x, greedy=True)


def newton_on_design(
    problem: Problem, loop: Loop, point: Point, regularized: bool = False
) -> State:
    """Newton's method on `A` itself. Cholesky's factor of `A' A` must be `regularized`."""
    shift = 2 * Problem.least_regularization(problem) * regularized
    if not problem.polyhedral:
        return ActiveSet.start(problem, point, keeps_face=True, shift=shift)
    shifts = point.x.new_full((1, 1), shift)
    return ProjectedNewton.start(problem, loop, point.x, shift=shifts, needs_step=False)


def active_set(
    problem: Problem, loop: Loop, point: Point, keeps_face: bool = False, thorough: bool = False
) -> State:
    """From a start on the right face, one step finds the multipliers too."""
    shift = 0.0 if isinstance(problem, Constrained) else problem.least_regularization()
    return ActiveSet.start(problem, point, keeps_face, shift).replace(thorough=thorough)


def interior_point(
    problem: Problem, loop: Loop, point: Point, depth: float = 1.0, forbids: bool = True
) -> State:
    """From near the point. See `forbidding` for a start that `forbids`."""
    start = partial(start_near, near=point, depth=depth)
    return forbidding(problem, start, point.x) if forbids else start(problem)


def infeasible_interior_point(
    problem: Constrained, loop: Loop, point: Point, depth: float, forbids: bool, entrywise: bool
) -> State:
    """From a start of its own. Unless it `forbids` every prohibitive cost, some may be paid:
    those whose variables are off their bounds at the point."""
    start = partial(start_from_scratch, depth=depth, entrywise=entrywise)
    return forbidding(problem, start, None if forbids else point.x)


def proximal_point(problem: Problem, loop: Loop, point: Point) -> State:
    """With its first centre at the point."""
    return ProximalPoint.start(problem, point)


def multipliers(problem: Constrained, loop: Loop, point: Point, sigma: float) -> State:
    """With this first penalty parameter. The multipliers of a point that is far off mislead."""
    far = select(loop.results.residual, problem.index) > 10 * loop.tolerances.far
    return Multipliers.start(problem, point.replace(y=point.y.masked_fill(far, 0)), sigma)
