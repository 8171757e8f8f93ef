"""First-order steps, which find most of the free set for a fraction of a factorisation's cost."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, inf_norm, take, two_norm
from ..linalg.resolvent import Resolvent
from ..operators import Dense
from ..penalties import Polyhedral
from ..penalties.jacobian import as_jacobian
from ..problems import Problem

# The free sets of a sample of the batch are compared over the last steps of each round; of a
# few problems, over the whole round, as a pause in one of them would pass for the end.
_WINDOW, _SAMPLE, _FEW = 4, 64, 16
# The steps in a round: for a batch, for a few problems, and where Newton steps are iterated for.
_ROUND, _FEW_ROUND, _ITERATIVE_ROUND = 15, 10, 50
# A Newton step costs about 30 of these steps, so another round pays while this share of the
# problems is still changing its free set, or moving by this share of its size. Up to the order
# that follows, it costs half as much.
_UNSETTLED, _TINY_ORDER = 0.2, 14
# Where launches are the cost, a Newton step for one straggler costs as much as one for all.
_UNSETTLED_ELSEWHERE = 0.03
# There, looking costs as much as these steps, so it is first done after so many; for a few, never.
_UNSEEN_STEPS = 12
# Gradient steps are stable up to 4/3 of the step that the envelope allows.
_BOLDNESS = 1.2
# The estimate of the norm may be too low. So many steps are tried, each half as long as the last.
_ATTEMPTS = 3
# An inverse of this order costs a few Newton steps at most, even for one problem.
_CHEAP_ORDER = 640
# A unit diagonal with a larger norm than this has a dominant direction, which slows plain steps.
_DOMINANT = 10.0
# A constant momentum is best for a well-conditioned problem. One that is still running after
# this many steps is not, and gets Nesterov's growing one.
_EARLY_MOMENTUM, _NESTEROV_DELAY = 0.7, 20
# Douglas-Rachford's relaxation. At its limit of 2 it need not converge.
RELAXATION = 1.85
# Its step with a unit diagonal is best where the l1 threshold is as large as the solution, which
# is first guessed as a share of max|q|. Without an l1 term, a constant suits most spectra.
_SOLUTION_SHARE, _PLAIN_STEP, _STEP_RANGE = 0.3, 3.0, (0.5, 1000.0)


class Warm(NamedTuple):
    """`x` is a value of the prox. The gradient at `smooth` estimates the solution's gradient."""

    x: Tensor
    smooth: Tensor


def warm_up(
    problem: Problem, x: Tensor, most: int, gradient: Tensor | None = None, *, part: bool = False
) -> Warm:
    """Step from `x` until the free sets settle, `most` times at most.

    `gradient` estimates the solution's, if anything does. A `part` is a working set.
    """
    if _inverse_pays(problem, part):
        if gradient is None and x.any():
            gradient = problem.f.gradient(x)
        length = splitting_length(problem, None if gradient is None else x)
        step = length / problem.scaling.scale
        points = douglas_rachford(problem, x, gradient, length)
        if (last := _settle(problem, points, step, most, quick=not x.is_cpu)) is not None:
            u = last
            x = problem.g.prox(u, step)
            return Warm(x, x + (next(points) - u) / RELAXATION if part else x)
    for _ in range(_ATTEMPTS):
        step = _BOLDNESS * problem.scaling.step
        if (last := _settle(problem, accelerated(problem, x, step), step, most)) is not None:
            x = problem.g.prox(last, step)
            return Warm(x, x)
        problem = problem.with_lipschitz(2 * problem.scaling.lipschitz)  # The steps diverged.
    x = problem.iterate(x).v
    return Warm(x, x)


def _inverse_pays(problem: Problem, part: bool) -> bool:
    """For a shared matrix it does. A working set's columns are too correlated to do without."""
    hessian = problem.f.hessian
    matrix = hessian.design or hessian.matrix
    if not isinstance(matrix, Dense) or matrix.slots is not None:
        return False
    if hessian.shared and len(problem.index) >= _FEW:
        return True
    if not matrix.data.is_cpu:  # There a batch of inverses takes no more launches than one.
        return hessian.rank <= _CHEAP_ORDER
    if not (part or hessian.shared) or hessian.rank > _CHEAP_ORDER:
        return False
    return part or hessian.design is not None or bool((problem.scaling.lipschitz > _DOMINANT).any())


def _settle(
    problem: Problem, points: Iterator[Tensor], step: Tensor, most: int, quick: bool = False
) -> Tensor | None:
    """Follow `points`, with one synchronisation a round. Returns the last, unless they diverge.

    With `quick`, they are known to converge in a few dozen steps, and launches are the cost.
    """
    scaling, u = problem.scaling, _after(points, _UNSEEN_STEPS if quick else 1)
    count, n = u.shape
    if quick and count < _FEW and l1_weights(problem) is None:
        return u if u.sum().isfinite() else None
    sample = (
        torch.arange(0, count, count // _SAMPLE, device=u.device)
        if count >= 2 * _SAMPLE and u.is_cpu
        else None
    )
    g, step, weight = take(problem.g, sample), take(step, sample), take(scaling.x_weight, sample)

    def look(u: Tensor) -> tuple[Tensor, Tensor]:
        """A point with a unit diagonal, and its free set, signed under an l1 term."""
        u = take(u, sample)
        free = as_jacobian(g.jacobian(u, step)).diagonal.bool()
        return u * weight, free if l1_weights(problem) is None else u.sign() * free

    # Neither method's points can grow faster than this unless they diverge.
    bound = (scaling.x_norm(u) + scaling.q_norm).mul_(100.0 * most**2)
    few, now = count < _FEW, None
    share = _UNSETTLED * (2 if n <= _TINY_ORDER else 1) if u.is_cpu else _UNSETTLED_ELSEWHERE
    length = (_FEW_ROUND if few else _ROUND) if problem.f.hessian.matrix.dense else _ITERATIVE_ROUND
    window = length // 2 if few else _WINDOW
    if few:  # Looking costs them as much as a round, and after one they have never settled.
        _after(points, length)
    for _ in range(max(1, most // length - few)):
        u = _after(points, length - window)
        before = now if now and few else look(u)
        now = look(u := _after(points, window))
        changing = any_entry(now[1] != before[1])
        changing |= inf_norm(now[0] - before[0]) > _UNSETTLED * inf_norm(now[0])
        if int(changing.sum()) <= share * len(changing):
            break
    return u if (scaling.x_norm(u) <= bound).all() else None


def _after(points: Iterator[Tensor], steps: int) -> Tensor:
    return next(itertools.islice(points, steps - 1, None))


def accelerated(problem: Problem, x: Tensor, step: Tensor) -> Iterator[Tensor]:
    """Proximal-gradient steps with Nesterov's momentum."""
    hessian, q, prox, y = problem.f.hessian, problem.f.q, problem.g.prox, x
    for k in itertools.count(1):
        u = torch.addcmul(y, step, hessian(y, q), value=-1)
        yield u
        previous, x = x, prox(u, step)
        late = max(0, k - _NESTEROV_DELAY)
        y = torch.lerp(previous, x, 1 + max(min(k / (k + 1), _EARLY_MOMENTUM), late / (late + 3)))


def douglas_rachford(
    problem: Problem, x: Tensor, gradient: Tensor | None, length: Tensor
) -> Iterator[Tensor]:
    """Douglas-Rachford splitting, or ADMM, with the step `length / scale`.

    One inverse serves every step, and makes them nearly indifferent to the Hessian's
    conditioning. `gradient` is that at `x`, or `None` for a cold start.
    """
    step, u = length / problem.scaling.scale, x
    resolvent, prox = Resolvent(problem.f.hessian, problem.f.q, step), problem.g.prox
    if gradient is not None:  # At a fixed point, u - prox(u) is the step times the dual.
        forward = u - step * gradient
        u = u + forward - prox(forward, step)
    while True:
        # Reflect in the prox of g, then in that of f, and go most of the way there.
        u = torch.lerp(u, resolvent.reflect(torch.lerp(u, prox(u, step), 2)), RELAXATION / 2)
        yield u


def splitting_length(problem: Problem, x: Tensor | None) -> Tensor:
    """The step that suits each problem at `x`, or their geometric mean if they share a matrix."""
    scaling = problem.scaling
    if (mu := l1_weights(problem)) is None:
        return scaling.root.new_full((1, 1), _PLAIN_STEP)
    weights = mu.nan_to_num(posinf=0.0) / scaling.root
    steps = _SOLUTION_SHARE * scaling.q_norm / weights.mean(1, keepdim=True)
    if x is not None:
        size = two_norm(x * scaling.x_weight)
        steps = torch.where(size > 0, size / two_norm(x.sign() * weights), steps)
    steps = steps.nan_to_num_(_PLAIN_STEP, _PLAIN_STEP).clamp_(*_STEP_RANGE)
    return steps.log_().mean(0, keepdim=True).exp_() if problem.f.hessian.shared else steps


def l1_weights(problem: Problem) -> Tensor | None:
    """`mu`, if the penalty has an l1 term."""
    return problem.g.mu if isinstance(problem.g, Polyhedral) else None
