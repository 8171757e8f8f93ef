"""Finishes least squares with terms on `A` itself, where `A'A` is too ill-conditioned.

The misfit `r` becomes a variable, the objective `|r|^2 / 2`, and `A x - r = b` further constraints.
The stopping rule of that problem is the certificate of least squares, and the same stages solve it.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..algorithms.runner import run_stages
from ..algorithms.stages import CONSTRAINED, RESUME
from ..batch import indices_where, inf_norm, joined, probe, select
from ..linalg.qr import thin_qr
from ..linalg.saddle import inverse_factor
from ..losses import Fit
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import DenseStack, Diagonal, Hessian, SparseStack, Stack
from ..operators.constraints import as_dense, as_sparse
from ..penalties import BoundedGroups, Penalty
from ..problems import Constrained, Point, Problem, Statement
from ..problems.setup import set_up_constrained
from ..solution import has_answer
from ..tolerances import DEFINITE_SLACK, MOST_CONDITION, Tolerances, precision


def is_well_conditioned(Q: Hessian, x: Tensor) -> bool:
    """Whether `A'A` keeps so many digits that no certificate is needed."""
    if isinstance(Q.matrix, Diagonal):
        return True
    if not isinstance(Q.matrix, DenseStack) and (Q.ridge is None or not Q.matrix.dense):
        return False
    (R, definite), root = inverse_factor(Q, x), Q.diagonal(x).sqrt()
    y = R.rmv(R.mv(probe(1, x.shape[1], x) * root)) * root
    return bool((definite & (inf_norm(y) <= MOST_CONDITION[x.dtype] / 100)).all())


def certify_fit(problem: Constrained, loop: Loop) -> None:
    """Solve again, in that form, the problems that their own misfit does not certify."""
    results, tolerances, index = loop.results, loop.tolerances, problem.index
    point, fit = problem.tidied(loop.best(problem)), problem.fit()
    certified = _backward_error(problem, fit, point) <= DEFINITE_SLACK * tolerances.strict.tol
    certified &= select(results.residual, index) <= tolerances.acceptable_tol
    if not len(doubtful := indices_where(has_answer(select(results.status, index)) & ~certified)):
        return
    problem, point, fit = problem.take(doubtful), point.take(doubtful), fit.take(doubtful)
    # An exact fit has no gradient. Multipliers that only cancel each other would hide that.
    exact = (
        fit.norm(point.x, fit.misfit(point.x)) <= precision(point.x.dtype).flat * problem.f.b_norm
    )
    start = problem.tidied(point.replace(y=point.y.masked_fill(exact, 0)))
    wider, found = _with_misfit(problem, _compressed(fit), start, tolerances)
    found.iterations = select(results.iterations, problem.index)
    run_stages(wider, Loop(found, tolerances, loop.max_iter), (RESUME, *CONSTRAINED))
    refined = found.best.combined(point, lambda new, old: new[:, : old.shape[1]])
    best = refined.where(found.residual <= tolerances.acceptable_tol, point)
    results.update(problem.index, best=best, residual=found.residual, iterations=found.iterations)


def _with_misfit(
    problem: Constrained, fit: Fit, point: Point, tolerances: Tolerances
) -> tuple[Problem, Results]:
    """The wider problem, and results that start at the point."""
    misfit, (m, n) = fit.misfit(point.x), problem.C.shape
    k, endless = misfit.shape[1], torch.full_like(misfit[:1], torch.inf)
    g, h = _extended(problem.g, n, -endless, endless), _extended(problem.h, m, fit.b, fit.b)
    ridge = misfit.new_zeros(1, n) + (0 if fit.ridge is None else fit.ridge)
    start = Point(joined(point.x, misfit), joined(point.z, fit.b), joined(point.y, misfit))
    Q = Hessian(Diagonal(pad(ridge, (0, k), value=1)))
    f = problem.f.replace(hessian=Q, q=torch.zeros_like(start.x), b_norm=0.0, fit=None)
    given = Statement(f, g, _all_constraints(problem.C, fit.design), h, problem.constraint_eps)
    scales = pad(problem.scaling.scale, (0, k), value=1), pad(problem.z_scale, (0, k), value=1)
    wider, origin, _ = set_up_constrained(given, None, tolerances, scales)
    results = Results.starting_at(origin)
    results.latest = start
    return wider.replace(by_qr=True), results


def _extended(g: Any, size: int, lower: Tensor, upper: Tensor) -> Penalty:
    """The penalty of `size` coordinates, and of more that have only these bounds."""
    zero, k = lower.new_zeros(1, size), lower.shape[1]
    lower, upper = (
        joined(zero + old, new) for old, new in zip(g.bounds(), (lower, upper), strict=True)
    )
    g = g.replace(mu=None if g.mu is None else pad(zero + g.mu, (0, k)), lower=lower, upper=upper)
    if isinstance(g, BoundedGroups):
        labels = torch.arange(size, size + k, device=zero.device)[None]
        return g.replace(groups=joined(g.groups, labels))
    return g


def _backward_error(problem: Constrained, fit: Fit, point: Point) -> Tensor:
    """The violation with the gradient from the misfit, against the misfit, with unit columns."""
    x, misfit, norms = point.x, fit.misfit(point.x), problem.f.hessian.diagonal(point.x).sqrt()
    gradient = fit.gradient(x, misfit) + problem.C.rmv(point.y)
    least = problem.blocks(point.replace(gradient=gradient))[0].least_subgradient()
    terms = problem.C.magnitudes.rmv(point.y.abs()) + norms * fit.norm(x, misfit)
    return inf_norm((least / terms).nan_to_num(0))


def _compressed(fit: Fit) -> Fit:
    """A dense design with no more rows than columns, for the same solutions."""
    if not isinstance(fit.design, DenseStack):
        return fit
    A = fit.design.block(None, None)
    if A.shape[1] <= A.shape[2]:
        return fit.replace(design=DenseStack(A))
    basis, R = thin_qr(A)
    return Fit(DenseStack(R), DenseStack(basis).rmv(fit.b), fit.ridge)


def _all_constraints(C: Stack, A: Stack) -> Stack:
    """`[[C, 0], [A, -I]]`."""
    (m, n), k = C.shape, A.shape[0]
    if C.dense or not A.shared:
        top, bottom = (as_dense(v).block(None, None) for v in (C, A))
        rows = top.new_zeros(max(len(top), len(bottom)), m + k, n + k)
        rows[:, :m, :n], rows[:, m:, :n] = top, bottom
        rows[:, m:, n:].diagonal(dim1=1, dim2=2).fill_(-1)
        return DenseStack(rows)
    A = as_sparse(A)
    assert isinstance(C, SparseStack) and isinstance(A, SparseStack)
    (values, i, j), every = A.entries(), torch.arange(k, device=C.matrix.device)
    parts = C.entries(), (values, i + m, j), (-values.new_ones(k), every + m, every + n)
    values, i, j = (torch.cat(v) for v in zip(*parts, strict=True))
    return SparseStack.of(values, i, j, (m + k, n + k))
