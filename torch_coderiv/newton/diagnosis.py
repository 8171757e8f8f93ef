"""Tests that name a failure: non-convexity, and descent without limit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import dot, peak, rows_where, some, take
from ..linear import Hessian, Reduced, newton_system
from ..operators import DenseStack
from ..penalties import Polyhedral
from ..solution import Status
from .envelope import Problem
from .loop import Ledger

# A solution this many times larger than q, with a unit diagonal, is examined for being a ray.
_SUSPICIOUS = 100.0


def _is_definite(hessian: Hessian, shift: Tensor) -> Tensor:
    """Whether explicit matrices, with `shift` added to their diagonals, are positive definite."""
    assert isinstance(hessian.matrix, DenseStack)
    data, stack = hessian.matrix.data, hessian.matrix
    if stack.slots is not None:  # Problems that share a matrix share its shift.
        shift = shift.expand(len(stack.slots), -1)
        shift = shift.new_zeros(data.shape[:2]).index_copy_(0, stack.slots // stack.seats, shift)
    return stack.spread(torch.linalg.cholesky_ex(data + torch.diag_embed(shift)).info[:, None] == 0)


def convexified(problem: Problem, ledger: Ledger) -> Problem:
    """Factorise the whole Hessian, and fail the problems that are not convex.

    One that rounding has left slightly indefinite gets the least ridge that mends it.
    """
    accuracy, hessian = problem.accuracy, problem.hessian.explicit(problem.q)
    shift = 64 * accuracy.eps * problem.lipschitz
    definite = _is_definite(hessian, shift * problem.metric)
    problem = problem.replace(unproven=False)
    if definite.all():
        return problem
    ridge, most = torch.zeros_like(shift), accuracy.indefiniteness * problem.lipschitz
    shift = shift.clamp(min=accuracy.data_eps / 4)
    while (~definite & (shift < most)).any():
        shift = torch.minimum(3 * shift, most)
        ridge = torch.where(definite, ridge, 1.5 * shift)
        definite = definite | _is_definite(hessian, shift * problem.metric)
    ledger.fail(problem.rows, ~definite, Status.NOT_CONVEX)
    if accuracy.data_eps > accuracy.eps:
        if ledger.mended is None:
            ledger.mended = torch.zeros_like(ledger.status, dtype=torch.bool)
        ledger.mended.index_copy_(0, problem.rows, (ridge > 0).expand(len(problem.rows), 1))
    return problem.replace(hessian=problem.hessian.with_ridge(ridge * problem.metric), memo=None)


def reject_saddles(problem: Problem, ledger: Ledger, free: Tensor) -> None:
    """Fail the problems whose Hessian is indefinite on `free`, unless a step has ruled it out."""
    assert ledger.proven is not None
    unproven = some(free & ~ledger.of(ledger.proven, problem.rows))
    if len(rows := rows_where(unproven)):
        problem = problem.take(rows)
        shift = 4 * problem.accuracy.indefiniteness * problem.lipschitz
        reduced = Reduced(take(free, rows), shift * problem.metric, problem.metric)
        definite = newton_system(problem.hessian, reduced, problem.q).solve(problem.q)[1] > 0
        ledger.fail(problem.rows, ~definite, Status.NOT_CONVEX)


def reject_rays(problem: Problem, ledger: Ledger, thorough: bool = False) -> None:
    """Fail the problems whose latest point lies far out on a ray of descent without curvature.

    If `thorough`, a factorisation finds the ray more exactly, which reveals the gentlest slopes.
    """
    if problem.bounded:
        return
    x = ledger.of(ledger.latest, problem.rows)
    if not len(rows := rows_where(peak(x * problem.root) > _SUSPICIOUS * problem.pull)):
        return
    problem, x = problem.take(rows), take(x, rows)
    mended = None if ledger.mended is None else ledger.mended[problem.rows]
    unbounded = is_ray(problem, x, mended)
    if thorough and problem.hessian.dense and isinstance(problem.penalty, Polyhedral):
        unbounded |= _is_gentle_ray(problem, x)
    ledger.fail(problem.rows, unbounded, Status.UNBOUNDED)


def is_ray(problem: Problem, x: Tensor, mended: Tensor | None = None) -> Tensor:
    """Whether the objective falls without limit along the direction `x`."""
    ray, eps = _Ray.along(problem, x), problem.accuracy.data_eps
    # A ray that is off the null space by an angle has a slope from that alone.
    angle = 10 * ray.curvature.clamp(min=0).sqrt() + 100 * eps
    if mended is not None:  # What curvature these show is the rounding that needed the ridge.
        angle = angle.masked_fill(mended, 100 * eps)
    return ray.flat & (ray.slope < -angle * ray.pull)


def _is_gentle_ray(problem: Problem, x: Tensor) -> Tensor:
    """The same test after inverse iteration, which strips `x` of all but its null direction."""
    eps, metric = problem.accuracy.data_eps, problem.metric
    unit = _Ray.along(problem, x).unit
    shift = 16 * eps * problem.lipschitz
    system = newton_system(
        problem.hessian, Reduced(unit != 0, shift * metric, metric), x, reuse=True
    )
    for _ in range(2):
        unit = shift * system.solve(unit * metric)[0]
    ray = _Ray.along(problem, unit)
    # Had the problem a solution, q would be Q times the rest of x, with its rounding.
    rest = (x - dot(x * metric, ray.unit) * ray.unit) * problem.root
    noise = ray.pull + problem.lipschitz * torch.linalg.vector_norm(rest, dim=1, keepdim=True)
    return ray.flat & (ray.slope < -100 * eps * noise)


class _Ray(NamedTuple):
    """A direction in which the domain has no end, of unit length with a unit diagonal.

    `pull` is the size of `q` on the coordinates that move along it.
    """

    unit: Tensor
    curvature: Tensor
    flat: Tensor
    slope: Tensor
    pull: Tensor

    @staticmethod
    def along(problem: Problem, x: Tensor) -> "_Ray":
        # What survives the prox from far out is the part of x along which the domain has no end.
        horizon = torch.finfo(x.dtype).max ** (1 / 3)
        ray = problem.penalty.prox(x / peak(x) * horizon, problem.step) / horizon
        ray = ray.masked_fill_(ray.abs() < horizon**-0.5, 0)
        unit = ray / torch.linalg.vector_norm(ray * problem.root, dim=1, keepdim=True)
        curvature = dot(unit, problem.hessian(unit))
        flat = (curvature <= 4 * problem.accuracy.data_eps * problem.lipschitz) & (peak(ray) > 1e-6)
        slope = dot(unit, problem.q) + problem.penalty.value(unit)[:, None]
        pull = torch.linalg.vector_norm(problem.size * (ray != 0), dim=1, keepdim=True)
        return _Ray(unit, curvature, flat, slope, pull)
