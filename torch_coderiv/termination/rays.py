"""The proof of `UNBOUNDED`: a direction without curvature along which the objective falls."""

import torch
from torch import Tensor

from ..batch import dot, indices_where, inf_norm, take, two_norm
from ..linalg import Reduced, factor, is_direct
from ..problems import Problem
from ..tolerances import FAR_OUT, RAY_MARGIN


def is_ray(problem: Problem, x: Tensor, rest: Tensor | float = 0.0) -> Tensor:
    """Whether the objective falls without limit along the direction `x`.

    If there were a solution, `q` would be `-Q` times it, and the slope along a unit vector `d`
    would be at most its norm times `|Q d|`, or times `sqrt(d'Q d)` in `Q`'s own norm. The norm of
    `q`, plus `rest`, stands in for the solution's.
    """
    f, scaling, d = problem.f, problem.scaling, recession(problem, x)
    Qd, rounding = f.hessian(d), f.uncertainty * scaling.lipschitz
    slope, curvature = dot(d, f.q) + problem.g.value(d)[:, None], dot(d, Qd)
    leak = torch.minimum(two_norm(Qd / scaling.root), (curvature.abs() / RAY_MARGIN).sqrt())
    explained = (leak + rounding) * (two_norm(scaling.q_size * (d != 0)) + rest)
    return (curvature <= 4 * rounding) & (slope < -RAY_MARGIN * explained)


def lies_on_ray(problem: Problem, x: Tensor) -> Tensor | None:
    """Which points are far out on a ray, or `None` if there is no reason to look."""
    if problem.has_minimum:
        return None
    far = inf_norm(x * problem.scaling.root) > FAR_OUT * problem.scaling.q_norm
    if not len(problems := indices_where(far)):
        return None
    problem, x = problem.take(problems), take(x, problems)
    found, scaling = is_ray(problem, x), problem.scaling
    if is_direct(problem.f.hessian) and problem.g.separable:
        # Inverse iteration filters the null direction out, which reveals the gentlest slopes.
        moving, shift = recession(problem, x) != 0, 16 * problem.f.uncertainty / scaling.step
        system = factor(problem.f.hessian, Reduced(moving, shift, scaling.scale), reuse=True)
        rest = x
        for _ in range(4):
            rest = rest - system.solve(rest * shift)[0]
        d = system.solve((x - rest) * shift)[0]
        found |= is_ray(problem, d, two_norm(rest * scaling.root))
    return far.index_copy_(0, problems, found)


def recession(problem: Problem, x: Tensor) -> Tensor:
    """The part of `x` along which the domain has no end, of unit length; NaN if there is none."""
    far = torch.finfo(x.dtype).max ** (1 / 3)
    d = problem.g.prox(x / inf_norm(x) * far, problem.scaling.step) / far  # Only that part is left.
    d.masked_fill_((d.abs() < far**-0.5) | (inf_norm(d) < 1e-6), 0)
    return d / two_norm(d * problem.scaling.root)
