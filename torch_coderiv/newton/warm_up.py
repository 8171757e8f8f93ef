"""First-order steps, which find most of the free set for a fraction of a factorisation's cost."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import peak, some, take
from ..linear.cholesky import LOCKSTEP_ORDER
from ..operators import DenseStack
from ..penalties import Penalty
from ..penalties.jacobian import as_jacobian
from .envelope import Problem
from .splitting import RELAXATION, accelerated, douglas_rachford, l1_weights, splitting_length

# The free sets of a sample of the batch are compared over the last steps of each round; of a
# few problems, over the whole round, as a pause in one of them would pass for the end.
_WINDOW, _SAMPLE, _FEW = 4, 64, 16
# The steps in a round: for a batch, for a few problems, and where Newton steps are iterated for.
_ROUND, _FEW_ROUND, _ITERATIVE_ROUND = 15, 10, 50
# A Newton step costs about 30 of these steps, so another round pays while this share of the
# problems is still changing its free set, or moving by this share of its size. For tiny
# problems it costs half as much.
_UNSETTLED = 0.2
# A first guess at the splitting's step above this may be far off, and is corrected after a round.
_SAFE_LENGTH = 10.0
# Gradient steps are stable up to 4/3 of the step that the envelope allows.
_BOLDNESS = 1.2
# An inverse of this order costs a few Newton steps at most, even for one problem.
_CHEAP_ORDER = 640


class Warm(NamedTuple):
    """`x` is a value of the prox. The gradient at `smooth` estimates the solution's gradient."""

    problem: Problem
    x: Tensor
    smooth: Tensor


def warm_up(
    problem: Problem, x: Tensor, most: int, gradient: Tensor | None = None, *, part: bool = False
) -> Warm:
    """Step from `x` until the free sets settle, `most` times at most.

    `gradient` estimates the solution's, if anything does. A `part` is a working set.
    """
    if _inverse_pays(problem, part) and (warm := _by_splitting(problem, x, most, gradient, part)):
        return warm
    for _ in range(3):
        step = _BOLDNESS * problem.step
        u = _settle(problem, accelerated(problem, x, step), step, most)
        if u is not None:
            x = problem.penalty.prox(u.to(x.dtype), step)
            return Warm(problem, x, x)
        problem = problem.with_lipschitz(2 * problem.lipschitz)  # The steps diverged.
    x = problem.point(x).v
    return Warm(problem, x, x)


def _inverse_pays(problem: Problem, part: bool) -> bool:
    """For a shared matrix it does. A working set's columns are too correlated to do without."""
    hessian, count = problem.hessian, len(problem.q)
    if not isinstance(hessian.matrix, DenseStack) or hessian.matrix.slots is not None:
        return False
    if not (part or hessian.shared):
        return False
    if hessian.shared and count >= _FEW:
        return True
    if min(hessian.matrix.data.shape[1:]) > _CHEAP_ORDER:
        return False
    # For a few problems without a dominant direction, plain steps do as well and start at once.
    return part or hessian.squared or bool((problem.lipschitz > _SAFE_LENGTH).any())


def _by_splitting(
    problem: Problem, x: Tensor, most: int, gradient: Tensor | None, part: bool
) -> Warm | None:
    prox, cold = problem.penalty.prox, gradient is None and not x.any()
    if gradient is None and not cold:
        gradient = problem.hessian.gradient(x, problem.q)
    length = splitting_length(problem, None if cold else x)
    if cold and (length > _SAFE_LENGTH).any():
        length = length.clamp(max=_SAFE_LENGTH)
        u = _after(douglas_rachford(problem, x, None, length), _FEW_ROUND).to(x.dtype)
        x = prox(u, length / problem.metric)
        gradient, length = (x - u) * problem.metric / length, splitting_length(problem, x)
    step, points = length / problem.metric, douglas_rachford(problem, x, gradient, length)
    if (last := _settle(problem, points, step, most)) is None:
        return None
    u = last.to(x.dtype, copy=part)
    x = prox(u, step)
    return Warm(problem, x, x + (next(points) - u) / RELAXATION if part else x)


def _settle(problem: Problem, points: Iterator[Tensor], step: Tensor, most: int) -> Tensor | None:
    """Follow `points`, with one synchronisation a round. Returns the last, unless they diverge."""
    count, u = len(problem.q), next(points)
    sample = None
    if count >= 2 * _SAMPLE:
        sample = torch.arange(0, count, count // _SAMPLE, device=u.device)
    penalty, step = take(problem.penalty, sample), take(step, sample)
    weight = take(problem.weight, sample)
    # Neither method's points can grow faster than this unless they diverge.
    bound = (peak(u * problem.weight) + problem.pull).mul_(100.0 * most**2)
    few, now = count < _FEW, None
    length = _FEW_ROUND if few else _ROUND
    if not problem.hessian.dense:
        length = _ITERATIVE_ROUND
    tolerated = _UNSETTLED * (2 if u.shape[1] <= LOCKSTEP_ORDER else 1)
    window = length // 2 if few else _WINDOW
    if few:  # Looking costs them as much as a round, and after one they have never settled.
        _after(points, length)
    for _ in range(max(1, most // length - few)):
        u = _after(points, length - window)
        before = now if now and few else _Look.at(penalty, take(u, sample), step, weight)
        u = _after(points, window)
        now = _Look.at(penalty, take(u, sample), step, weight)
        changing = some(now.pattern != before.pattern)
        changing |= peak(now.point - before.point) > _UNSETTLED * peak(now.point)
        if int(changing.sum()) <= tolerated * len(changing):
            break
    return u if (peak(u * problem.weight) <= bound).all() else None


class _Look(NamedTuple):
    """A point with a unit diagonal, and its free set, signed under an l1 term."""

    point: Tensor
    pattern: Tensor

    @staticmethod
    def at(penalty: Penalty, u: Tensor, step: Tensor, weight: Tensor) -> "_Look":
        free = as_jacobian(penalty.jacobian(u.to(step.dtype), step)).diagonal.bool()
        return _Look(u * weight, free if l1_weights(penalty) is None else u.sign() * free)


def _after(points: Iterator[Tensor], steps: int) -> Tensor:
    return next(itertools.islice(points, steps - 1, None))
