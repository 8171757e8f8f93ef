"""The primal-dual active-set method: GDNM's steps without a search, for any penalty.

They converge at once or not at all, so they serve to make a nearly right point exact.
"""

from dataclasses import dataclass

from torch import Tensor

from ..linalg import Reduced
from ..methods.loop import State
from ..penalties import Polyhedral, ProxJacobian
from ..problems import Block, Point, Problem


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

    @staticmethod
    def start(
        problem: Problem, point: Point, keeps_face: bool = False, shift: float = 0.0
    ) -> "ActiveSet":
        """The state at a feasible point."""
        point = problem.at(point)
        return ActiveSet(problem, point, point, keeps_face, shift)

    def advance(self) -> "ActiveSet":
        point, problem = self.iterate, self.problem.sharpened(self.iterate)
        # The prox would lose columns that are far smaller than those they are pooled with.
        if (
            keeps_face := self.keeps_face or problem.scaling.diagonal is not None
        ) and not self.keeps_face:
            point = problem.shifted_to(point, self.proposal.x)
        faces = [_linearised(block, keeps_face) for block in problem.blocks(point)]
        reduced, descents, moves = zip(*faces, strict=True)
        d = self.problem.newton_system(point, reduced, self.shift)(descents, moves)[0]
        iterate = problem.moved(point, d.combined(d, lambda v, _: v.nan_to_num(0, 0, 0)))
        # Free coordinates stay where the step put them: the prox would add the gradient's rounding.
        values = [block.on_face()[1] for block in problem.blocks(iterate)]
        proposal = problem.with_values(iterate, values)
        return self.replace(iterate=iterate, proposal=proposal, keeps_face=False)


def _linearised(block: Block, keeps_face: bool) -> tuple[Reduced, Tensor, Tensor]:
    """The face's part of the Newton matrix, the right-hand side, and the move on to the face."""
    g, least = block.penalty, block.least_subgradient() if keeps_face else None
    if least is not None:
        if isinstance(g, Polyhedral):
            P = ProxJacobian(g.free_at(block.value))
        else:
            P = block.jacobian(block.value - block.step * (block.gradient - least))
        return block.reduced(P), -P(least), 0 * least
    iterate = block.iterate()
    P = (
        ProxJacobian(g.free_at(iterate.v))
        if isinstance(g, Polyhedral)
        else block.jacobian(iterate.u)
    )
    move = iterate.r - P(iterate.r)
    # On the face this is `-r / step`, without the rounding of a difference of points.
    least = block._replace(value=iterate.v).least_subgradient()
    descent = iterate.r / block.step if least is None else -least
    return block.reduced(P), descent + move / block.step, move
