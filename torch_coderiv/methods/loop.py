"""The one loop in which every method runs. A problem that is done costs no more work."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, rows_where, select
from ..linalg import FactorCache
from ..problem import Problem
from ..solution import Status, has_answer
from ..tolerances import Tolerances
from .results import OPEN, Results

S = TypeVar("S", bound="State")

# A step makes progress if it beats the stage's best residual by this factor.
_PROGRESS = 0.9


class State(Batched, ABC):
    """A method between two of its steps, for the problems that are still going.

    Attributes:
        problem: What is being solved. Its `rows` place the problems in the results.
        x: The feasible point that the method would return now.
        residual: The residual at `x`.
        status: `OPEN`, `STALLED` if the method gives up, or a failure. `None` if all are open.
        definite: The coordinates on which the last step showed `Q` to be semidefinite.
        misfit: The `rho` of the certificate of `x`, if the method keeps one.
        moved: Whether the last step had anything to do.
    """

    problem: Any
    x: Tensor
    residual: Tensor
    status: Tensor | None = None
    definite: Tensor | None = None
    misfit: Tensor | None = None
    moved: Tensor | int = 1

    @abstractmethod
    def advance(self: S) -> S:
        """Take one step."""


def mark(mask: Tensor, status: Status, known: Tensor | None = None) -> Tensor:
    """A state's status: `status` where `mask` holds, and elsewhere `known` or `OPEN`."""
    if known is None:
        return torch.full_like(mask, OPEN, dtype=torch.int64).masked_fill_(mask, status)
    return known.masked_fill(mask, status)


@dataclass(frozen=True, eq=False)
class BestIterate(Batched):
    """Each running problem's best point, and how many steps ago it beat `benchmark` clearly."""

    x: Tensor
    residual: Tensor
    iterations: Tensor
    benchmark: Tensor
    idle: Tensor
    misfit: Tensor | None

    def after(self, state: State, steps: Tensor | int) -> "BestIterate":
        """The same, once the state has been reached by `steps` more steps."""
        better = state.residual <= self.residual
        progress = state.residual < _PROGRESS * self.benchmark
        return BestIterate(
            torch.where(better, state.x, self.x),
            torch.where(better, state.residual, self.residual),
            self.iterations + steps,
            torch.where(progress, state.residual, self.benchmark),
            (self.idle + 1).masked_fill_(progress, 0),
            None
            if self.misfit is None or state.misfit is None
            else torch.where(better, state.misfit, self.misfit),
        )


@dataclass(eq=False)
class Loop:
    """Runs methods until their problems meet the tolerances, and writes down the `results`.

    The `callback` sees them after each step, and may end the solve by raising `StopIteration`.
    The `cache` is offered the undamped factors.
    """

    results: Results
    tolerances: Tolerances
    max_iter: int
    callback: Callable[[Results], Any] | None = None
    cache: FactorCache | None = None

    def run(self, state: State, steps: int, patience: int, near_patience: int = 3) -> None:
        """Advance each problem until it converges, fails, has had `steps` steps, or has gone
        `patience` steps without progress: `near_patience`, once it is under `stall_tol`."""
        results, rows = self.results, state.problem.rows
        x, residual, taken = (
            select(v, rows) for v in (results.x, results.residual, results.iterations)
        )
        unknown = torch.full_like(residual, torch.inf)
        misfit = None if results.misfit is None else select(results.misfit, rows)
        best = BestIterate(x, residual, taken, unknown, torch.full_like(taken, -1), misfit)
        best = best.after(state, 0)
        for step in range(steps):
            going = (state.residual > self.tolerances.tol) & (best.iterations < self.max_iter)
            if step >= near_patience:
                near = best.benchmark <= self.tolerances.stall_tol
                going &= best.idle < torch.where(near, near_patience, patience)
            if state.status is not None:
                going &= state.status == OPEN
            if not len(keep := rows_where(going)):
                break
            if len(keep) < len(going):
                self._record(state, best)
                state, best = state.take(keep), best.take(keep)
            state = state.advance()
            best = best.after(state, state.moved)
            if self.callback is not None and torch.as_tensor(state.moved).any():
                self._record(state, best)
                self.notify()
        self._record(state, best)

    def pending(self, problem: Problem, above: float = 0.0) -> Problem | None:
        """The unsolved problems, with a residual `above` this, that have steps left; if any."""
        results = self.results
        mask = (results.residual > max(self.tolerances.enough, above)) & has_answer(results.status)
        # Even with no steps left, a start must be made feasible and measured.
        mask &= (results.iterations < self.max_iter) if self.max_iter else results.residual.isinf()
        keep = rows_where(select(mask, problem.rows))
        if len(keep) == len(problem.rows):
            return problem
        return problem.take(keep) if len(keep) else None

    def latest(self, problem: Problem) -> Tensor:
        """The points from which a stage starts."""
        return select(self.results.latest, problem.rows)

    def notify(self) -> None:
        """Show the results to the callback."""
        if self.callback is not None:
            try:
                self.callback(self.results)
            except StopIteration:
                self.max_iter = 0

    def conclude(self, rows: Tensor) -> None:
        """Give the problems `rows` their final statuses."""
        results = self.results
        status, residual = select(results.status, rows), select(results.residual, rows)
        unfinished = mark(select(results.iterations, rows) < self.max_iter, Status.STALLED)
        solved = residual <= self.tolerances.acceptable_tol
        if results.certified is not None:
            solved &= select(results.certified, rows)
        ending = mark(solved, Status.CONVERGED, unfinished)
        results.update(rows, status=torch.where(has_answer(status), ending, status))

    def _record(self, state: State, best: BestIterate) -> None:
        self.results.update(
            state.problem.rows,
            x=best.x,
            residual=best.residual,
            latest=state.x,
            latest_residual=state.residual,
            iterations=best.iterations,
            status=state.status,
            definite=state.definite,
            misfit=best.misfit,
        )
