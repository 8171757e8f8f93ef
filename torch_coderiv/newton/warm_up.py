"""Accelerated proximal-gradient steps, which find most of the free set for little work."""

import torch
from torch import Tensor

from ..batch import peak
from .envelope import Problem


def warm_up(problem: Problem, x: Tensor, steps: int, single: bool) -> tuple[Problem, Tensor]:
    """Take `steps` steps from `x`, in float32 if `single`. Too long a step is halved."""
    for _ in range(3):
        end, stable = _accelerate(problem, x, steps, single)
        if stable.all():
            return problem, end
        problem = problem.with_lipschitz(problem.lipschitz * (2 - stable.to(x.dtype)))
    return problem, torch.where(stable, end, x)


def _accelerate(problem: Problem, start: Tensor, steps: int, single: bool) -> tuple[Tensor, Tensor]:
    hessian, dtype = problem.hessian, start.dtype
    if single and (matrix := hessian.matrix.single()) is not None:
        dtype = torch.float32
        ridge = None if hessian.ridge is None else hessian.ridge.float()
        hessian = hessian.replace(matrix=matrix, ridge=ridge)
    step, penalty = problem.step.to(dtype), problem.penalty._cast(dtype)
    offset = (problem.q * -problem.step).to(dtype)
    x = y = start.to(dtype)
    for k in range(steps):
        previous, x = x, penalty.prox(torch.addcmul(y + offset, step, hessian(y), value=-1), step)
        if k == 0:
            first = peak((x - previous) * problem.weight)
        y = torch.lerp(previous, x, 1 + k / (k + 3))
    stable = peak((x - previous) * problem.weight) <= steps * first + 1e-5 * peak(
        start * problem.weight
    )
    return x.to(start.dtype), stable
