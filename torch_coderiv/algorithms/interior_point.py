"""The primal-dual interior-point method, with Mehrotra's corrector.

Any active-set rule frees a degenerate chain one coordinate a step. Barriers move all of them at
once, so the number of steps hardly depends on the problem.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..methods.loop import State, mark
from ..problems import Constrained, Point, Problem
from ..solution import Status
from ..termination.optimality import Verdict, interior_error
from ..tolerances import Tolerances
from .interior import Direction, Interior, apart, values_of

# The corrector aims at no less than this share of the present weight.
_LEAST_CENTRING = 1e-6
# An entry vanishes in the limit if the predictor leaves less than this share of it.
_VANISHING = 0.1
# The share of the way to the boundary that a step may go.
_CAUTION = 0.995


@dataclass(frozen=True, eq=False)
class InteriorPoint(State):
    """The point `interior` follows the central path. The proposal is on the face that it nears.

    Attributes:
        least_weight: Where the barrier's weight is smaller, more steps would resolve nothing more.
    """

    problem: Problem
    interior: Interior
    least_weight: Tensor
    proposal: Point

    @property
    def status(self) -> Tensor:  # type: ignore[override]
        """`STALLED` at the end of the path."""
        return mark(self.interior.has_ended(self.least_weight), Status.STALLED)

    def advance(self) -> "InteriorPoint":
        interior = self.interior
        solve = interior.factor(self.problem)
        affine = solve(1.0, interior.to_boundary())
        length = interior.longest_step(affine).clamp(max=1)
        centring = (1 - length).pow(3).clamp(min=_LEAST_CENTRING)
        predicted = affine, length, centring
        d = solve(interior.closing(*predicted), self.aims(*predicted))
        length = (_CAUTION * interior.longest_step(d)).clamp(max=1)
        moved = interior.moved(self.problem, length, d)
        return self.replace(interior=moved, proposal=self.proposed(moved.point, affine))

    def aims(self, affine: Direction, length: Tensor, centring: Tensor) -> list[Tensor]:
        """Those of the corrector. After a short predictor, its whole correction would mislead."""
        return self.interior.corrected(affine, centring * self.interior.weight(), length)

    def proposed(self, point: Point, affine: Direction) -> Point:
        """The point, with whatever the predictor takes to zero or to a boundary put there."""
        before = self.interior.point.replace(misfit=None, gradient=None)
        vanishing = before.combined(affine.point, lambda v, d: (v + d).abs() < _VANISHING * v.abs())
        return self.rounded(point.combined(vanishing, lambda v, at: v.masked_fill(at, 0)), affine)

    def rounded(self, point: Point, affine: Direction) -> Point:
        """The same, for the boundaries alone."""
        values = values_of(point)
        for barrier, motion in zip(self.interior.barriers, affine.motions, strict=False):
            values = barrier.rounded(values, motion)
        parts = zip(self.problem.blocks(point), apart(values, point), strict=True)
        return self.problem.with_values(
            point, [block.penalty.flat().project(v) for block, v in parts]
        )


class WithinCones(InteriorPoint):
    """For a problem with cones or groups. Its proposal stays inside those, and is never exact."""

    problem: Constrained

    def proposed(self, point: Point, affine: Direction) -> Point:
        """It is judged in norm, so zeros gain nothing, and an entry may only be passing one."""
        return self.rounded(point, affine)

    def judged(self, tolerances: Tolerances) -> Verdict:
        slopes, y = apart(self.interior.subgradient(), self.proposal)[1], self.proposal.y
        inside = self.proposal.replace(y=torch.where(self.problem.h.curved(), slopes, y))
        point, error = interior_error(self.problem.strict(), inside)
        return Verdict(point, error.clamp(min=tolerances.unresolved))
