"""First-order steps, which find most of the free set for a fraction of a factorisation's cost."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..batch import any_entry, inf_norm, two_norm
from ..linalg.blocks import inverse_factor
from ..operators.dense import Dense
from ..penalties.jacobian import as_jacobian
from ..problems import Problem
from ..tolerances import PROHIBITIVE

# The free sets are compared over the last steps of each round; those of a few problems over half
# of it, as a pause in one of them would pass for the end.
_WINDOW, _FEW = 4, 16
# The steps in a round, and where Newton steps are iterated for.
_ROUND, _ITERATIVE_ROUND = 15, 50
# A Newton step costs about 30 of these steps, so another round pays while this share of the
# problems is still changing its free set, or moving by this share of its size.
_UNSETTLED = 0.2
# Where launches are the cost, a Newton step for one straggler costs as much as one for all.
_UNSETTLED_ELSEWHERE = 0.03
# Gradient steps are stable up to 4/3 of the step that the envelope allows.
_BOLDNESS = 1.2
# The estimate of the norm may be too low. So many steps are tried, each half as long as the last.
_ATTEMPTS = 3
# A constant momentum is best for a well-conditioned problem. One that is still running after
# this many steps is not, and gets Nesterov's growing one.
_EARLY_MOMENTUM, _NESTEROV_DELAY = 0.7, 20
# Gradient steps are short where the norm of `Q` is larger than this, on a unit diagonal.
_SHORT = 6.0
# Douglas-Rachford's relaxation, and the largest order of its inverse: for many problems, and one.
_RELAXATION, _LARGEST_INVERSE, _CHEAP_INVERSE = 1.85, 1024, 512
# Its step is best where the l1 threshold is as large as the solution, which is guessed as a share
# of max|q|. Without an l1 term, a constant suits most spectra.
_SOLUTION_SHARE, _PLAIN_STEP, _STEP_RANGE = 0.3, 3.0, (0.5, 1000.0)


def warm_up(problem: Problem, x: Tensor, most: int) -> Tensor:
    """Step from `x` until the free sets settle, `most` times at most. Returns a feasible point."""
    if _suits_splitting(problem):
        step = _splitting_length(problem, x) / problem.scaling.scale
        if (u := _settle(problem, _douglas_rachford(problem, x, step), step, most)) is not None:
            return problem.g.prox(u, step)
    return descend(problem, x, most)


def _suits_splitting(problem: Problem) -> bool:
    """An inverse pays if many problems share it, where launches are the cost, or if gradient steps
    are short. But it would spread a prohibitive cost over all coordinates."""
    hessian, scaling, (count, n) = problem.f.hessian, problem.scaling, problem.f.q.shape
    many = count >= _FEW and (hessian.shared or not problem.f.q.is_cpu) and n <= _LARGEST_INVERSE
    cheap = hessian.shared and n <= _CHEAP_INVERSE
    if not (hessian.matrix.dense and (many or (cheap and scaling.lipschitz.min() > _SHORT))):
        return False
    return bool((scaling.q_norm <= PROHIBITIVE * scaling.typical).all())


def descend(problem: Problem, x: Tensor, most: int) -> Tensor:
    """The same by gradient steps alone, after which the gradient is near the solution's too."""
    for _ in range(_ATTEMPTS):
        step = _BOLDNESS * problem.scaling.step
        if (u := _settle(problem, _accelerated(problem, x, step), step, most)) is not None:
            return problem.g.prox(u, step)
        problem = problem.with_lipschitz(2 * problem.scaling.lipschitz)  # The steps diverged.
    return problem.iterate(x).v


def _accelerated(problem: Problem, x: Tensor, step: Tensor) -> Iterator[Tensor]:
    """The arguments `u` of the prox in proximal-gradient steps with Nesterov's momentum."""
    y = x
    for k in itertools.count(1):
        u = torch.addcmul(y, step, problem.f.gradient(y), value=-1)
        yield u
        previous, x = x, problem.g.prox(u, step)
        late = max(0, k - _NESTEROV_DELAY)
        y = torch.lerp(previous, x, 1 + max(min(k / (k + 1), _EARLY_MOMENTUM), late / (late + 3)))


def _douglas_rachford(problem: Problem, x: Tensor, step: Tensor) -> Iterator[Tensor]:
    """The same for that splitting, whose one inverse makes it nearly indifferent to the Hessian's
    conditioning. The points are not finite unless that is convex."""
    R, definite = inverse_factor(problem.f.hessian.with_ridge(1 / step), x)
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    K = Dense((root := R.block(None, None)).mT @ root / definite[:, None])
    # The prox of `f` is `K (v / step - q)`.
    reflection, offset = Dense(2 * K.data / step[..., None] - identity), K.mv(-2 * problem.f.q)
    forward = x - step * problem.f.gradient(x) * any_entry(x != 0)
    x = x + forward - problem.g.prox(forward, step)  # What the prox takes off stands for the dual.
    while True:
        reflected = reflection.rmv(x.lerp(problem.g.prox(x, step), 2)) + offset
        yield (x := x.lerp(reflected, _RELAXATION / 2))


def _splitting_length(problem: Problem, x: Tensor) -> Tensor | float:
    """On a unit diagonal. Problems that share a matrix take the geometric mean of theirs."""
    if not problem.polyhedral or problem.g.mu is None:
        return _PLAIN_STEP
    scaling = problem.scaling
    weights, size = problem.g.mu.nan_to_num(posinf=0.0) / scaling.root, two_norm(x * scaling.root)
    guessed = _SOLUTION_SHARE * scaling.q_norm / weights.mean(1, keepdim=True)
    steps = torch.where(size > 0, size / two_norm(x.sign() * weights), guessed)
    logs = steps.nan_to_num(_PLAIN_STEP, _PLAIN_STEP).clamp(*_STEP_RANGE).log()
    return (logs.mean(0, keepdim=True) if problem.f.hessian.shared else logs).exp()


def _settle(problem: Problem, points: Iterator[Tensor], step: Tensor, most: int) -> Tensor | None:
    """Follow `points`, with one synchronisation a round. Returns the last, unless they diverge."""
    scaling, u = problem.scaling, next(points)
    has_kinks = problem.polyhedral and problem.g.mu is not None

    def look(u: Tensor) -> tuple[Tensor, Tensor]:
        """A point with a unit diagonal, and its free set, signed under an l1 term."""
        free = as_jacobian(problem.g.jacobian(u, step)).diagonal.bool()
        return u * scaling.x_weight, u.sign() * free if has_kinks else free

    # The points cannot grow faster than this unless they diverge.
    bound = (scaling.x_norm(u) + scaling.q_norm).mul_(100.0 * most**2)
    share = _UNSETTLED if u.is_cpu else _UNSETTLED_ELSEWHERE
    length = _ROUND if problem.f.hessian.matrix.dense else _ITERATIVE_ROUND
    window = length // 2 if len(u) < _FEW else _WINDOW
    for _ in range(max(1, most // length)):
        before = look(_after(points, length - window))
        now = look(u := _after(points, window))
        changing = any_entry(now[1] != before[1])
        changing |= inf_norm(now[0] - before[0]) > _UNSETTLED * inf_norm(now[0])
        if int(changing.sum()) <= share * len(changing):
            break
    return u if (scaling.x_norm(u) <= bound).all() else None


def _after(points: Iterator[Tensor], steps: int) -> Tensor:
    return next(itertools.islice(points, steps - 1, None))
