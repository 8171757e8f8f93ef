"""A problem that is solved in place of the caller's, and the way back."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods.results import Results
from ..problems import Point, Statement

# By how much a restored point may miss each equation of stationarity, and each constraint.
Leeway = Callable[[Point], tuple[Tensor | float, Tensor | float]]


class Rewriting(NamedTuple):
    """`restore` maps a point of the `problem` to one of the original.

    A rewriting that changes the solutions, as by rounding, must say how far: that is its `leeway`.
    """

    problem: Statement
    restore: Callable[[Point], Point]
    leeway: Leeway | None = None

    def restored(self, found: Results) -> Results:
        """The results with the original's points. Its ties are not known."""
        best, latest = self.restore(found.best), self.restore(found.latest)
        return replace(found, best=best, latest=latest, untied=None)


def with_sides(
    given: Statement, lower: Tensor | None, upper: Tensor | None, shift: Tensor | float = 0.0
) -> Rewriting:
    """The constraints with other sides, which are meant for `z - shift`. For the derivative, what
    is active there is active in the original, and an equality always is."""
    problem = given.replace(h=given.h.replace(lower=lower, upper=upper))

    def restore(point: Point) -> Point:
        z = point.z + shift
        low, high = (torch.zeros_like(z) + v for v in given.h.bounds())
        at_lower, at_upper = point.z <= problem.h.bounds()[0], point.z >= problem.h.bounds()[1]
        z = torch.where(at_lower, low, torch.where(at_upper, high, z.clamp(low, high)))
        return point.replace(z=z)

    return Rewriting(problem, restore)


def without_offset(given: Statement) -> Rewriting:
    """Where `h` is a box, its bounds take up the offset."""
    d = given.d + 0 * given.d  # An infinite one would pass for a side that is absent.
    lower, upper = (None if v is None else v - d for v in (given.h.lower, given.h.upper))
    moved = with_sides(given, lower, upper, d)
    return moved._replace(problem=moved.problem.replace(d=None))
