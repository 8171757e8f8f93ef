"""The stages of `method="auto"`, the cheap ones first. A problem leaves once it is solved."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import select
from ..linalg import factorisable, is_direct, step_time
from ..methods.composite import SemismoothNewton
from ..methods.envelope import Envelope
from ..methods.loop import Loop
from ..methods.results import Results
from ..problem import Problem
from ..solution import Status
from ..termination.convexity import convexified
from ..termination.rays import lies_on_ray
from ..tolerances import REFINABLE, precision
from .compiled import SHARED_ORDER, improve
from .compiled_sparse import full_steps, has_sparse_kernels, interior_steps
from .interior_point import InteriorPoint
from .projected_newton import ProjectedNewton
from .proximal_point import GDNM, ProximalPoint
from .warm_up import warm_up

# Takes the problems from their latest points, and returns them in the form that it left them in.
Stage = Callable[[Problem, Loop], Problem]

# Conjugate gradients take about the first number of products for a Newton step on an easy problem.
# One that needs the second is hard.
_FEW_PRODUCTS, _MANY_PRODUCTS = 40, 400
_NEWTON_STEPS = 30


def resume(problem: Problem, loop: Loop) -> Problem:
    """From a start near the solution, a few Newton steps cost less than a warm-up."""
    problem = _factorised(problem, _FEW_PRODUCTS)
    if improve(problem, loop):
        return problem
    return newton(problem, loop, steps=12, resumed=True)


def grow_support(problem: Problem, loop: Loop) -> Problem:
    """Nearly parallel columns defeat first-order steps, but their solutions are sparse: free a
    few coordinates at a time, where a step on all of them would be dear."""
    problem = _factorised(problem, _FEW_PRODUCTS)
    if improve(problem, loop):
        return problem
    hessian, (count, n) = problem.f.hessian, problem.f.q.shape
    dear = hessian.matrix.dense and step_time(hessian, n, count) > 10 * step_time(hessian, 0, 1)
    if (
        dear
        and problem.f.q.is_cpu
        and problem.polyhedral
        and loop.max_iter
        and (problem.scaling.lipschitz > n / 2).all()
    ):
        x = problem.polyhedral.project(torch.zeros_like(problem.f.q))
        if not problem.polyhedral.free_at(x).sum(1).max() > n // 8:
            loop.run(ProjectedNewton.start(problem, loop, x).replace(greedy=True), 45, patience=45)
    return problem


def sparse_kernels(problem: Problem, loop: Loop) -> Problem:
    """With a sparse factor at hand, compiled steps cost less than a warm-up's torch calls."""
    if has_sparse_kernels(problem, loop):
        full_steps(problem, loop)
        if unsolved := _beyond_refinement(problem, loop):
            interior_steps(unsolved, loop)
    return problem


def warm_up_and_newton(problem: Problem, loop: Loop) -> Problem:
    """First-order steps find most of the free set cheaply. Most problems then need one step."""
    problem, x, _ = warm_up(_factorised(problem, _FEW_PRODUCTS), loop.latest(problem), 200)
    loop.results.update(problem.rows, latest=x)
    # A free set that the earlier stages could not settle is unlikely to settle now.
    taken = int(select(loop.results.iterations, problem.rows).min()) if x.is_cpu else 0
    return newton(problem, loop, max(6, _NEWTON_STEPS - taken), max_products=_MANY_PRODUCTS)


def newton_at_once(problem: Problem, loop: Loop) -> Problem:
    """For a start that comes with its warm-up done."""
    problem = _factorised(problem, _FEW_PRODUCTS)
    unsolved = loop.pending(problem) if improve(problem, loop) else problem
    if unsolved and has_sparse_kernels(unsolved, loop):
        sparse_kernels(unsolved, loop)
    elif unsolved:
        newton(unsolved, loop, max_products=_MANY_PRODUCTS)
    return problem


def many_small_steps(problem: Problem, loop: Loop) -> Problem:
    """Where a free set settles only a few coordinates at a time, the kernel's steps are cheap."""
    if problem.f.q.shape[1] > SHARED_ORDER:
        improve(problem, loop, patient=True)
    return problem


def factorise(problem: Problem, loop: Loop) -> Problem:
    """The later stages need a convex `Q` and accurate solves, which iteration has not given."""
    loop.cache = None  # Q may get a ridge, which the derivative must not see.
    if not is_direct(problem.f.hessian):
        if not is_direct((problem := _factorised(problem, _MANY_PRODUCTS)).f.hessian):
            problem, x, _ = warm_up(problem, loop.latest(problem), 1500)
            loop.results.update(problem.rows, latest=x)
        if has_sparse_kernels(problem, loop):
            sparse_kernels(problem, loop)
        else:
            newton(problem, loop, steps=6 if is_direct(problem.f.hessian) else 30)
        if not (unsolved := loop.pending(problem)):
            return problem
        problem = _factorised(unsolved, math.inf)
    if problem.f.hessian.matrix.dense and not problem.f.convex:
        problem = made_convex(problem, loop.results)
    return problem


def interior_point(problem: Problem, loop: Loop) -> Problem:
    """Moves all bounds and kinks at once, where an active set would change one at a time."""
    g, tol = problem.polyhedral, loop.tolerances.tol
    if g and g.has_kinks_or_bounds and (unsolved := _beyond_refinement(problem, loop)):
        loop.run(InteriorPoint.start(unsolved, tol, loop.latest(unsolved)), steps=50, patience=15)
        # One that is still far from solved started too near the boundary, and crawled.
        if far := loop.pending(problem, above=100 * loop.tolerances.stall_tol):
            loop.run(InteriorPoint.start(far, tol, loop.latest(far), depth=1e4), 50, patience=15)
    return problem


def proximal_point(problem: Problem, loop: Loop) -> Problem:
    """Slower, but it takes any penalty, and its Newton systems are never singular."""
    tol, refined = loop.tolerances.tol, loop.results.certified is not None
    if unsolved := _beyond_refinement(problem, loop):
        state = ProximalPoint.start(unsolved, tol, loop.latest(unsolved))
        loop.run(state, steps=400, patience=50, near_patience=3 if refined else 25)
    if unsolved := _beyond_refinement(problem, loop):  # Its damping held back small columns.
        newton(unsolved, loop, steps=8)
    return problem


FALLBACKS: tuple[Stage, ...] = (factorise, many_small_steps, interior_point, proximal_point)
COLD = (grow_support, sparse_kernels, warm_up_and_newton, *FALLBACKS)
WARM = (resume, sparse_kernels, warm_up_and_newton, *FALLBACKS)
WARMED_UP = (newton_at_once, *FALLBACKS)


def solve_auto(problem: Problem, loop: Loop, stages: tuple[Stage, ...]) -> Problem:
    """Run the stages. Returns all the problems, with the form of their matrix that was chosen."""
    matrix = _run(problem, loop, stages).f.hessian.matrix
    if matrix is problem.f.hessian.matrix or not problem.f.hessian.matrix.shared:
        return problem
    return problem.with_hessian(problem.f.hessian.replace(matrix=matrix))


def _run(problem: Problem, loop: Loop, stages: tuple[Stage, ...]) -> Problem:
    """Each stage takes the problems that are neither solved nor proved unbounded."""
    for stage in stages:
        before, status = loop.results.latest, loop.results.status
        problem = stage(problem, loop)
        if loop.results.latest is before and loop.results.status is status:
            continue  # The stage did not apply.
        if (unsolved := loop.pending(problem)) is None:
            break
        problem = unsolved
        if (ray := lies_on_ray(problem, loop.latest(problem))) is not None:
            loop.results.fail(problem.rows, ray, Status.UNBOUNDED)
            if (unsolved := loop.pending(problem)) is None:
                break
            problem = unsolved
    return problem


def newton(
    problem: Problem,
    loop: Loop,
    steps: int = _NEWTON_STEPS,
    resumed: bool = False,
    max_products: int = 2000,
) -> Problem:
    """GDNM's steps from the latest points, at most about as many as the next stage would cost."""
    x, tol = loop.latest(problem), loop.tolerances.tol
    if problem.polyhedral:
        start = ProjectedNewton.resume if resumed else ProjectedNewton.start
        loop.run(start(problem, loop, x).replace(max_products=max_products), steps, patience=steps)
    else:
        envelope = Envelope(problem, problem.scaling.metric)
        state = SemismoothNewton.start(problem, tol, x, envelope, GDNM, Status.STALLED)
        loop.run(state, steps, patience=4)
    return problem


def _beyond_refinement(problem: Problem, loop: Loop) -> Problem | None:
    """The unsolved problems, but for least squares that lack only their last digits."""
    if loop.results.certified is None:
        return loop.pending(problem)
    return loop.pending(problem, above=max(loop.tolerances.acceptable_tol, REFINABLE))


def _factorised(problem: Problem, products: float) -> Problem:
    """The problem with a direct solver, if a step with that costs at most so many products."""
    hessian = factorisable(problem.f.hessian, problem.f.q, problem.g.separable, products)
    return problem if hessian in (None, problem.f.hessian) else problem.with_hessian(hessian)


def made_convex(problem: Problem, results: Results) -> Problem:
    """Fail the problems that are not convex, and mend those that rounding left indefinite."""
    problem, concave = convexified(problem)
    results.fail(problem.rows, concave, Status.NOT_CONVEX)
    if isinstance(problem.f.uncertainty, Tensor):
        if results.uncertainty is None:
            results.uncertainty = torch.full_like(results.residual, precision(results.x.dtype).eps)
        results.update(problem.rows, uncertainty=problem.f.uncertainty.expand(len(problem.rows), 1))
    return problem
