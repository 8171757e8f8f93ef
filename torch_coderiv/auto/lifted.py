"""The stages of `method="auto"` for a lifted problem. Each ends with steps on the active set."""

import dataclasses
import math

import torch

from ..batch import select
from ..linalg import Reduced, factor
from ..methods.loop import Loop, State, mark
from ..problem import Problem
from ..solution import Status
from ..termination.farkas import diagnosis
from ..tolerances import precision
from .active_set import ActiveSetSteps
from .interior_point import InteriorPoint
from .multipliers import Multipliers


def resume_on_face(problem: Problem, loop: Loop, reach: float = math.inf) -> Problem:
    """From a start on the right face, one Newton step finds the multipliers too.

    A start whose residual is beyond `reach` is only measured.
    """
    state = ActiveSetSteps.start(
        problem, loop.tolerances.tol, loop.latest(problem), keeps_face=True
    )
    loop.run(
        state.replace(status=mark(state.residual > reach, Status.STALLED)),
        steps=4,
        patience=2,
        near_patience=1,
    )
    return problem


def interior_point(problem: Problem, loop: Loop) -> Problem:
    """It needs no feasible start, and few steps however degenerate the problem is."""
    if not ((g := problem.polyhedral) and g.has_kinks_or_bounds):
        return problem
    near, far = precision(problem.f.q.dtype).half ** 0.5, loop.pending(problem)
    for depth in (10.0, 1e4):  # A start that is too near the boundary crawls.
        if far:
            state = InteriorPoint.start(far, loop.tolerances.tol, _damped_solution(far), 0.0, depth)
            _run_roughly(state, loop, steps=80, patience=30)
        if far := loop.pending(problem, above=near):
            found = diagnosis(far, loop.latest(far), loop.latest(far))
            for status in (Status.INFEASIBLE, Status.UNBOUNDED):
                loop.results.fail(far.rows, found == status, status)
            far = loop.pending(far)
    return _polish(problem, loop)


def multipliers(problem: Problem, loop: Loop) -> Problem:
    """Slower, but it takes groups too, and it finds the proof if there is no solution."""
    for sigma, share in ((1.0, 1.0), (1e4, 1e-2), (1e6, 0.0)):
        if unsolved := loop.pending(problem, above=loop.tolerances.acceptable_tol):
            w = select(loop.results.x, unsolved.rows)
            state = Multipliers.start(unsolved, loop.tolerances.tol, w, sigma)
            _run_roughly(state, loop, steps=300, patience=100, share=share)
            _polish(unsolved, loop)
    return problem


def _polish(problem: Problem, loop: Loop) -> Problem:
    """Newton steps from the best points."""
    if unsolved := loop.pending(problem):
        state = ActiveSetSteps.start(
            unsolved, loop.tolerances.tol, select(loop.results.x, unsolved.rows)
        )
        loop.run(state, steps=8, patience=3, near_patience=2)
    return problem


def _damped_solution(problem: Problem) -> torch.Tensor:
    """A point that nearly meets the rows, as near to the bounds as `q` allows."""
    metric, origin = problem.scaling.metric, torch.zeros_like(problem.f.q)
    point = problem.iterate(problem.g.prox(origin, problem.scaling.step))
    assert problem.kkt and problem.polyhedral
    lower, upper = problem.polyhedral.bounds()
    extra = metric.clone()
    problem.kkt.split(extra)[2].zero_()
    system = factor(problem.f.hessian, Reduced(origin + lower < upper, extra, metric), tol=1e-3)
    return point.x - system.solve(point.gradient)[0].nan_to_num(0, 0, 0)


def _run_roughly(state: State, loop: Loop, steps: int, patience: int, share: float = 1.0) -> None:
    """Until the residual is so small that the face is likely to be right."""
    tol = max(loop.tolerances.tol, share * 0.1 * precision(state.x.dtype).half)
    rough = dataclasses.replace(loop, tolerances=loop.tolerances._replace(tol=tol))
    rough.run(state, steps, patience)
    loop.max_iter = rough.max_iter


LIFTED = (interior_point, multipliers)
