"""Tests that name a failure: non-convexity, and descent without limit."""

import torch
from torch import Tensor

from ..batch import dot, peak, rows_where, take
from ..linear import Hessian, Reduced, newton_system
from ..solution import Status
from .envelope import Problem
from .loop import Ledger

# A solution this many times larger than q, with a unit diagonal, is examined for being a ray.
_SUSPICIOUS = 1e3


def is_definite(problem: Problem, hessian: Hessian, free: Tensor | None, shift: Tensor) -> Tensor:
    """Whether the dense Hessian, raised by `shift`, is positive definite on `free`."""
    metric = problem.metric
    alike = free is None and hessian.shared and len(shift) == len(metric) == 1
    like = problem.q[:1] if alike else problem.q
    system = newton_system(hessian, Reduced(free, shift * metric, metric), like)
    return system.solve(like)[1] > 0


def convexified(problem: Problem, ledger: Ledger) -> Problem:
    """Factorise the whole Hessian, and fail the problems that are not convex.

    One that rounding has left slightly indefinite gets the least ridge that mends it.
    """
    accuracy, hessian = problem.accuracy, problem.hessian.explicit(problem.q)
    level = 64 * accuracy.eps
    definite = is_definite(problem, hessian, None, level * problem.lipschitz)
    if definite.all():
        return problem
    ridge, level = (
        torch.zeros_like(definite, dtype=problem.q.dtype),
        max(level, accuracy.data_eps / 16),
    )
    while not definite.all() and level < 4 * accuracy.indefiniteness:
        level *= 4
        ridge = torch.where(definite, ridge, 2 * level * problem.lipschitz)
        definite = definite | is_definite(problem, hessian, None, level * problem.lipschitz)
    ledger.fail(problem.rows, ~definite, Status.NOT_CONVEX)
    ridge = ridge * problem.metric
    if problem.hessian.ridge is not None:
        ridge = ridge + problem.hessian.ridge
    return problem.replace(hessian=problem.hessian.replace(ridge=ridge))


def reject_saddles(problem: Problem, ledger: Ledger, free: Tensor) -> None:
    """Fail the problems whose Hessian is indefinite on `free`, unless a step has ruled it out."""
    assert ledger.proven is not None
    unproven = (free & ~ledger.of(ledger.proven, problem.rows)).any(1, keepdim=True)
    if len(rows := rows_where(unproven)):
        problem = problem.take(rows)
        shift = 4 * problem.accuracy.indefiniteness * problem.lipschitz
        definite = is_definite(problem, problem.hessian, take(free, rows), shift)
        ledger.fail(problem.rows, ~definite, Status.NOT_CONVEX)


def reject_rays(problem: Problem, ledger: Ledger) -> None:
    """Fail the problems whose latest point lies far out on a ray of descent without curvature."""
    x = ledger.of(ledger.latest, problem.rows)
    root = problem.metric.sqrt()
    far = peak(x * root) > _SUSPICIOUS * problem.pull
    if not len(rows := rows_where(far)):
        return
    problem, x, root = problem.take(rows), take(x, rows), take(root, rows)
    # What survives the prox from far out is the part of x along which the domain has no end.
    horizon = torch.finfo(x.dtype).max ** (1 / 3)
    ray = problem.penalty.prox(x / peak(x) * horizon, problem.step) / horizon
    length = torch.linalg.vector_norm(ray * root, dim=1, keepdim=True)
    curvature = dot(ray, problem.hessian(ray)) / length**2
    slope = (dot(ray, problem.q) + problem.penalty.value(ray)[:, None]) / length
    eps = problem.accuracy.data_eps
    # A ray that is off the null space by an angle has a slope from that alone.
    angle = 10 * curvature.clamp(min=0).sqrt() + 100 * eps
    moving = torch.linalg.vector_norm(problem.size * (ray != 0), dim=1, keepdim=True)
    unbounded = (curvature <= 4 * eps * problem.lipschitz) & (slope < -angle * moving)
    ledger.fail(problem.rows, unbounded & (peak(ray) > 1e-6), Status.UNBOUNDED)
