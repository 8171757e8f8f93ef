"""What a solve is asked for, beside its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..algorithms.kernel import step_allowance
from ..batch import Shape
from ..kernels import Rule
from ..methods import Options
from ..methods.results import Results
from ..penalties import Polyhedral
from ..problems import Point, Statement
from ..tolerances import Tolerances, precision

_SINGLE = precision(torch.float32).eps
# Each has tolerances of its own. A "fit" is least squares with no terms and no linear cost.
Kind = Literal["cones", "terms", "fit", "quadratic"]


class Path(NamedTuple):
    """The batch dimension, counted from the last, that holds a path; and whether to draw a bar."""

    axis: int
    progress: bool


@dataclass(frozen=True)
class Job:
    """The user's `options`, and the route that follows from them and from the kind of problem.

    Attributes:
        result: The dtype to which the answer will be rounded.
        rule: When a kernel stops, or `None` if no kernel may take the whole solve.
        kernel_steps: The most steps that it may take.
        path: The shape of the batch and its path, if it holds one.
        show: Is called with the results after each step.
    """

    options: Options
    result: torch.dtype
    tolerances: Tolerances
    rule: Rule | None
    kernel_steps: int
    path: tuple[Shape, Path] | None = None
    show: Callable[[Results], None] | None = None

    @staticmethod
    def of(options: Options, work: torch.dtype, result: torch.dtype, kind: Kind) -> "Job":
        """For a problem that is solved in `work`."""
        tolerances = Tolerances.of(options.tol, work, result)
        tolerances = {
            "cones": tolerances.for_cones,
            "terms": tolerances.for_constraints,
            "quadratic": tolerances.for_quadratic,
        }.get(kind, tolerances)
        rule = Rule(
            tol=tolerances.tol,
            accepted=tolerances.enough,
            strict_tol=tolerances.strict.tol if kind == "fit" else 0.0,
            b_share=tolerances.b_share,
            rounding=0.0 if result == work else precision(result).eps / 2,
        )
        by_hand = options.method or options.callback or options.step_limit < 2
        most_rounding = min(tolerances.after_rounding(0), _SINGLE)
        suits_kernel = not by_hand and 2 * rule.rounding <= most_rounding
        steps = step_allowance(options.step_limit)
        return Job(options, result, tolerances, rule if suits_kernel else None, steps)

    @staticmethod
    def exact(given: Statement, options: Options = Options()) -> "Job":  # noqa: B008
        """For a problem that the solver has made itself, whose answer is not rounded."""
        work = given.f.q.dtype
        return Job.of(options, work, work, _kind(given))

    def of_kind(self, given: Statement) -> "Job":
        """The same job for a rewritten problem, which may be of another kind."""
        job = Job.of(self.options, given.f.q.dtype, self.result, _kind(given))
        return replace(job, path=self.path, show=self.show)

    def again(self, given: Statement, earlier: Results) -> "Job":
        """For a further attempt, which no callback sees, with the steps that are left."""
        options = replace(self.after(int(earlier.iterations.max())).options, callback=None)
        return replace(self, options=options, show=None).of_kind(given)

    def after(self, steps: int) -> "Job":
        """The same job, once so many `steps` are spent."""
        options = replace(self.options, max_iter=max(0, self.options.step_limit - steps))
        return replace(self, options=options, kernel_steps=step_allowance(options.step_limit))

    def seen_through(self, restore: Callable[[Point], Point]) -> "Job":
        """The job for a rewritten problem, whose points the callback must see restored."""
        if (show := self.show) is None:
            return self
        return replace(self, show=lambda found: show(replace(found, latest=restore(found.latest))))


Solve = Callable[[Statement, Job], Results]


def _kind(given: Statement) -> Kind:
    if given.C:
        return "terms" if isinstance(given.h, Polyhedral) else "cones"
    return "fit" if given.f.fit is not None and given.f.cost is None else "quadratic"


class Parts:
    """A callback sees the `results` of the whole batch, whose points are zero until their turn."""

    def __init__(self, given: Statement, job: Job, solve: Solve) -> None:
        self.given, self.job, self.solve_batch = given, replace(job, path=None), solve
        zero = torch.zeros_like(given.f.q)
        u = None if isinstance(given.g, Polyhedral) else Point(zero)
        self.results = replace(Results.starting_at(Point(zero)), step=Point(zero + 1), u=u)

    def solve(self, problems: Tensor, x0: Tensor | None) -> None:
        """These `problems`, which ascend. `x0` is for the whole batch."""
        job, results = self.job, self.results

        def show(found: Results) -> None:
            names = "latest", "latest_residual", "residual", "iterations", "status"
            results.update(problems, **{name: getattr(found, name) for name in names})
            job.show(results)  # type: ignore[misc]

        own = job.after(job.options.step_limit) if results.stopped else job
        part = self.given.replace(x0=x0).select(problems)
        found = self.solve_batch(part, replace(own, show=job.show and show))
        results.merge(problems, found)
        results.stopped |= found.stopped
