"""The stages of `method="auto"`, the cheap ones first. A problem leaves once it is solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg import factorisable, is_direct
from ..methods.composite import SemismoothNewton
from ..methods.envelope import Envelope
from ..methods.loop import Loop
from ..methods.results import Results
from ..problem import Problem
from ..solution import Status
from ..termination.convexity import convexified
from ..termination.rays import lies_on_ray
from ..tolerances import precision
from .interior_point import InteriorPoint
from .projected_newton import ProjectedNewton
from .proximal_point import GDNM, ProximalPoint
from .warm_up import warm_up

# Takes the problems from their latest points, and returns them in the form that it left them in.
Stage = Callable[[Problem, Loop], Problem]


def resume(problem: Problem, loop: Loop) -> Problem:
    """From a start near the solution, a few Newton steps cost less than a warm-up."""
    return newton(problem, loop, steps=12, resumed=True)


def warm_up_and_newton(problem: Problem, loop: Loop) -> Problem:
    """First-order steps find most of the free set cheaply. Most problems then need one step."""
    problem, x, _ = warm_up(problem, loop.latest(problem), 200)
    loop.results.update(problem.rows, latest=x)
    return newton(problem, loop, steps=20 if is_direct(problem.f.hessian) else 12)


def factorise(problem: Problem, loop: Loop) -> Problem:
    """The later stages need a convex `Q` and accurate solves, which iteration has not given."""
    loop.cache = None  # Q may get a ridge, which the derivative must not see.
    if not is_direct(problem.f.hessian):
        hessian = factorisable(problem.f.hessian, problem.f.q, problem.g.separable)
        if hessian is None:
            problem, x, _ = warm_up(problem, loop.latest(problem), 1500)
            loop.results.update(problem.rows, latest=x)
            return newton(problem, loop, steps=30)
        problem = newton(problem.with_hessian(hessian), loop, steps=6)
    if problem.f.hessian.matrix.dense and not problem.f.convex:
        problem = made_convex(problem, loop.results)
    return problem


def interior_point(problem: Problem, loop: Loop) -> Problem:
    """Moves all bounds and kinks at once, where an active set would change one at a time."""
    if problem.polyhedral and problem.polyhedral.has_kinks_or_bounds:
        tol = loop.tolerances.tol
        loop.run(InteriorPoint.start(problem, tol, loop.latest(problem)), steps=50, patience=15)
        # One that is still far from solved started too near the boundary, and crawled.
        if far := loop.pending(problem, above=100 * loop.tolerances.stall_tol):
            loop.run(InteriorPoint.start(far, tol, loop.latest(far), depth=1e4), 50, patience=15)
    return problem


def proximal_point(problem: Problem, loop: Loop) -> Problem:
    """Slower, but it takes any penalty, and its Newton systems are never singular."""
    tol, refined = loop.tolerances.tol, loop.results.certified is not None
    enough = loop.tolerances.acceptable_tol if refined else 0.0  # Refinement finds the last digits.
    if unsolved := loop.pending(problem, above=enough):
        state = ProximalPoint.start(unsolved, tol, loop.latest(unsolved))
        loop.run(state, steps=400, patience=50, near_patience=3 if refined else 25)
    if unsolved := loop.pending(problem, above=enough):  # Its damping held back small columns.
        newton(unsolved, loop, steps=8)
    return problem


COLD: tuple[Stage, ...] = (warm_up_and_newton, factorise, interior_point, proximal_point)
WARM = (resume, *COLD)


def solve_auto(problem: Problem, loop: Loop, stages: tuple[Stage, ...]) -> None:
    """Run the stages on the problems that are neither solved nor proved unbounded."""
    for stage in stages:
        if (unsolved := loop.pending(stage(problem, loop))) is None:
            return
        problem = unsolved
        if (ray := lies_on_ray(problem, loop.latest(problem))) is not None:
            loop.results.fail(problem.rows, ray, Status.UNBOUNDED)
            if (unsolved := loop.pending(problem)) is None:
                return
            problem = unsolved


def newton(problem: Problem, loop: Loop, steps: int = 20, resumed: bool = False) -> Problem:
    """GDNM's steps from the latest points, at most about as many as the next stage would cost."""
    x, tol = loop.latest(problem), loop.tolerances.tol
    if problem.polyhedral:
        start = ProjectedNewton.resume if resumed else ProjectedNewton.start
        loop.run(start(problem, loop, x), steps, patience=steps)
    else:
        envelope = Envelope(problem, problem.scaling.metric)
        state = SemismoothNewton.start(problem, tol, x, envelope, GDNM, Status.STALLED)
        loop.run(state, steps, patience=4)
    return problem


def made_convex(problem: Problem, results: Results) -> Problem:
    """Fail the problems that are not convex, and mend those that rounding left indefinite."""
    problem, concave = convexified(problem)
    results.fail(problem.rows, concave, Status.NOT_CONVEX)
    if isinstance(problem.f.uncertainty, Tensor):
        if results.uncertainty is None:
            results.uncertainty = torch.full_like(results.residual, precision(results.x.dtype).eps)
        results.update(problem.rows, uncertainty=problem.f.uncertainty.expand(len(problem.rows), 1))
    return problem
