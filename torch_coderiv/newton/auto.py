"""The schedule of `method="auto"`. Each problem leaves it as soon as it is solved."""

from collections.abc import Callable, Iterator

from ..linear import EXPLICIT_ORDER
from ..penalties import Polyhedral
from .barrier import Barrier
from .diagnosis import convexified, reject_rays
from .envelope import Problem
from .loop import Ledger, run
from .proximal import Proximal
from .tuned import TunedNewton
from .warm_up import warm_up

Stage = Callable[[Problem, Ledger], Problem]


def solve_auto(problem: Problem, ledger: Ledger, *, warm: bool, single: bool, convex: bool) -> None:
    """Run the stages from the ledger's latest points, which are the user's if `warm`.

    `single` says that float32 can hold the data, and `convex` that convexity needs no check.
    """
    for stage in _schedule(problem, warm, single, convex):
        remaining = ledger.pending(stage(problem, ledger))
        if remaining is None:
            return
        problem = remaining


def _schedule(problem: Problem, warm: bool, single: bool, convex: bool) -> Iterator[Stage]:
    penalty, n = problem.penalty, problem.q.shape[1]
    dense = problem.hessian.dense
    barrier = isinstance(penalty, Polyhedral) and any(v is not None for v in penalty._values())
    if warm:
        yield _newton(steps=4, patience=2)
    yield _newton(steps=12 if dense else 30, patience=4, warm_up_steps=50, single=single)
    if not dense:
        for steps in (200, 800):
            yield _newton(steps=20, patience=5, warm_up_steps=steps, single=single)
        if n <= EXPLICIT_ORDER and problem.hessian.matrix.shared:
            dense = True
            yield _explicit
    if dense and not convex:
        yield convexified
    yield _screen
    if barrier and dense:
        yield from (_barrier, _screen, _newton(steps=6, patience=3), _screen)
    for _ in range(2):
        yield from (_proximal, _screen, _newton(steps=10, patience=4), _screen)
    if barrier and not dense:
        yield from (_barrier, _screen, _newton(steps=6, patience=3))


def _newton(steps: int, patience: int, warm_up_steps: int = 0, single: bool = False) -> Stage:
    def stage(problem: Problem, ledger: Ledger) -> Problem:
        x = ledger.of(ledger.latest, problem.rows)
        if warm_up_steps:
            problem, x = warm_up(problem, x, warm_up_steps, single)
        run(TunedNewton.start(problem, x), ledger, steps, patience)
        return problem

    return stage


def _barrier(problem: Problem, ledger: Ledger) -> Problem:
    run(Barrier.start(problem, ledger.of(ledger.latest, problem.rows)), ledger, 60, patience=20)
    return problem


def _proximal(problem: Problem, ledger: Ledger) -> Problem:
    run(Proximal.start(problem, ledger.of(ledger.latest, problem.rows)), ledger, 200, patience=50)
    return problem


def _explicit(problem: Problem, ledger: Ledger) -> Problem:
    """Conjugate gradients have not coped, and the Newton matrix is small enough to factorise."""
    return problem.replace(hessian=problem.hessian.explicit(problem.q))


def _screen(problem: Problem, ledger: Ledger) -> Problem:
    reject_rays(problem, ledger)
    return problem
