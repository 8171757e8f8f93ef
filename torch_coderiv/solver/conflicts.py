"""Constraints that conflict only by the rounding of their data. Each cure is for failed problems.

- A right-hand side that should be zero is often 1e-16 of the others, with either sign. It is
  made zero.
- Masses that sum to one in float32 differ by 1e-7 or more, also after a cast to float64. Each
  constraint is widened by the rounding of its own terms.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, inf_norm, ratio, take
from ..methods.results import Results
from ..problems import Point, Statement
from ..problems.noise import sides_and_noise
from ..solution import Status, has_answer
from ..tolerances import WIDENING

Solve = Callable[[Statement], Results]

# The share of the largest constraint from which another counts as large.
_LARGE = 1e-3


def mend_conflicts(
    given: Statement, results: Results, solve: Solve, unsettled: Sequence[Status]
) -> None:
    """Replace the `results` that a cure mends: those that are infeasible, or still `unsettled`."""
    _solve_without_noise(given, results, solve, results.having(Status.INFEASIBLE, *unsettled))
    # A conflict that is within the data's own rounding needs no proof.
    unproved = unsettled if given.constraint_eps else ()
    _solve_widened(given, results, solve, results.having(Status.INFEASIBLE, *unproved))


def _solve_without_noise(given: Statement, results: Results, solve: Solve, failed: Tensor) -> None:
    """Replace the `results` of the `failed` problems that are solvable once such sides are zero."""
    if not len(failed):
        return
    part = given.select(failed)
    sides, least = sides_and_noise(part)
    noisy = [(v.abs() < least) & (v != 0) for v in sides]
    if not len(chosen := indices_where(any_entry(noisy[0] | noisy[1]))):
        return
    lower, upper = (v.masked_fill(mask, 0)[chosen] for v, mask in zip(sides, noisy, strict=True))
    part, problems, (low, high) = part.select(chosen), failed[chosen], take(sides, chosen)
    found = solve(part.replace(h=part.h.replace(lower=lower, upper=upper)))
    z = found.best.z
    z = torch.where(z <= lower, low, torch.where(z >= upper, high, z.clamp(low, high)))
    found.best = found.best.replace(z=z)
    results.adopt(problems, found, found.status == Status.CONVERGED)


def _solve_widened(given: Statement, results: Results, solve: Solve, problems: Tensor) -> None:
    """Replace the `results` of those `problems` that only rounding has made infeasible."""
    if not len(problems):
        return
    if not len(problems := problems[indices_where(_fits_float32(given.select(problems)))]):
        return
    part, near = given.select(problems), results.latest.take(problems)
    found = _solve_wider(part, near.x, solve, 0.0)
    # A tail's constraints become ranges of next to no width, which can stall the solve.
    stalled = has_answer(found.status) & (found.status != Status.CONVERGED)
    if len(again := indices_where(stalled)):
        found.merge(again, _solve_wider(part.select(again), near.x[again], solve, _LARGE))
    # The terms were those of another point, so the answer's own must bear the widening out.
    borne_out = found.residual <= 2 * WIDENING
    results.adopt(problems, found, (found.status == Status.CONVERGED) & borne_out)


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
    longer = given.C.entrywise(lambda v: (v.float() != v).to(v.dtype))
    fits = ~any_entry(longer.mv(torch.ones_like(given.f.q)) > 0)
    for v in (given.h.lower, given.h.upper):
        fits = fits if v is None else fits & (v.float() == v).all(1, keepdim=True)
    return fits
