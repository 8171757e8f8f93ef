"""The schedule of `method="auto"`. Each problem leaves it as soon as it is solved."""

import enum
import functools
from collections.abc import Callable, Iterator

from torch import Tensor

from ..batch import rows_where
from ..linear import EXPLICIT_ORDER, band_of
from ..operators import SparseStack
from ..penalties import Polyhedral
from .barrier import Barrier
from .diagnosis import convexified, reject_rays
from .envelope import Problem
from .loop import Ledger, run
from .pivoting import Pivoting
from .proximal import Proximal
from .tuned import TunedNewton
from .warm_up import warm_up

Stage = Callable[[Problem, Ledger], Problem]

# About what a warm-up and its Newton steps cost.
_RESUMED_STEPS = 12
# From a start with a larger residual, a warm-up is cheaper than the factorisations it saves.
_FAR = 0.1


class Start(enum.Enum):
    """What is known of the points that a solve starts from."""

    COLD = enum.auto()
    NEAR = enum.auto()  # The user's, or the solution of a similar problem.
    WARMED = enum.auto()  # The result of a warm-up on this problem.


def solve_auto(problem: Problem, ledger: Ledger, start: Start) -> None:
    """Run the stages from the ledger's latest points."""
    for stage in _schedule(problem, start):
        remaining = ledger.pending(stage(problem, ledger))
        if remaining is None:
            return
        problem = remaining


def _schedule(problem: Problem, start: Start) -> Iterator[Stage]:
    """The stages, the cheap ones first. A stage's steps are capped near the next one's cost."""
    penalty, dense = problem.penalty, problem.hessian.dense
    barrier = isinstance(penalty, Polyhedral) and any(v is not None for v in penalty._values())
    if start is Start.NEAR:
        yield resume
    if start is Start.WARMED:
        yield _newton(steps=20)
    elif dense:
        yield _newton(steps=20, warm_up_steps=200)
    direct = dense
    if not dense:
        yield _newton(steps=12, warm_up_steps=200)
        # Conjugate gradients have not coped: factorise, if the Newton matrix is narrow or small.
        if (band := _band(problem)) is not None:
            direct = True
            yield from (functools.partial(_banded, band), _newton(steps=6))
        elif _fits_densely(problem):
            dense = direct = True
            yield from (_densified, _newton(steps=6))
        else:
            yield from (_screen, _newton(steps=30, warm_up_steps=1500))
    if dense and problem.unproven:
        yield convexified
    yield _screen
    if barrier and direct:
        yield from (_barrier, _screen, _deep_barrier, _screen, _polish, _screen)
    for _ in range(2):
        yield from (_proximal, _screen, _polish, _screen)
    if barrier and not direct:
        yield from (_barrier, _screen, _polish)


def _newton(steps: int, warm_up_steps: int = 0) -> Stage:
    def stage(problem: Problem, ledger: Ledger) -> Problem:
        x = ledger.start(problem.rows)
        if warm_up_steps:
            problem, x, _ = warm_up(problem, x, warm_up_steps)
        lean = problem.replace(coarse=None)  # What a state holds is copied as problems finish.
        if isinstance(problem.penalty, Polyhedral):
            # A warm-up in float32 is seldom the answer, and a factorised step then settles it.
            blind = warm_up_steps and problem.hessian.direct and ledger.accuracy.tol is None
            measure = not (blind and ledger.max_iter)
            run(Pivoting.start(lean, x, measure), ledger, steps, patience=steps)
        else:
            run(TunedNewton.start(lean, x), ledger, steps, patience=4)
        return problem

    return stage


def resume(problem: Problem, ledger: Ledger) -> Problem:
    """A few Newton steps from points that are probably near the solutions, feasible or not."""
    x, lean = ledger.start(problem.rows), problem.replace(coarse=None)
    if not isinstance(problem.penalty, Polyhedral):
        run(TunedNewton.start(lean, x), ledger, _RESUMED_STEPS, patience=4)
        return problem
    if problem.hessian.direct and ledger.max_iter:
        point = problem.point(problem.penalty._feasible(x))
        state = Pivoting.start(lean, point.x, False, point.gradient).replace(
            released=point.r, resigned=problem.residual(point) > _FAR
        )
    else:
        state = Pivoting.start(lean, problem.point(x).v)
    run(state, ledger, _RESUMED_STEPS, patience=_RESUMED_STEPS)
    return problem


def _polish(problem: Problem, ledger: Ledger) -> Problem:
    problem = problem.replace(coarse=None)
    run(TunedNewton.start(problem, ledger.start(problem.rows)), ledger, 8, patience=4)
    return problem


def _barrier(problem: Problem, ledger: Ledger, depth: float = 1.0) -> Problem:
    problem = problem.replace(coarse=None)
    run(Barrier.start(problem, ledger.start(problem.rows), depth=depth), ledger, 50, patience=15)
    return problem


def _deep_barrier(problem: Problem, ledger: Ledger) -> Problem:
    """Start again from far inside, for the problems that the barrier has left far from solved."""
    far = ledger.of(ledger.residual, problem.rows) > ledger.accuracy.floor * 100
    if len(rows := rows_where(far)):
        _barrier(problem.take(rows), ledger, depth=1e4)
    return problem


def _proximal(problem: Problem, ledger: Ledger) -> Problem:
    problem = problem.replace(coarse=None)
    run(Proximal.start(problem, ledger.start(problem.rows)), ledger, 200, patience=50)
    return problem


def _band(problem: Problem) -> Tensor | None:
    hessian = problem.hessian
    if (
        isinstance(hessian.matrix, SparseStack)
        and problem.penalty.separable
        and not hessian.squared
    ):
        return band_of(hessian.matrix, len(problem.q))
    return None


def _fits_densely(problem: Problem) -> bool:
    matrix, n = problem.hessian.matrix, problem.q.shape[1]
    return matrix.shared and n * min(n, matrix.height) <= EXPLICIT_ORDER**2


def _banded(band: Tensor, problem: Problem, ledger: Ledger) -> Problem:
    return problem.replace(hessian=problem.hessian.replace(band=band))


def _densified(problem: Problem, ledger: Ledger) -> Problem:
    return problem.replace(hessian=problem.hessian.densified(problem.q), coarse=None)


def _screen(problem: Problem, ledger: Ledger) -> Problem:
    reject_rays(problem, ledger)
    return problem
