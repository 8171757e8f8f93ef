"""Certifies each answer to a least-squares problem, and refines those that need it."""

import dataclasses
import functools
import sys
from collections.abc import Callable

import torch
from torch import Tensor

from ..auto.slacks import start_inside
from ..batch import inf_norm, put, rows_where, select
from ..linalg import is_direct, orthogonal
from ..methods.loop import Loop
from ..methods.results import OPEN
from ..problem import Problem
from ..solution import Status, has_answer
from ..termination.certificate import bound_on_residual, is_determined, objective_ceiling
from ..tolerances import precision
from .interior_point import InteriorSteps
from .newton import FullSteps, ProjectedSteps, Refining
from .point import Point
from .proximal_point import ProximalSteps

Start = Callable[[Refining], Refining]


def certify(problem: Problem, loop: Loop, persist: bool = True) -> None:
    """Mark the problems that have the certificate of `termination/certificate.py`.

    Without `persist`, a problem gets only the few steps that confirm a nearly right answer.
    """
    results, rows, strict = loop.results, problem.rows, loop.tolerances.strict
    if results.certified is None or results.definite is None:
        return
    x, status = select(results.x, rows), select(results.status, rows)
    solved = (select(results.residual, rows) <= loop.tolerances.acceptable_tol) & has_answer(status)
    certified = solved & (
        bound_on_residual(problem, x, select(results.definite, rows)) <= strict.tol
    )
    results.update(rows, certified=certified)
    going = (select(results.iterations, rows) < loop.max_iter) & has_answer(status) & persist
    suspect = status == Status.UNBOUNDED  # A'A cannot tell a ray from a flat direction.
    if len(doubtful := rows_where((~certified & (solved | going)) | suspect)):
        part, counted = problem.take(doubtful), dataclasses.replace(loop, tolerances=strict)
        _refine(part, counted, persist or bool(suspect.any()))
        loop.max_iter = counted.max_iter
        results.update(part.rows, certified=results.residual[part.rows] <= strict.acceptable_tol)
    if x.dtype == torch.float32 and (len(doubtful) or not is_direct(problem.f.hessian)):
        certified = select(results.certified, rows)
        results.update(rows, certified=certified & is_determined(problem, select(results.x, rows)))


def _refine(problem: Problem, loop: Loop, persist: bool) -> None:
    """Ever dearer ways to the certificate, each on the problems that the last one left."""
    results, fit, tol = loop.results, problem.fit(), loop.tolerances.tol
    given, unknown = results.x, torch.full_like(results.residual[problem.rows], torch.inf)
    if results.misfit is None:
        results.misfit = given.new_full((len(given), fit.b.shape[1]), torch.nan)
    results.update(problem.rows, residual=unknown, status=torch.full_like(unknown, OPEN).long())
    ceiling = objective_ceiling(problem, fit, select(given, problem.rows))
    ceiling = put(results.residual, problem.rows, ceiling)
    uncounted = Loop(results, loop.tolerances, sys.maxsize)

    def run(
        start: Start, problem: Problem, x: Tensor, steps: int, counted: bool = True
    ) -> Problem | None:
        x, fit = x[problem.rows], problem.fit()
        base = Refining(
            problem, fit, tol, ceiling[problem.rows], torch.zeros_like(x[:, :1]), Point.at(fit, x)
        )
        (loop if counted else uncounted).run(start(base).replace(moved=int(counted)), steps, steps)
        return loop.pending(problem) if counted else uncounted.pending(problem)

    # Cholesky's factor serves while cond(A) squared leaves it some digits, and then QR's.
    damped = functools.partial(_newton, shift=4 * precision(given.dtype).finest)
    if not (left := run(damped, problem, given, 2, counted=False)):
        return
    if hessian := orthogonal(left.fit().design, left.f.hessian.ridge, left.f.q):
        left = run(_newton, left.with_hessian(hessian), given, 4, counted=False)
    left = loop.pending(left) if left and persist else None
    ways = (
        _POLYHEDRAL if problem.polyhedral and problem.polyhedral.has_kinks_or_bounds else _GENERAL
    )
    for place, (start, steps) in enumerate(ways):
        if left:
            left = run(start, left, results.latest if place else given, steps)


def _newton(base: Refining, shift: float = 0.0) -> Refining:
    method = ProjectedSteps if base.problem.polyhedral else FullSteps
    return method(**vars(base)).judged(base.point, feasible=True, shift=base.shift + shift)


def _interior_point(base: Refining) -> Refining:
    x, free, slacks = start_inside(base.problem, base.point.z, 0.0, depth=1.0)
    return InteriorSteps(**vars(base), free=free, slacks=slacks).judged(Point.at(base.fit, x))


def _proximal_point(base: Refining) -> Refining:
    """The first step moves the point by about a thousandth."""
    problem, point, scaling = base.problem, base.point, base.problem.scaling
    violation = inf_norm(problem.iterate(point.z, point.gradient).r / (scaling.step * scaling.root))
    shift = (1e3 * violation / base.sizes().data).clamp(precision(point.z.dtype).damping, 1e-2)
    state = ProximalSteps(**vars(base), centre=point.z, inner=base.shift)
    return state.judged(point, feasible=True, shift=shift)


# Each method and its steps. On a long way rho drifts from the misfit, hence a second run.
_GENERAL = ((_proximal_point, 250), (_proximal_point, 250))
_POLYHEDRAL = ((_newton, 10), (_interior_point, 50), (_newton, 100), *_GENERAL)
