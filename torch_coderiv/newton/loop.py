"""The one loop that every method runs in, and the ledger of its results."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, rows_where, take
from ..solution import Status, has_answer
from .options import Accuracy

S = TypeVar("S", bound="State")
P = TypeVar("P", bound=Batched)

# The status of a problem that is still being worked on.
OPEN = int(Status.MAX_ITER)
# A step makes progress if it beats the stage's best residual by this factor.
_PROGRESS = 0.9
# Steps without progress after which a residual under the accuracy's floor is final.
_PATIENCE_AT_FLOOR = 3


class State(Batched, ABC):
    """A method between two of its steps, for the problems that are still going.

    Attributes:
        problem: What is being solved. Its `rows` place the problems in the ledger.
        answer: The feasible point that the method would return now.
        residual: The residual at `answer`.
        status: `OPEN`, or the failure that the last step ran into; `None` if all are open.
        proven: The coordinates on which the last step showed `Q` to be semidefinite.
        resigned: The problems that the method leaves to the next stage.
        counted: Whether the last step had anything to do.
    """

    problem: Any
    answer: Tensor
    residual: Tensor
    status: Tensor | None = None
    proven: Tensor | None = None
    resigned: Tensor | None = None
    counted: Tensor | int = 1

    @abstractmethod
    def advance(self: S) -> S:
        """Find a direction, search along it, and evaluate the new point."""


@dataclass(frozen=True, eq=False)
class Score(Batched):
    """Each running problem's best point, and how long ago it made progress."""

    x: Tensor
    residual: Tensor
    iterations: Tensor
    mark: Tensor
    idle: Tensor

    @staticmethod
    def first(state: State, x: Tensor, residual: Tensor, iterations: Tensor) -> "Score":
        """The score at the start of a stage, given the best of the earlier ones."""
        better = state.residual <= residual
        best = torch.where(better, state.answer, x), torch.where(better, state.residual, residual)
        return Score(*best, iterations.clone(), state.residual, torch.zeros_like(iterations))

    def after(self, state: State) -> "Score":
        """The score with the state's answer, one step later."""
        better = state.residual <= self.residual
        progress = state.residual < _PROGRESS * self.mark
        return Score(
            torch.where(better, state.answer, self.x),
            torch.where(better, state.residual, self.residual),
            self.iterations + state.counted,
            torch.where(progress, state.residual, self.mark),
            (self.idle + 1).masked_fill_(progress, 0),
        )


class Ledger:
    """The best and the latest point of every problem, with its residual, steps and status."""

    def __init__(self, x: Tensor, accuracy: Accuracy, max_iter: int) -> None:
        self.x, self.latest = x.clone(), x.clone()
        self.residual = torch.full_like(x[:, :1], torch.inf)
        self.current = self.residual.clone()  # The residual at `latest`, kept for an observer.
        self.iterations = torch.zeros_like(self.residual, dtype=torch.int64)
        self.status = torch.full_like(self.iterations, OPEN)
        self.proven: Tensor | None = None
        self.mended: Tensor | None = None  # Who has been given a ridge to be convex.
        self.accepted: Tensor | None = None
        self.accuracy, self.max_iter = accuracy, max_iter
        self.observer: Callable[[Ledger], None] | None = None

    def pending(self, problem: P) -> P | None:
        """The problems that another stage should take up, if there are any."""
        rows, accuracy = problem.rows, self.accuracy  # type: ignore[attr-defined]
        # A default aim that is missed by a hair is not worth a fallback.
        wanted = min(accuracy.accept, 2 * accuracy.aim)
        mask = (self.residual > wanted) & (self.status == OPEN)
        # Even with no steps left, a start must be made feasible and measured.
        mask &= (self.iterations < self.max_iter) if self.max_iter else self.residual.isinf()
        keep = rows_where(self.of(mask, rows))
        if len(keep) == len(rows):
            return problem
        return problem.take(keep) if len(keep) else None

    def of(self, values: Tensor, rows: Tensor) -> Tensor:
        """The entries `rows`, which ascend, of one of the ledger's tensors."""
        return values if len(rows) == len(values) else take(values, rows)

    def start(self, rows: Tensor) -> Tensor:
        """A copy of the latest points of the problems `rows`."""
        return self.latest.index_select(0, rows)

    def fail(self, rows: Tensor, mask: Tensor, status: Status) -> None:
        """Give a status to those of the problems `rows` that `mask` selects and that are open."""
        current = self.of(self.status, rows)
        self.status.index_copy_(0, rows, current.masked_fill(mask & (current == OPEN), status))

    def record(self, score: Score, state: State) -> None:
        """Write down where the running problems stand."""
        rows = state.problem.rows
        self.x.index_copy_(0, rows, score.x)
        self.latest.index_copy_(0, rows, state.answer)
        self.residual.index_copy_(0, rows, score.residual)
        self.iterations.index_copy_(0, rows, score.iterations)
        if state.status is not None:
            self.status.index_copy_(0, rows, state.status)
        if state.proven is not None and self.proven is not None:
            self.proven.index_copy_(0, rows, state.proven)

    def snapshot(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Copies of the latest points, and of their statuses, steps and residuals."""
        status = self.status.masked_fill(self.residual <= self.accuracy.aim, Status.CONVERGED)
        return self.latest.clone(), status, self.iterations.clone(), self.current.clone()

    def notify(self) -> None:
        """Show the ledger to the observer, who may end the solve by raising `StopIteration`."""
        if self.observer is not None:
            try:
                self.observer(self)
            except StopIteration:
                self.max_iter = 0

    def settle(self, rows: Tensor, residual: Tensor, converged: Tensor) -> None:
        """Replace the residuals of the problems `rows`, and say which of them have converged."""
        if self.accepted is None:
            self.accepted = self.residual <= self.accuracy.accept
        self.accepted.index_copy_(0, rows, converged)
        self.residual.index_copy_(0, rows, residual)

    def verdict(self) -> tuple[Tensor, bool]:
        """The final status of each problem, and whether any is a failure."""
        accepted = self.residual <= self.accuracy.accept if self.accepted is None else self.accepted
        accepted = accepted & has_answer(self.status)
        if accepted.all():
            return torch.zeros_like(self.status), False
        unfinished = torch.where(self.iterations < self.max_iter, int(Status.STALLED), OPEN)
        status = torch.where(self.status == OPEN, unfinished, self.status)
        return status.masked_fill_(accepted, Status.CONVERGED), True


def run(state: State, ledger: Ledger, steps: int, patience: int) -> None:
    """Advance each problem until it converges, fails, has had `steps` steps, or has gone
    `patience` steps without progress. A problem that is done costs no more work."""
    accuracy, rows = ledger.accuracy, state.problem.rows
    x, residual, iterations = (
        ledger.of(v, rows) for v in (ledger.x, ledger.residual, ledger.iterations)
    )
    score = Score.first(state, x, residual, iterations)
    for step in range(steps):
        going = (state.residual > accuracy.aim) & (score.iterations < ledger.max_iter)
        if step >= min(patience, _PATIENCE_AT_FLOOR):
            at_floor = (score.mark <= accuracy.floor) & (score.idle >= _PATIENCE_AT_FLOOR)
            going &= (score.idle < patience) & ~at_floor
        if state.status is not None:
            going &= state.status == OPEN
        if state.resigned is not None:
            going &= ~state.resigned
        keep = rows_where(going)
        if not len(keep):
            break
        if len(keep) < len(going):
            ledger.record(score, state)
            state, score = state.take(keep), score.take(keep)
        state = state.advance()
        score = score.after(state)
        if ledger.observer is not None and torch.as_tensor(state.counted).any():
            ledger.record(score, state)
            ledger.current.index_copy_(0, state.problem.rows, state.residual)
            ledger.notify()
    ledger.record(score, state)


def mark_failed(mask: Tensor, status: Status, known: Tensor | None = None) -> Tensor:
    """A state's status: `status` where `mask` holds, and elsewhere `known` or open."""
    return torch.where(mask, int(status), OPEN if known is None else known)
