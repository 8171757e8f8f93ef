"""Constraints that conflict only by the rounding of their data to float32.

Masses that sum to one in float32 differ by 1e-7 or more, also after a cast to float64. Such a
problem is solved with each constraint widened by the rounding of its own terms.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import indices_where, inf_norm, ratio
from ..methods.results import Results
from ..operators import DenseStack
from ..problems import Point, Statement
from ..solution import Status, has_answer
from ..tolerances import WIDENING

Solve = Callable[[Statement], Results]

# The share of the largest constraint from which another counts as large.
_LARGE = 1e-3


def solve_widened(given: Statement, results: Results, solve: Solve) -> None:
    """Replace the `results` of the infeasible problems that only rounding has made so."""
    conflicting = results.status == Status.INFEASIBLE
    if given.constraint_eps:  # A conflict that is within the data's own rounding needs no proof.
        conflicting |= results.status == Status.STALLED
    if not len(problems := indices_where(conflicting)):
        return
    if not len(problems := problems[indices_where(_fits_float32(given.select(problems)))]):
        return
    part, near = given.select(problems), results.latest.take(problems)
    found = _solve_wider(part, near.x, solve, 0.0)
    # A tail's constraints become ranges of next to no width, which can stall the solve.
    stalled = has_answer(found.status) & (found.status != Status.CONVERGED)
    if len(again := indices_where(stalled)):
        found.merge(again, _solve_wider(part.select(again), near.x[again], solve, _LARGE))
    found.iterations = found.iterations + results.iterations[problems]
    # The terms were those of another point, so the answer's own must bear the widening out.
    solved = indices_where((found.status == Status.CONVERGED) & (found.residual <= 2 * WIDENING))
    if len(solved):
        results.merge(problems[solved], found.select(solved))


def _solve_wider(given: Statement, near: Tensor, solve: Solve, least: float) -> Results:
    """With each constraint widened that would gain at `least` this share of the most."""
    C = given.C
    # On its bound, the terms of a constraint are that bound twice, and those that cancel.
    cancelled = (C.magnitudes.mv(near.abs()) - C.mv(near).abs()).clamp(min=0)
    lower, upper = (torch.zeros_like(cancelled) + v for v in given.h.bounds())
    room = [WIDENING * (cancelled + 2 * v.abs().nan_to_num(0, 0)) for v in (lower, upper)]
    below, above = (v * (v >= least * inf_norm(v)) for v in room)
    wider = given.h.replace(lower=lower - below, upper=upper + above)
    found = solve(given.replace(h=wider, constraint_eps=0.0))
    # For the derivative, what is active there is active here, and an equality always is.
    x, z, y = found.best.x, found.best.z.clamp(lower, upper), found.best.y
    violation = ratio((C.mv(x) - z).abs(), C.magnitudes.mv(x.abs()) + z.abs())
    found.best, found.residual = Point(x, z, y), inf_norm(violation).maximum(found.residual)
    return found


def _fits_float32(given: Statement) -> Tensor:
    """Which problems' constraints hold only numbers that float32 has."""
    entries = (
        given.C.data.flatten(1) if isinstance(given.C, DenseStack) else given.C.entries()[0][None]
    )
    fits = torch.ones_like(given.f.q[:, :1], dtype=torch.bool)
    for v in (entries, given.h.lower, given.h.upper):
        fits = fits if v is None else fits & (v.float() == v).all(1, keepdim=True)
    return fits
