"""The primal-dual active-set method: GDNM's steps without a search, for any penalty.

They converge at once or not at all, so they serve to make a nearly right point exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import inf_norm
from ..linalg import Reduced
from ..methods.loop import State
from ..penalties import BoundedGroups, Polyhedral, ProxJacobian
from ..penalties.jacobian import Spectral
from ..problems import Block, Constrained, Point, Problem
from ..termination.farkas import Domain
from ..tolerances import precision

# Where directions are iterated for, each step gains this many digits.
_DIRECTION_TOL = 1e-10
# Where the face is degenerate, each step spreads the noise that is left over the zeros. So this one
# step takes out every entry that is within the rounding of the largest, or of a typical one.
_SWEEP = 2


@dataclass(frozen=True, eq=False)
class ActiveSet(State):
    """The `iterate` need not be feasible. Its prox tells the face, and gives the proposal.

    Attributes:
        keeps_face: Whether the next step stays on the face of the proposal instead.
        shift: The regularization, on a unit diagonal.
    """

    problem: Problem
    iterate: Point
    proposal: Point
    keeps_face: bool
    shift: float
    steps: int = 0

    @staticmethod
    def start(
        problem: Problem, point: Point, keeps_face: bool = False, shift: float = 0.0
    ) -> "ActiveSet":
        """The state at a feasible point."""
        point = problem.at(point)
        return ActiveSet(problem, point, point, keeps_face, shift)

    def advance(self) -> "ActiveSet":
        point, problem, x = self.iterate, self.problem.sharpened(self.iterate), self.proposal.x
        # The prox would lose columns that are far smaller than those they are pooled with.
        keeps_face = self.keeps_face or problem.scaling.diagonal is not None
        if keeps_face and not self.keeps_face:
            point = problem.arrived(point, problem.change(x - point.x), None, x)
        faces = [_face(block, keeps_face) for block in _significant(problem, point, keeps_face)]
        reduced, descents, moves, targets = zip(*faces, strict=True)
        # The first step closes even the gaps that may be only rounding.
        gaps = [-gap for gap in problem.gaps(point, problem.polyhedral and self.steps > 0)]
        settings: dict[str, Any] = {"weighted": self.steps > 0} if gaps else {"tol": _DIRECTION_TOL}
        solve = self.problem.newton_system(point, reduced, self.shift, **settings)
        d = solve([*descents, *gaps], moves).d
        d = d.combined(d, lambda v, _: v.nan_to_num(0, 0, 0))
        if problem.entrywise:
            iterate = _without_noise(problem, point, d, targets, self.steps == _SWEEP)
        else:
            iterate = problem.moved(point, d)
        # Free coordinates stay where the step put them: the prox would add the gradient's rounding.
        values = [
            block.penalty.flat().project(block.value) if problem.entrywise else block.on_face()[1]
            for block in problem.blocks(iterate)
        ]
        proposal = problem.with_values(iterate, values)
        return self.replace(
            iterate=iterate,
            proposal=proposal,
            keeps_face=False,
            steps=self.steps + 1,
            closes_gaps=True,
        )


def _significant(problem: Problem, point: Point, keeps_face: bool) -> list[Block]:
    """The blocks, without the violations and the ties that are only rounding. To chase those of the
    large equations would swamp the small ones, which cones do not resolve anyway."""
    blocks = problem.blocks(point)
    if not (problem.entrywise and problem.polyhedral):
        return blocks
    roundings = problem.rounding(point)
    if isinstance(problem, Constrained) and not keeps_face:
        excess = 0.0, precision(point.x.dtype).noise * problem.constraint_terms(point)
        blocks = list(map(_with_ties_free, blocks, roundings, excess))
    return list(map(Block.without, blocks, roundings))


def _with_ties_free(block: Block, rounding: Tensor, excess: Any) -> Block:
    """Move just inside its bounds each value that has no force on it, and passes them by at most
    `excess`. Otherwise a tie would enter and leave the face by turns, and a tiny value that was
    rounded to zero could not return."""
    lower, upper = Domain.of(block.penalty, block.value)
    tied = (block.gradient.abs() <= rounding) & (block.value >= lower - excess)
    tied &= block.value <= upper + excess
    inside = block.value.clamp(lower.nextafter(upper), upper.nextafter(lower))
    return block._replace(value=inside.where(tied, block.value), gradient=block.gradient * ~tied)


def _without_noise(
    problem: Problem, point: Point, d: Point, targets: Sequence[Tensor], sweeps: bool
) -> Point:
    """The end of the step, with zeros for the entries that are no more than its error.

    An equation whose terms should all vanish holds only if they do so exactly. A true value that is
    lost in this way comes back with the next step, which is smaller.
    """
    end, level, blocks = point + d, precision(d.x.dtype).regularization, problem.blocks(point)
    roots = [block.scale.sqrt() for block in blocks]
    large, share = (end, precision(d.x.dtype).noise) if sweeps else (d, level)
    sizes = [inf_norm(v * root) for v, root in zip((large.x, large.z), roots, strict=False)]
    primal, least = torch.cat(sizes, 1), sweeps * problem.scaling.typical

    def cleaned(value: Tensor, change: Tensor, size: Tensor, unit: Tensor) -> Tensor:
        error = (share * size.maximum(least) * unit).maximum(level**0.5 * change.abs())
        return value.masked_fill(value.abs() <= error, 0)

    values = []
    parts = zip(targets, roots, (end.x, end.z), (d.x, d.z), strict=False)
    for target, root, value, change in parts:
        value = cleaned(value, change, inf_norm(primal), 1 / root)
        values.append(torch.where(target.isnan(), value, target))
    if d.y is not None:
        end = end.replace(y=cleaned(end.y, d.y, inf_norm(large.y / roots[1]), roots[1]))
    return problem.with_values(end, values)


def _linearised(block: Block, keeps_face: bool) -> tuple[Reduced, Tensor, Tensor, Tensor]:
    """The face's part of the Newton matrix, the right-hand side, the move on to the face, and where
    that ends, which is NaN for what is free to go on."""
    g, least = block.penalty, block.least_subgradient() if keeps_face else None
    if least is not None:
        if isinstance(g, Polyhedral):
            P = ProxJacobian(g.free_at(block.value))
        else:
            P = block.jacobian(block.value - block.step * (block.gradient - least))
        return block.reduced(P), -P(least), 0 * least, _held(block.value, P)
    iterate = block.iterate()
    is_flat = isinstance(g, Polyhedral)
    P = ProxJacobian(g.free_at(iterate.v)) if is_flat else block.jacobian(iterate.u)
    move = iterate.r - P(iterate.r)
    # On the face this is `-r / step`, without the rounding of a difference of points.
    least = block._replace(value=iterate.v).least_subgradient()
    descent = iterate.r / block.step if least is None else -least
    return block.reduced(P), descent + move / block.step, move, _held(iterate.v, P)


def _face(block: Block, keeps_face: bool) -> tuple[Reduced, Tensor, Tensor, Tensor]:
    """The same for any block. The prox of a cone or a group tells its face."""
    if not isinstance(block.penalty, BoundedGroups):
        return _linearised(block, keeps_face)
    h, iterate, curved = block.penalty, block.iterate(), block.penalty.curved()
    flat, descent, move, target = _linearised(block._replace(penalty=h.flat()), keeps_face)
    P = Spectral.of(block.jacobian(iterate.u))
    P = P.replace(diagonal=torch.where(curved, P.diagonal, flat.free))
    move = torch.where(curved, iterate.r - P(iterate.r), move)
    excess = -block.gradient - h.subgradient(iterate.u, iterate.v, block.step)
    descent = torch.where(curved, excess + move / block.step, descent)
    return block.reduced(P), descent, move, target.masked_fill(curved, torch.nan)


def _held(value: Tensor, P: ProxJacobian) -> Tensor:
    return value.masked_fill(P.diagonal > 0, torch.nan)
