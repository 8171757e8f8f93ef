"""What a solve is asked for, beside its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch

from .. import memory
from ..algorithms.dual import dual_bytes
from ..algorithms.kernel import step_allowance
from ..batch import Shape
from ..kernels import Rule
from ..linalg.saddle import factor_bytes
from ..methods import Options
from ..methods.results import Results
from ..operators import Weighted
from ..penalties import Polyhedral
from ..problems import Constrained, Point, Problem, Statement
from ..tolerances import Tolerances, precision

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
    def of(
        options: Options, work: torch.dtype, result: torch.dtype, kind: Kind, data_eps: float
    ) -> "Job":
        """For a problem that is solved in `work`. `data_eps` is that of `QuadraticForm`."""
        tolerances = Tolerances.of(options.tol, work, result)
        tolerances = {
            "cones": tolerances.for_cones,
            "terms": tolerances.for_constraints,
            "quadratic": tolerances.for_quadratic,
        }.get(kind, tolerances)
        eps = max(precision(result).eps, data_eps)
        rule = Rule(
            tol=tolerances.tol,
            accepted=tolerances.enough,
            strict_tol=tolerances.strict.tol if kind == "fit" else 0.0,
            b_share=tolerances.b_share,
            eps=eps,
            rounded_tol=tolerances.after_rounding(eps),
            to_float32=result == torch.float32,
        )
        by_hand = options.method or options.callback or options.step_limit < 2
        suits_kernel = not by_hand and result.itemsize >= torch.float32.itemsize
        steps = step_allowance(options.step_limit)
        return Job(options, result, tolerances, rule if suits_kernel else None, steps)

    @staticmethod
    def exact(given: Statement, options: Options = Options()) -> "Job":  # noqa: B008
        """For a problem that the solver has made itself, whose answer is not rounded."""
        work = given.f.q.dtype
        return Job.of(options, work, work, _kind(given), given.f.data_eps)

    def of_kind(self, given: Statement) -> "Job":
        """The same job for a rewritten problem, which may be of another kind."""
        job = Job.of(self.options, given.f.q.dtype, self.result, _kind(given), given.f.data_eps)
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


def chunk_length(problem: Problem) -> int:
    """How many of the problems are solved together."""
    hessian, q = problem.f.hessian, problem.f.q
    if isinstance(hessian.design, Weighted) and hessian.design.apart:
        return 1
    entries, more_bytes = q.shape[1], 0
    if isinstance(problem, Constrained):
        entries += 2 * problem.C.shape[0]
        more_bytes = max(factor_bytes(hessian, problem.C, q), dual_bytes(problem))
    nbytes = memory.VECTORS_PER_PROBLEM * entries * q.itemsize + more_bytes
    return memory.chunk_length(nbytes, memory.BUDGET_BYTES)
