"""Run any solver under an outside stopping rule and a cap on its time.

Every solver shows each iterate to a ``Referee``, whose clock stands still while it evaluates the
rule. So all pay for their set-up and their steps, and none pays for the rule.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

import torch_coderiv as tc
from benchmarks import report
from benchmarks.meters import synchronize

# The cap on time ends a slow run, and never the library's limit on steps.
MANY_STEPS = 10**6
# auto has to solve every problem, so its cap only guards against a hang.
AUTO_SECONDS = 3600


@dataclass(frozen=True)
class Run:
    """How a solver ended. ``outcome`` is ``"solved"``, ``"capped"`` or the name of a status."""

    x: Tensor
    steps: int
    seconds: float
    outcome: str
    history: list[float]

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"

    def describe_steps(self) -> str:
        return f"{self.steps:,}" if self.solved else f"{self.outcome} at {self.steps:,}"


class Referee:
    """Times one run from ``x0``, until ``rule(x) <= tolerance`` or for ``cap`` seconds.

    A solver is stopped only between steps, so it may overrun the cap by one step.
    """

    def __init__(
        self, x0: Tensor, rule: Callable[[Tensor], float], tolerance: float, cap: float
    ) -> None:
        self.x, self.steps, self.history = x0, 0, [rule(x0)]
        self._rule, self._tolerance, self._cap = rule, tolerance, cap
        self._device = str(x0.device)
        self._verdict: Run | None = None
        synchronize(self._device)
        self._start = time.perf_counter()

    def seconds(self) -> float:
        synchronize(self._device)
        return time.perf_counter() - self._start

    def out_of_time(self) -> bool:
        return self.seconds() > self._cap

    def observe(self, x: Tensor, steps: int | None = None) -> None:
        """Record the point after a step, and raise ``StopIteration`` if the run is over."""
        seconds = self.seconds()
        self.x, self.steps = x.detach().clone(), self.steps + 1 if steps is None else steps
        self.history.append(self._rule(self.x))
        solved = self.history[-1] <= self._tolerance
        self._start = time.perf_counter() - seconds
        if solved or seconds > self._cap:
            self._verdict = self.result("solved" if solved else "capped")
            raise StopIteration

    def result(self, otherwise: str) -> Run:
        """The run as the referee ended it, or else with the outcome ``otherwise``."""
        return self._verdict or Run(self.x, self.steps, self.seconds(), otherwise, self.history)

    def follow(self, iterates: Iterator[Tensor]) -> Run:
        """Run a baseline, which yields its point after each step."""
        try:
            while True:
                self.observe(next(iterates))
        except StopIteration:
            return self.result("STALLED")

    def follow_library(
        self, solve: Callable[..., tc.Solution], *problem: Any, trust: bool = False, **options: Any
    ) -> Run:
        """Run ``tc.solve`` or ``tc.minimize``.

        If the library stops by its own test, its answer must still meet the rule. Set ``trust``
        to waive that for a rule on successive points, which would need one more, idle step.
        """
        solution = solve(
            *problem,
            callback=lambda state: self.observe(state.x, int(state.iterations)),
            max_iter=MANY_STEPS,
            on_failure="ignore",
            **options,
        )
        if self._verdict:
            return self._verdict
        seconds, steps, x = self.seconds(), int(solution.iterations), solution.x.detach()
        if steps > self.steps or not x.equal(self.x):
            self.history[steps:] = [self._rule(x)]
        if self.history[-1] <= self._tolerance or (trust and solution.converged):
            return Run(x, steps, seconds, "solved", self.history)
        outcome = "inexact" if solution.converged else tc.Status(int(solution.status)).name
        return Run(x, steps, seconds, outcome, self.history)


def solve_under(referee: Referee, f: Any, g: tc.Penalty, method: str, **options: Any) -> Run:
    """Run ``tc.solve`` with a method named as in the tables."""
    return referee.follow_library(tc.solve, f, g, method=method.lower(), **options)


def cap_of(method: str, cap: float) -> float:
    return max(cap, AUTO_SECONDS) if method == "auto" else cap


def print_header(*leading: str, residual: str) -> None:
    report.header(*leading, "Method", "Steps", "Steps in the paper", "Time", residual)


def print_run(*leading: object, method: str, run: Run, printed: str, residual: float) -> None:
    duration, reached = report.duration(run.seconds), report.scientific(residual)
    report.row(*leading, method, run.describe_steps(), printed, duration, reached)
