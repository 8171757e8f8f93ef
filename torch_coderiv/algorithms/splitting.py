"""The first-order methods of the warm-up, each an endless sequence of points `u`.

The prox of `u` is the method's estimate of the solution.
"""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..batch import two_norm
from ..linalg.resolvent import Resolvent
from ..penalties import Penalty, Polyhedral
from ..problems import Problem

# A constant momentum is best for a well-conditioned problem. One that is still running after
# this many steps is not, and gets Nesterov's growing one.
_EARLY_MOMENTUM, _NESTEROV_DELAY = 0.7, 20
# Douglas-Rachford's relaxation. At its limit of 2 it need not converge.
RELAXATION = 1.85
# Its step with a unit diagonal is best where the l1 threshold is as large as the solution, which
# is first guessed as a share of max|q|. Without an l1 term, a constant suits most spectra.
_SOLUTION_SHARE, _PLAIN_STEP, _STEP_RANGE = 0.3, 3.0, (0.5, 1000.0)


def accelerated(problem: Problem, x: Tensor, step: Tensor) -> Iterator[Tensor]:
    """Proximal-gradient steps with Nesterov's momentum."""
    hessian, q, prox, y = problem.f.hessian, problem.f.q, _prox_for(problem.g, step), x
    for k in itertools.count(1):
        u = torch.addcmul(y, step, hessian(y, q), value=-1)
        yield u
        previous, x = x, prox(u)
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
    resolvent, prox = Resolvent(problem.f.hessian, problem.f.q, step), _prox_for(problem.g, step)
    if gradient is not None:  # At a fixed point, u - prox(u) is the step times the dual.
        forward = u - step * gradient
        u = u + forward - prox(forward)
    while True:
        # Reflect in the prox of g, then in that of f, and go most of the way there.
        u = torch.lerp(u, resolvent.reflect(torch.lerp(u, prox(u), 2)), RELAXATION / 2)
        yield u


def _prox_for(g: Penalty, step: Tensor) -> Callable[[Tensor], Tensor]:
    """The prox for many calls with one step."""
    if not isinstance(g, Polyhedral) or g.mu is None:
        return lambda u: g.prox(u, step)
    most = step * g.mu
    least = -most
    return lambda u: g.clip(u - u.clamp(least, most))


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
