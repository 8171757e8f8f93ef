"""The proof of `NOT_CONVEX`: a factorisation that fails by more than rounding explains."""

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, take
from ..linalg import Reduced, factor
from ..losses import QuadraticForm
from ..operators import Dense
from ..problems import Problem
from ..tolerances import indefiniteness, precision

# Hessians with at most this many entries in all are factorised whole, to prove them convex.
_CHEAP_TO_CHECK = 2**16


def is_cheap_to_check(f: QuadraticForm) -> bool:
    """Whether to check the whole of `Q`. If not, the steps vouch for the free block."""
    count, n = f.q.shape
    return (1 if f.hessian.shared else count) * n * n <= _CHEAP_TO_CHECK


def convexified(problem: Problem) -> tuple[Problem, Tensor | None]:
    """Factorise the whole of `Q`. Returns the problems, and which are not convex, if any.

    One that rounding has left slightly indefinite gets the least ridge that makes it convex.
    """
    f, scaling = problem.f, problem.scaling
    matrix = f.hessian.explicit(f.q).matrix
    assert isinstance(matrix, Dense)
    shift = (4 * precision(f.q.dtype).noise) * scaling.lipschitz
    definite = _is_definite(matrix, shift * scaling.scale) & (shift < torch.inf)
    problem = problem.replace(f=f.replace(convex=True))
    if definite.all():
        return problem, None
    ridge, most = torch.zeros_like(shift), indefiniteness(f.making_eps) * scaling.lipschitz
    shift = shift.clamp(min=f.making_eps / 4)
    while (~definite & (shift < most)).any():
        shift = torch.minimum(3 * shift, most)
        ridge = torch.where(definite, ridge, 1.5 * shift)
        definite = definite | _is_definite(matrix, shift * scaling.scale)
    uncertainty = torch.full_like(ridge, precision(ridge.dtype).eps)
    uncertainty.masked_fill_(ridge > 0, f.making_eps)
    hessian = f.hessian.with_ridge(ridge * scaling.scale)
    f = problem.f.replace(hessian=hessian, uncertainty=uncertainty)
    return problem.replace(f=f), ~definite


def is_saddle(problem: Problem, x: Tensor, definite: Tensor) -> Tensor:
    """Whether `Q` is indefinite on the free set at `x`, unless that is known to be `definite`."""
    free = problem.reduced(problem.iterate(x)).free
    unknown = any_entry(free & ~definite)
    if not len(problems := indices_where(unknown)):
        return unknown
    f, scaling = problem.f.take(problems), problem.scaling.take(problems)
    shift = 4 * indefiniteness(f.making_eps) * scaling.lipschitz * scaling.scale
    pivot = factor(f.hessian, Reduced(take(free, problems), shift, scaling.scale)).solve(f.q)[1]
    return unknown.index_copy_(0, problems, ~(pivot > 0))


def _is_definite(matrix: Dense, shift: Tensor) -> Tensor:
    if matrix.slots is not None:  # Problems that share a matrix share its shift.
        shift, owners = shift.expand(len(matrix.slots), -1), matrix.slots // matrix.group
        shift = shift.new_zeros(matrix.data.shape[:2]).index_copy_(0, owners, shift)
    info = torch.linalg.cholesky_ex(matrix.data + torch.diag_embed(shift)).info
    return matrix.spread(info[:, None] == 0)
