"""Solve one batch, run its backward pass, and count what went right and wrong."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress import gradients, reference
from benchmarks.stress.accuracy import Accuracy, measure
from benchmarks.stress.batch import Batch
from benchmarks.stress.certificate import certify
from benchmarks.stress.derivative import Derivative, differentiate
from benchmarks.stress.smooth import to_numpy


@dataclass(frozen=True)
class Setting:
    """How the library is called. Only the default is expected to solve nearly everything."""

    method: str = "auto"
    form: str = "built"

    @property
    def is_default(self) -> bool:
        return self == Setting()

    @property
    def honest_failures(self) -> tuple[str, ...]:
        """The statuses that claim nothing about the problem."""
        return ("STALLED", "MAX_ITER") if self.is_default else ("STALLED", "MAX_ITER", "SINGULAR")


@dataclass(frozen=True)
class Tally:
    """Counts of problems. ``sound`` ones have an answer and ``invalid`` ones have none.

    An ``undecided`` answer failed no test, but has no reference, and does not count as solved.
    """

    sound: int = 0
    solved: int = 0
    undecided: int = 0
    invalid: int = 0
    named: int = 0
    false_converged: int = 0
    false_failures: int = 0
    checked_gradients: int = 0
    bad_gradients: int = 0
    slow: int = 0
    crashed: int = 0
    most_steps: int = 0
    library_seconds: float = 0.0
    failures: list[str] = field(default_factory=list)

    def __add__(self, other: Tally) -> Tally:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        return Tally(**sums | {"most_steps": max(self.most_steps, other.most_steps)})


@dataclass(frozen=True)
class Verdict:
    """The judgement of one answer. It has an accuracy if it is feasible."""

    residual: float
    certified: bool
    accuracy: Accuracy | None = None
    derivative: Derivative | None = None

    @property
    def is_wrong(self) -> bool:
        return not self.certified or self.accuracy is None or self.accuracy.is_wrong

    @property
    def is_right(self) -> bool:
        return not self.is_wrong and self.accuracy.established

    def __str__(self) -> str:
        return f"residual {self.residual:.1e}, {self.accuracy or 'infeasible'}"


def examine(
    batch: Batch, x: Tensor, rows: list[int] | None = None, form: str = "built"
) -> dict[int, Verdict]:
    """Judge some rows of ``x``, by default all, and find the gradients that right ones have."""
    rows = list(range(len(batch))) if rows is None else rows
    certificate = certify(batch, x)
    residuals, passed = certificate.residual.tolist(), certificate.passed.tolist()
    verdicts = {row: Verdict(residuals[row], passed[row]) for row in rows}
    feasible = [row for row in rows if certificate.feasible[row]]
    points, weights = to_numpy(x), gradients.cotangents(batch).numpy()
    dtype, is_dense = batch.dtype, form == "built" and not batch.is_sparse
    for row, problem in zip(feasible, reference.problems(batch, feasible), strict=True):
        accuracy, derivative = measure(problem, points[row], dtype), None
        if passed[row] and not accuracy.is_wrong:
            point = points[row]
            derivative = differentiate(problem, point, accuracy, weights[row], dtype, is_dense)
        verdicts[row] = Verdict(residuals[row], passed[row], accuracy, derivative)
    return verdicts


class _Crash(Exception):
    """The library raised. One crash should not hide the results of the other batches."""


class _Library:
    """Calls into the library: times them, and notes whether one warned of a failure."""

    def __init__(self) -> None:
        self.seconds, self.warned = 0.0, False

    def __call__(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", tc.ConvergenceWarning)
                result = function(*arguments, **options)
        except Exception as error:
            raise _Crash(f"raised {error!r}") from error
        finally:
            self.seconds += time.perf_counter() - start
        self.warned = any(issubclass(w.category, tc.ConvergenceWarning) for w in caught)
        return result


def judge(batch: Batch, setting: Setting | None = None, step_limit: int | None = None) -> Tally:
    """Solve a batch. A problem is solved if it is ``CONVERGED`` and its answer is right."""
    setting, library = setting or Setting(), _Library()
    invalid = set() if batch.invalid is None else set(batch.invalid.nonzero().flatten().tolist())
    counts = Tally(sound=len(batch) - len(invalid), invalid=len(invalid))
    batch = batch.map(lambda tensor: tensor.clone().requires_grad_())
    try:
        solution = library(batch.solve, setting.form, method=setting.method)
        statuses = [tc.Status(status).name for status in solution.status.tolist()]
        claimed = [row for row, s in enumerate(statuses) if s == "CONVERGED" and row not in invalid]
        verdicts = examine(batch, solution.x, claimed, setting.form)
        solved = [row for row in claimed if verdicts[row].is_right]
        named = [row for row in sorted(invalid) if statuses[row] in batch.expected]
        backward = _judge_gradients(batch, solution.x, verdicts, solved + named, setting, library)
    except _Crash as crash:
        counts += Tally(crashed=len(batch), failures=[str(crash)])
    else:
        for row, steps in enumerate(solution.iterations.tolist()):
            expected = batch.expected if row in invalid else ()
            outcome = _Outcome(row, statuses[row], steps, expected, verdicts.get(row))
            counts += outcome.tally(setting, step_limit)
        counts += backward
    return counts + Tally(library_seconds=library.seconds)


@dataclass(frozen=True)
class _Outcome:
    """What the library said of one problem. ``expected`` is empty if the problem has an answer."""

    row: int
    status: str
    steps: int
    expected: tuple[str, ...]
    verdict: Verdict | None

    def tally(self, setting: Setting, step_limit: int | None) -> Tally:
        is_honest = self.status in setting.honest_failures
        if self.status in self.expected:
            return self._count(named=1)
        if is_honest and not (self.expected and setting.is_default):
            return self._count("unsolved" if setting.is_default else "")
        truth = f"expected {' or '.join(self.expected)}" if self.expected else "it has an answer"
        if self.status != "CONVERGED":
            return self._count(f"false status, {truth}", false_failures=1)
        if self.verdict is None:
            return self._count(f"false status, {truth}", false_converged=1)
        if self.verdict.is_wrong:
            return self._count("wrong answer", false_converged=1)
        if not self.verdict.is_right:
            return self._count("undecided", undecided=1)
        if step_limit is not None and self.steps > step_limit:
            return self._count("slow", solved=1, slow=1)
        return self._count(solved=1)

    def _count(self, fault: str = "", **counts: int) -> Tally:
        if not fault:
            return Tally(most_steps=self.steps, **counts)
        figures = "" if self.verdict is None else f", {self.verdict}"
        line = f"problem {self.row}: {fault} ({self.status} in {self.steps} steps{figures})"
        return Tally(most_steps=self.steps, failures=[line], **counts)


def _judge_gradients(
    batch: Batch,
    x: Tensor,
    verdicts: dict[int, Verdict],
    settled: list[int],
    setting: Setting,
    library: _Library,
) -> Tally:
    """Gradients must be finite on the ``settled`` rows, and right wherever they are determined."""
    weights = gradients.cotangents(batch)
    found = library(gradients.backward, batch, x, weights)
    finite = gradients.finite_rows(found, len(batch)).tolist()
    faults = {row: "not finite" for row in settled if not finite[row]}
    expected = {row: v.derivative for row, v in verdicts.items() if v.derivative is not None}
    if 0 < len(expected) < len(batch):  # The others must add nothing to a shared gradient.
        checked = torch.tensor([[row in expected] for row in range(len(batch))])
        found = library(gradients.backward, batch, x, weights * checked)
    if library.warned and not setting.is_default:
        expected = {}
    if expected:
        for row, figures in gradients.mismatches(batch, found, expected):
            faults[row] = f"{faults[row]}; {figures}" if row in faults else figures
    failures = [f"problem {row}: bad gradient ({text})" for row, text in sorted(faults.items())]
    return Tally(checked_gradients=len(expected), bad_gradients=len(faults), failures=failures)
