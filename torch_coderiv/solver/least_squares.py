"""Certifies each answer to a least-squares problem, and refines on `A` those that need it."""

import dataclasses

import torch

from ..algorithms.runner import run_stages
from ..algorithms.stages import CONFIRMATION, REFINEMENT
from ..batch import indices_where, select
from ..linalg import is_direct
from ..methods.loop import Loop
from ..problems import FitProblem, Problem
from ..solution import OPEN, Status, has_answer
from ..termination.least_squares import bound_on_residual, is_determined, objective_ceiling


def certify(problem: Problem, loop: Loop, persist: bool = True) -> None:
    """Mark the problems that have the certificate of `termination/least_squares.py`.

    Without `persist`, a problem gets only the few steps that confirm a nearly right answer.
    """
    results, index, strict = loop.results, problem.index, loop.tolerances.strict
    if results.certified is None or results.definite is None:
        return
    x, status = loop.best(problem).x, select(results.status, index)
    within = bound_on_residual(problem, x, select(results.definite, index)) <= strict.tol
    alive = has_answer(status)
    solved = (select(results.residual, index) <= loop.tolerances.acceptable_tol) & alive
    results.update(index, certified=(certified := solved & within))
    going = (select(results.iterations, index) < loop.max_iter) & alive & persist
    suspect = status == Status.UNBOUNDED  # A'A cannot tell a ray from a flat direction.
    if len(doubtful := indices_where((~certified & (solved | going)) | suspect)):
        part = _on_design(problem.take(doubtful), loop)
        stages = REFINEMENT if persist or suspect.any() else CONFIRMATION
        run_stages(part, dataclasses.replace(loop, tolerances=strict), stages)
        results.update(part.index, certified=results.residual[part.index] <= strict.acceptable_tol)
    if x.dtype == torch.float32 and (len(doubtful) or not is_direct(problem.f.hessian)):
        determined = is_determined(problem, loop.best(problem).x)
        results.update(index, certified=select(results.certified, index) & determined)


def _on_design(problem: Problem, loop: Loop) -> FitProblem:
    """The problems as fits, opened again, to start from their best points."""
    results, fit, best = loop.results, problem.fit(), loop.best(problem)
    unknown = torch.full_like(best.x[:, :1], torch.inf)
    results.keep_misfits(fit.b.shape[1])
    status = torch.full_like(unknown, OPEN, dtype=torch.int64)
    results.update(problem.index, latest=best, residual=unknown, status=status)
    ceiling = objective_ceiling(problem, fit, best.x)
    return FitProblem(problem.index, problem.f, problem.g, problem.scaling, fit, ceiling)
