"""A second attempt for constraints that conflict only by float32's rounding of their data.

Masses that sum to one in float32 differ by 1e-7 or more, also after a cast to float64. So each
constraint is widened by the rounding of its own terms.
"""

import torch
from torch import Tensor

from ..batch import any_entry, inf_norm
from ..methods.results import Results
from ..problems import Point, Statement
from ..solution import Status
from ..tolerances import WIDENING
from .rewriting import Rewriting, with_sides


def widened(given: Statement, failed: Results, least: float = 0.0) -> Rewriting | None:
    """With each constraint widened that would gain at `least` this share of the most."""
    # A conflict within the rounding that the data are known to have had needs no proof.
    known = bool(given.constraint_eps) or given.side_terms is not None
    chosen = (_fits_float32(given) & (failed.status == Status.INFEASIBLE)) | known
    if not chosen.any():
        return None
    x = failed.best.x.nan_to_num(0, 0, 0)
    # On its bound, the terms of a constraint are that bound twice, and those that cancel.
    cancelled = (_terms(given, x) - given.image(x).abs()).clamp(min=0)
    lower, upper = (torch.zeros_like(cancelled) + v for v in given.h.bounds())
    room = [WIDENING * chosen * (cancelled + 2 * v.abs().nan_to_num(0, 0)) for v in (lower, upper)]
    below, above = (v * (v >= least * inf_norm(torch.cat(room, 1))) for v in room)
    if least and below.equal(room[0]) and above.equal(room[1]):
        return None

    def leeway(point: Point) -> tuple[float, Tensor]:
        """The room was that of another point, so the answer's own terms must bear it out."""
        return 0.0, 2 * WIDENING * chosen * (_terms(given, point.x) + point.z.abs())

    exact = given.replace(constraint_eps=0.0)
    return with_sides(exact, lower - below, upper + above)._replace(leeway=leeway)


def _terms(given: Statement, x: Tensor) -> Tensor:
    others = [v.abs() for v in (given.d, given.side_terms) if v is not None]
    return sum(others, given.C.magnitudes.mv(x.abs()))


def _fits_float32(given: Statement) -> Tensor:
    """Which problems' constraints hold only numbers that float32 has."""
    longer = given.C.entrywise(lambda v: (v.float() != v).to(v.dtype))
    fits = ~any_entry(longer.mv(torch.ones_like(given.f.q)) > 0)
    for v in (given.h.lower, given.h.upper, given.d):
        fits = fits if v is None else fits & (v.float() == v).all(1, keepdim=True)
    return fits
