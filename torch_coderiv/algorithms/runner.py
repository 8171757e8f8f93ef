"""What a line of the table in `stages.py` holds, and how a list of them is run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..methods.loop import Budget, Loop, State
from ..problems import Constrained, FitProblem, Point, Problem
from ..solution import Status
from ..termination.farkas import diagnosis, lies_on_ray
from ..tolerances import Tolerances

# The state of an algorithm at a starting point, or `None` if it turns out not to apply.
Start = Callable[[Any, Loop, Point], State | None]


@dataclass(frozen=True)
class Stage:
    """One algorithm's turn. Only the problems that are still unsolved take it.

    Attributes:
        start: Starts the algorithm. A stage without one only prepares.
        budget: When it is stopped. Its `reach` and `aim` are for float64: see `Tolerances.level`.
        kernel: A compiled algorithm, which takes its place where it applies.
        when: Whether the stage is for these problems at all.
        prepare: Brings them to the form that this stage and the later ones need.
        above: Gives the residual under which a problem skips the stage.
        follows: Whether it is only for the problems that took the stage before it.
        from_best: Whether it starts from the best point, and not from the latest.
        diagnoses: Whether the point at which it gives up may prove that there is no solution.
    """

    start: Start | None = None
    budget: Budget = Budget()  # noqa: RUF009
    kernel: Start | None = None
    when: Callable[[Any, Loop], bool] | None = None
    prepare: Callable[[Any, Loop], Problem] | None = None
    above: Callable[[Loop], float] | None = None
    follows: bool = False
    from_best: bool = False
    diagnoses: bool = True


def run_stages(problem: Problem, loop: Loop, stages: Sequence[Stage]) -> Problem:
    """Run the stages on unsolved problems. Returns them with the matrix in the form last used."""
    whole, last = problem, None
    for stage in stages:
        if stage.when and not stage.when(problem, loop):
            last = None
            continue
        problem = stage.prepare(problem, loop) if stage.prepare else problem
        last = _takers(stage, problem, last, loop)
        last = last if last and _run(stage, last, loop) else None
        if last:
            unsolved = loop.pending(problem, counted=stage.budget.counted)
            if unsolved and stage.diagnoses and _diagnose(unsolved, loop, stage.follows):
                unsolved = loop.pending(unsolved)
            if unsolved is None:
                break
            problem = unsolved
    own = whole.f.hessian
    return (
        whole.with_hessian(problem.f.hessian.replace(ridge=own.ridge))
        if own.matrix.shared
        else whole
    )


def _takers(stage: Stage, unsolved: Problem, last: Problem | None, loop: Loop) -> Problem | None:
    """The problems that the stage is for, if any, given those that took the `last` one."""
    chosen = last if stage.follows else unsolved
    if chosen and (stage.above or stage.follows):
        chosen = loop.pending(chosen, stage.above(loop) if stage.above else 0.0)
    return chosen


def _run(stage: Stage, chosen: Problem, loop: Loop) -> bool:
    """Returns whether the stage had anything to do."""
    point = loop.best(chosen) if stage.from_best else loop.latest(chosen)
    latest = loop.results.latest
    if stage.kernel and (state := stage.kernel(chosen, loop, point)):
        loop.run(state, Budget())
    elif stage.start and (state := stage.start(chosen, loop, point)):
        loop.run(state, _in_precision(stage.budget, loop.tolerances))
    else:
        return False
    if not stage.budget.counted:  # Such steps only try to confirm a point, and must not move it.
        loop.results.latest = latest
    return True


def _in_precision(budget: Budget, tolerances: Tolerances) -> Budget:
    aim = budget.aim and max(tolerances.level(budget.aim), tolerances.unresolved)
    return budget._replace(reach=tolerances.level(budget.reach), aim=aim)


def _diagnose(problem: Problem, loop: Loop, polished: bool) -> bool:
    """Fail the problems whose latest points prove a failure. Returns whether any was examined."""
    if isinstance(problem, FitProblem):
        return False
    if not isinstance(problem, Constrained):
        on_ray = lies_on_ray(problem, loop.latest(problem).x)
        loop.results.fail(problem.index, on_ray, Status.UNBOUNDED)
        return on_ray is not None
    # Until it has been polished, a point may lack only its small entries or the data's rounding.
    near = 0.0 if polished else max(loop.tolerances.unresolved, problem.constraint_eps)
    if (far := loop.pending(problem, above=max(loop.tolerances.acceptable_tol, near))) is None:
        return False
    found = diagnosis(far, loop.latest(far), loop.best(far))
    for status in (Status.INFEASIBLE, Status.UNBOUNDED):
        loop.results.fail(far.index, found == status, status)
    return True
