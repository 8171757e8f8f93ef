"""The first-order methods of the warm-up, each an endless sequence of points `u`.

The prox of `u` is the method's estimate of the solution.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..linear.resolvent import Resolvent
from ..penalties import Penalty, Polyhedral
from .envelope import Problem

# A constant momentum is best for a well-conditioned problem. One that is still running after
# this many steps is not, and gets Nesterov's growing one.
_EARLY_MOMENTUM, _NESTEROV_DELAY = 0.7, 20
# Douglas-Rachford's relaxation. At its limit of 2 it need not converge.
RELAXATION = 1.85
# Its step with a unit diagonal is best where the l1 threshold is as large as the solution, which
# is first guessed as a share of max|q|. Without an l1 term, a constant suits most spectra.
_SOLUTION_SHARE, _PLAIN_STEP, _STEP_RANGE = 0.3, 3.0, (0.5, 1000.0)
# The resolvent cancels as many digits as step times norm has. float32 can spare this many.
_SINGLE_CONDITION = 300.0


def accelerated(problem: Problem, x: Tensor, step: Tensor) -> Iterator[Tensor]:
    """Proximal-gradient steps with Nesterov's momentum, in float32 if the data allow."""
    hessian, dtype = problem.coarse or problem.hessian, problem.coarse_dtype
    q, step, penalty = problem.q.to(dtype), step.to(dtype), problem.penalty._cast(dtype)
    prox, gradient = penalty._prox_at(step), hessian.gradient_map(q)
    x = y = x.to(dtype)
    for k in itertools.count(1):
        u = torch.addcmul(y, step, gradient(y), value=-1)
        yield u
        previous, x = x, prox(u)
        late = max(0, k - _NESTEROV_DELAY)
        y = torch.lerp(previous, x, 1 + max(min(k / (k + 1), _EARLY_MOMENTUM), late / (late + 3)))


def douglas_rachford(
    problem: Problem, x: Tensor, gradient: Tensor | None, length: Tensor
) -> Iterator[Tensor]:
    """Douglas-Rachford splitting, or ADMM, with the step `length / metric`.

    One inverse serves every step, and makes them nearly indifferent to the Hessian's
    conditioning. `gradient` is that at `x`, or `None` for a cold start. `u` is reused in place.
    """
    hessian, dtype = problem.hessian, x.dtype
    if problem.coarse is not None and (length * problem.lipschitz).max() < _SINGLE_CONDITION:
        hessian, dtype = problem.coarse, torch.float32
    step = (length / problem.metric).to(dtype)
    resolvent = Resolvent(hessian, problem.q.to(dtype), step)
    excess = problem.penalty._cast(dtype)._excess_at(step)
    u = x.to(dtype, copy=True)
    if gradient is not None:  # At a fixed point, u - prox(u) is the step times the dual.
        u += excess(u - step * gradient.to(dtype))
    while True:
        # With z = prox(u) = u - e, the step is u += RELAXATION * (prox_f(2 z - u) - z).
        e = excess(u)
        reflected = torch.add(u, e, alpha=-2)
        yield resolvent.subtract_from(u.sub_(e, alpha=RELAXATION), reflected, RELAXATION)


def splitting_length(problem: Problem, x: Tensor | None) -> Tensor:
    """The step that suits each problem at `x`, or their geometric mean if they share a matrix."""
    if (mu := l1_weights(problem.penalty)) is None:
        return problem.q.new_full((1, 1), _PLAIN_STEP)
    weights = mu.nan_to_num(posinf=0.0) / problem.root
    steps = _SOLUTION_SHARE * problem.pull / weights.mean(1, keepdim=True)
    if x is not None:
        size, threshold = (
            torch.linalg.vector_norm(v, dim=1, keepdim=True)
            for v in (x * problem.weight, x.sign() * weights)
        )
        steps = torch.where(size > 0, size / threshold, steps)
    steps = steps.nan_to_num_(_PLAIN_STEP, _PLAIN_STEP).clamp_(*_STEP_RANGE)
    return steps.log_().mean(0, keepdim=True).exp_() if problem.hessian.shared else steps


def l1_weights(penalty: Penalty) -> Tensor | None:
    """`mu`, if the penalty has an l1 term."""
    return penalty.mu if isinstance(penalty, Polyhedral) else None
