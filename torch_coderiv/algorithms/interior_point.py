"""The primal-dual interior-point method, with Mehrotra's corrector, on the homogeneous embedding.

Any active-set rule frees a degenerate chain one coordinate a step. Barriers move all of them at
once, so the number of steps hardly depends on the problem.

The embedding multiplies all variables by `tau`, and adds the equation `kappa + duality gap = 0`,
with `tau` and `kappa` as one more slack and multiplier. Its iterates stay bounded, and a start that
is too near the boundary does no harm. If there is no solution, `tau` tends to zero, and the point
runs out along a direction that proves it. Here all is divided by `tau` after each step, so the
point is always one of the problem itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..methods.loop import PROGRESS, State, mark
from ..problems import Constrained, Point, Problem
from ..solution import Status
from ..termination.optimality import Verdict, interior_error
from ..tolerances import Tolerances, precision
from .barriers import Motion, Pairs
from .interior import Direction, Directions, Interior, apart, products, values_of

# The corrector aims at no less than this share of the present weight.
_LEAST_CENTRING = 1e-6
# The share of the way to the boundary that a step may go.
_CAUTION = 0.995
# Without strict complementarity, a full predictor leaves this share of the gap.
_MOST_LAG = 0.25


@dataclass(frozen=True, eq=False)
class InteriorPoint(State):
    """The point `interior` follows the central path. The proposal is on the face that it nears.

    Attributes:
        least_weight: Where the barrier's weight is smaller, more steps would resolve nothing more.
        vanishing: An entry tends to zero if the predictor leaves under this share. Ties keep half.
    """

    vanishing = 0.6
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
        return self.arrived(interior.moved(self.problem, length, d), affine)

    def arrived(self, moved: Interior, affine: Direction) -> "InteriorPoint":
        """The state after a step that had this predictor. A weight that falls is progress."""
        weight, proposal = moved.weight(), self.proposed(moved.point, affine)
        rounding = precision(weight.dtype).eps * self.problem.scaling.typical.square()
        falls = (weight < PROGRESS * self.interior.weight()) & (weight > rounding)
        return self.replace(interior=moved, proposal=proposal, progress=falls)

    def aims(self, affine: Direction, length: Tensor, centring: Tensor) -> list[Tensor]:
        """Those of the corrector. After a short predictor, its whole correction would mislead."""
        return self.interior.corrected(affine, centring * self.interior.weight(), length)

    def proposed(self, point: Point, affine: Direction) -> Point:
        """The point, with whatever the predictor takes to zero or to a boundary put there. An entry
        that is still large is only drifting, as a multiplier does that is not unique."""
        old, roots = self.interior, [block.scale.sqrt() for block in self.problem.blocks(point)]
        limit = (old.weight().sqrt() * self.problem.scaling.typical).sqrt()
        limits = Point(*[limit / root for root in roots], *[limit * root for root in roots[1:]])
        small = limits.combined(point, lambda most, v: v.abs() < most)
        falls = old.point.combined(affine.point, lambda v, d: ((v + d) / v).abs() < self.vanishing)
        zeros = small.combined(falls, torch.logical_and)
        point = point.combined(zeros, lambda v, at: v.masked_fill(at, 0))
        values = values_of(point)
        for barrier, motion in zip(old.barriers, affine.motions, strict=False):
            values = barrier.rounded(values, motion)
        parts = zip(self.problem.blocks(point), apart(values, point), strict=True)
        feasible = [block.penalty.flat().project(v) for block, v in parts]
        return self.problem.with_values(point, feasible)


class ForFit(InteriorPoint):
    """For least squares, where to put an entry on its bound can spoil an almost exact fit."""

    def proposed(self, point: Point, affine: Direction) -> Point:
        return self.problem.feasible(point)


class WithinCones(InteriorPoint):
    """For a problem with cones or groups. Its proposal stays inside those, and is never exact."""

    problem: Constrained
    unsettled: Tensor
    vanishing = 0.0  # It is judged in norm, so zeros gain nothing, and an entry may be passing one.

    def arrived(self, moved: Interior, affine: Direction) -> InteriorPoint:
        """As a rule `x` is within the root of the weight of its limit. If the predictor moves it
        further, the objective is nearly flat there, and a small gap says little about `x`."""
        drifts = self.problem.scaling.x_norm(affine.point.x).square() > self.interior.weight()
        falls = moved.weight() < PROGRESS * self.interior.weight()
        return super().arrived(moved, affine).replace(unsettled=drifts & falls)

    def judged(self, tolerances: Tolerances) -> Verdict:
        slopes, y = apart(self.interior.subgradient(), self.proposal)[1], self.proposal.y
        inside = self.proposal.replace(y=torch.where(self.problem.h.curved(), slopes, y))
        point, error = interior_error(self.problem.strict(), inside)
        barely = error.clamp(min=tolerances.acceptable_tol)
        return Verdict(point, barely.where(self.unsettled, error.clamp(min=tolerances.unresolved)))


@dataclass(frozen=True, eq=False)
class Embedded(Interior):
    """The slack of `own` is 1, and its multiplier `kappa`. `tau` is the product of all divisors.

    A direction's last motion is that of `own`. The others are those of the divided point.
    """

    own: Pairs
    tau: Tensor

    @staticmethod
    def around(interior: Interior) -> "Embedded":
        """With `kappa` on the central path."""
        one = torch.ones_like(kappa := interior.weight())
        own = Pairs(one[:, None], kappa[:, None], one[:, None], one)
        counted = interior.replace(gap=interior.gap + kappa, degree=interior.degree + 1)
        return Embedded(**vars(counted), own=own, tau=one)

    def pairs(self) -> list[Pairs]:
        return [*self.barriers, self.own]

    def has_ended(self, least_weight: Tensor) -> Tensor:
        """Also where the point has run so far that most of its digits are the direction's."""
        run_away = self.tau < precision(self.tau.dtype).flat
        return super().has_ended(least_weight) | run_away

    def closing(self, affine: Direction, length: Tensor, centring: Tensor) -> Tensor:
        """The residuals must not fall faster than the gap, which curvature holds back. Where the
        constraints leave no interior, the multipliers grow as the ratio of the two."""
        lag = products(self.paired(affine)) / self.gap
        return 1 - centring.fmax((lag * length**2).clamp(max=_MOST_LAG))

    def factor(self, problem: Problem) -> Directions:
        solve, gap, kappa = super().factor(problem), self.gap, self.own.multiplier[:, 0]
        per_tau = solve(1.0, [2 * aim for aim in self.to_boundary()[:-1]])

        def embedded(share: Tensor | float, aims: list[Tensor]) -> Direction:
            d, aim = solve(share, aims[:-1]), aims[-1][:, 0]
            slope = 2 * kappa - gap - per_tau.rise
            tau = ((share * gap + aim + d.rise) / slope).nan_to_num(0, 0, 0)
            d = d.plus(per_tau, tau)
            own = Motion(tau[:, None], (aim - kappa * tau)[:, None])
            return d._replace(motions=[*d.motions, own])

        return embedded

    def paired(self, d: Direction) -> list[Motion]:
        """Those of the embedding's variables, which are not divided."""
        *others, own = d.motions
        return [
            *[v.plus(b, own.slack[:, 0]) for v, b in zip(others, self.barriers, strict=True)],
            own,
        ]

    def moved(self, problem: Problem, t: Tensor, d: Direction) -> Interior:
        own = self.own.moved(t, d.motions[-1])
        tau = own.slack[:, 0]
        moved = super().moved(problem, t / tau, d._replace(motions=d.motions[:-1]))
        own = self.own.replace(multiplier=own.multiplier / own.slack)
        return moved.replace(own=own, gap=moved.gap + own.multiplier[:, 0], tau=self.tau * tau)
