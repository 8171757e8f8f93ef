"""The one loop in which every algorithm runs. A problem that is done costs no more work.

An algorithm only proposes points. The loop has each one judged, and keeps the best.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, indices_where, select
from ..problems import Point, Problem
from ..solution import OPEN, Status, has_answer
from ..termination.optimality import Verdict, judge
from ..tolerances import Tolerances
from .results import Results

S = TypeVar("S", bound="State")
P = TypeVar("P", bound=Problem)

# A step makes progress if it beats the stage's best residual by this factor.
PROGRESS = 0.9
# An answer that is acceptable gets at most so many steps without progress.
_POLISHING = 3


class State(Batched, ABC):
    """An algorithm between two of its steps, for the problems that are still going.

    Attributes:
        problem: What is being solved. Its `index` places the problems in the results.
        proposal: The feasible point that the algorithm would return now.
        residual: That of the proposal, which the loop fills in.
        status: `OPEN`, `STALLED` if the algorithm gives up, or a failure. `None` if all are open.
        definite: The coordinates on which the last step showed `Q` to be semidefinite.
        moved: Whether the last step had anything to do.
        steps_to_start: The Newton steps that it took to find the start.
        needs_step: Whether the start is so unlikely to pass that it is not worth judging.
        descends: Whether each step lowers the objective, and so is progress whatever the residual.
        progress: Where the last step has made some that the residual need not show.
        closes_gaps: Whether the proposal meets its constraints as nearly as they can be met. Only
            then may what is left be forgiven as the rounding of their data.
    """

    problem: Any
    proposal: Point
    residual: Tensor
    status: Tensor | None = None
    definite: Tensor | None = None
    moved: Tensor | int = 1
    steps_to_start: Tensor | int = 0
    needs_step: bool = False
    descends: bool = False
    progress: Tensor | bool = False
    closes_gaps: bool = False

    @abstractmethod
    def advance(self: S) -> S:
        """Take one step."""

    def judged(self, tolerances: Tolerances) -> Verdict:
        """The certificate's verdict on the proposal."""
        problem = self.problem if self.closes_gaps else self.problem.strict()
        return judge(problem, self.proposal, tolerances)


def mark(mask: Tensor, status: Status, known: Tensor | None = None) -> Tensor:
    """A state's status: `status` where `mask` holds, and elsewhere `known` or `OPEN`."""
    if known is None:
        return torch.full_like(mask, OPEN, dtype=torch.int64).masked_fill_(mask, status)
    return known.masked_fill(mask, status)


class Budget(NamedTuple):
    """When an algorithm is stopped short of the tolerance.

    Attributes:
        steps: The most that it may take.
        patience: The most in a row without progress, if that is fewer.
        near_patience: The same once the residual is under `stall_tol`, or under `near`.
        reach: A start with a larger residual is only measured.
        aim: A residual that is small enough, if it is above the tolerance.
        counted: Whether the steps count as `iterations`, and against `max_iter`.
    """

    steps: int = 0
    patience: int | None = None
    near_patience: int = _POLISHING
    reach: float = math.inf
    aim: float = 0.0
    counted: bool = True
    near: float = 0.0


@dataclass(frozen=True, eq=False)
class BestPoint(Batched):
    """Each running problem's best point, and how many steps ago it beat `benchmark` clearly."""

    point: Point
    residual: Tensor
    iterations: Tensor
    benchmark: Tensor
    idle: Tensor

    def after(self, verdict: Verdict, steps: Tensor | int, gained: Tensor | bool) -> "BestPoint":
        """The same, once `steps` more steps have reached this verdict, or `gained` unseen by it."""
        point, residual = verdict
        better, progress = residual <= self.residual, residual < PROGRESS * self.benchmark
        return BestPoint(
            point.where(better, self.point),
            torch.where(better, residual, self.residual),
            self.iterations + steps,
            torch.where(progress, residual, self.benchmark),
            (self.idle + 1).masked_fill_(progress | gained, 0),
        )


@dataclass(eq=False)
class Loop:
    """Runs algorithms until their problems meet the tolerances, and writes down the `results`.

    The `callback` sees them after each step, and may end the solve by raising `StopIteration`.
    """

    results: Results
    tolerances: Tolerances
    step_limit: int
    callback: Callable[[Results], Any] | None = None

    @property
    def max_iter(self) -> int:
        """The most steps for a problem, which is none once the callback has had enough."""
        return 0 if self.results.stopped else self.step_limit

    def run(self, state: State, budget: Budget) -> None:
        """Advance each problem until it converges, fails, or has spent its budget."""
        state, best = self._started(state, budget)
        for step in range(budget.steps):
            if not len(keep := indices_where(self._going(state, best, budget, step))):
                break
            if len(keep) < len(state.problem.index):
                self._record(state, best)
                state, best = state.take(keep), best.take(keep)
            state = state.advance()
            verdict = state.judged(self.tolerances)
            state = state.replace(residual=verdict.residual)
            best = best.after(verdict, state.moved if budget.counted else 0, state.progress)
            if self.callback and budget.counted and torch.as_tensor(state.moved).any():
                self._record(state, best)
                try:
                    self.callback(self.results)
                except StopIteration:
                    self.results.stopped = True
        self._record(state, best)

    def pending(self, problem: P, above: float = 0.0, counted: bool = True) -> P | None:
        """The unsolved problems, with a residual `above` this, that have steps left; if any."""
        results = self.results
        mask = (results.residual > max(self.tolerances.enough, above)) & has_answer(results.status)
        if counted:  # Even with no steps left, a start must be made feasible and measured.
            has_steps = results.iterations < self.max_iter
            mask &= has_steps if self.max_iter else results.residual.isinf()
        keep = indices_where(select(mask, problem.index))
        if len(keep) == len(problem.index):
            return problem
        return problem.take(keep) if len(keep) else None

    def latest(self, problem: Problem) -> Point:
        """The points from which a stage starts."""
        return select(self.results.latest, problem.index)

    def best(self, problem: Problem) -> Point:
        """The points with the least residuals so far."""
        return select(self.results.best, problem.index)

    def conclude(self, problems: Tensor) -> None:
        """Give these `problems` their final statuses."""
        results = self.results
        status, residual = select(results.status, problems), select(results.residual, problems)
        unfinished = mark(select(results.iterations, problems) < self.max_iter, Status.STALLED)
        solved = residual <= self.tolerances.acceptable_tol
        if results.certified is not None:
            solved &= select(results.certified, problems)
        ending = mark(solved, Status.CONVERGED, unfinished)
        results.update(problems, status=torch.where(has_answer(status), ending, status))

    def _started(self, state: State, budget: Budget) -> tuple[State, BestPoint]:
        """The state with its residual, and the best points so far."""
        results, index = self.results, state.problem.index
        known, taken = select(results.residual, index), select(results.iterations, index)
        unknown, idle = torch.full_like(known, math.inf), torch.full_like(taken, -1)
        best = BestPoint(select(results.best, index), known, taken, unknown, idle)
        unjudged = Verdict(state.proposal, unknown)
        verdict = unjudged if state.needs_step else state.judged(self.tolerances)
        state = state.replace(residual=verdict.residual)
        if budget.reach < math.inf:
            beyond = verdict.residual > budget.reach
            state = state.replace(status=mark(beyond, Status.STALLED, state.status))
        return state, best.after(verdict, state.steps_to_start, False)

    def _going(self, state: State, best: BestPoint, budget: Budget, step: int) -> Tensor:
        going = state.residual > max(self.tolerances.tol, budget.aim)
        if budget.counted:
            going &= best.iterations < self.max_iter
        if budget.near_patience > _POLISHING and step >= _POLISHING:
            going &= (best.idle < _POLISHING) | (best.residual > self.tolerances.acceptable_tol)
        if step >= budget.near_patience:
            unresolved = self.tolerances.unresolved * getattr(state.problem, "entrywise", False)
            near = best.benchmark <= max(self.tolerances.stall_tol, unresolved, budget.near)
            patience = budget.steps if state.descends else budget.patience or budget.steps
            going &= best.idle < torch.where(near, budget.near_patience, patience)
        return going if (status := state.status) is None else going & (status == OPEN)

    def _record(self, state: State, best: BestPoint) -> None:
        self.results.update(
            state.problem.index,
            best=best.point,
            residual=best.residual,
            latest=state.proposal,
            latest_residual=state.residual,
            iterations=best.iterations,
            status=state.status,
            definite=state.definite,
        )
