"""The homogeneous embedding, on which the interior-point method also finds proofs of failure.

It multiplies all variables by `tau`, and adds the equation `kappa + duality gap = 0`, with `tau`
and `kappa` as one more slack and multiplier. Its iterates stay bounded, and a start that is too
near the boundary does no harm. If there is no solution, `tau` tends to zero, and the point runs out
along a direction that proves it.

Here all is divided by `tau` after each step, so the point is always one of the problem itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problems import Problem
from ..tolerances import precision
from .barriers import Motion, Pairs, total
from .interior import Direction, Interior, Solve, summed

# Without strict complementarity, a full predictor leaves this share of the gap.
_MOST_LAG = 0.25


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
        return Embedded(**vars(interior), own=own, tau=one)

    def pairs(self) -> list[Pairs]:
        return [*self.barriers, self.own]

    def has_ended(self, least_weight: Tensor) -> Tensor:
        """Also where the point has run so far that most of its digits are the direction's."""
        run_away = self.tau < precision(self.tau.dtype).flat
        return super().has_ended(least_weight) | run_away

    def closing(self, affine: Direction, length: Tensor, centring: Tensor) -> Tensor:
        """The residuals must not fall faster than the gap, which curvature holds back. Where the
        constraints leave no interior, the multipliers grow as the ratio of the two."""
        lag = summed(total(v.slack * v.multiplier) for v in self.paired(affine)) / self.gap()
        return 1 - centring.fmax((lag * length**2).clamp(max=_MOST_LAG))

    def factor(self, problem: Problem) -> Solve:
        solve, gap, kappa = super().factor(problem), self.gap(), self.own.multiplier[:, 0]
        per_tau = solve(1.0, [2 * aim for aim in self.to_boundary()[:-1]])

        def embedded(share: Tensor | float, aims: list[Tensor]) -> Direction:
            d, aim = solve(share, aims[:-1]), aims[-1][:, 0]
            tau = ((share * gap + aim + d.rise) / (2 * kappa - gap - per_tau.rise)).nan_to_num(
                0, 0, 0
            )
            d = d.plus(per_tau, tau)
            return d._replace(
                motions=[*d.motions, Motion(tau[:, None], (aim - kappa * tau)[:, None])]
            )

        return embedded

    def paired(self, d: Direction) -> list[Motion]:
        """Those of the embedding's variables, which are not divided."""
        *others, own = d.motions
        return [
            *[v.plus(b, own.slack[:, 0]) for v, b in zip(others, self.barriers, strict=True)],
            own,
        ]

    def moved(self, problem: Problem, t: Tensor, d: Direction) -> "Embedded":
        own = self.own.moved(t, d.motions[-1])
        tau = own.slack[:, 0]
        moved = super().moved(problem, t / tau, d._replace(motions=d.motions[:-1]))
        own = self.own.replace(multiplier=own.multiplier / own.slack)
        return moved.replace(own=own, tau=self.tau * tau)
