"""Finishes least squares with terms on `A` itself, where `A'A` is too ill-conditioned.

The misfit `r` becomes a variable, the objective `|r|^2 / 2`, and `A x - r = b` further rows. The
stopping rule of that problem is the certificate of least squares, and the same stages solve it.
"""

import dataclasses

import torch
from torch import Tensor

from ..auto.lifted import LIFTED, resume_on_face
from ..auto.stages import solve_auto
from ..batch import inf_norm, probe, rows_where, select
from ..linalg.qr import thin_qr
from ..linalg.saddle import inverse_root
from ..losses import Fit
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import KKT, DenseStack, Diagonal, Hessian, SparseStack, Stack
from ..operators.kkt import as_dense, as_sparse
from ..penalties import BoundedGroups
from ..problem import Problem
from ..solution import has_answer
from ..termination.kkt import with_subgradient
from ..tolerances import DEFINITE_SLACK, MOST_MAGNIFICATION, Tolerances, precision
from .setup import set_up_lifted


def certify_fit(problem: Problem, loop: Loop) -> None:
    """Solve again, in that form, the problems that their own misfit does not certify."""
    assert problem.kkt and problem.f.inner_fit
    results, tolerances, rows = loop.results, loop.tolerances, problem.rows
    w, fit = with_subgradient(problem, select(results.x, rows)), problem.f.inner_fit(rows)
    certified = _backward_error(problem, fit, w) <= DEFINITE_SLACK * tolerances.strict.tol
    certified &= select(results.residual, rows) <= tolerances.acceptable_tol
    if not len(doubtful := rows_where(has_answer(select(results.status, rows)) & ~certified)):
        return
    problem, w, fit = problem.take(doubtful), w[doubtful], fit.take(doubtful)
    start = _without_idle_multipliers(problem, fit, w)
    wider, found = _with_misfit(problem, _compressed(fit), start, tolerances)
    found.iterations = select(results.iterations, problem.rows)
    inner = dataclasses.replace(loop, results=found, callback=None)
    solve_auto(wider, inner, (resume_on_face, *LIFTED))
    assert problem.kkt and wider.kkt
    pairs = zip(wider.kkt.split(found.x), problem.kkt.split(w), strict=True)
    refined = torch.cat([new[:, : old.shape[1]] for new, old in pairs], 1)
    x = torch.where(found.residual <= tolerances.acceptable_tol, refined, w)
    results.update(problem.rows, x=x, residual=found.residual, iterations=found.iterations)


def _without_idle_multipliers(problem: Problem, fit: Fit, w: Tensor) -> Tensor:
    """An exact fit exerts no force. Multipliers that only cancel each other would hide that."""
    assert problem.kkt
    x, z, y = problem.kkt.split(w)
    exact = fit.norm(x, fit.misfit(x)) <= precision(w.dtype).flat * problem.f.b_norm
    return with_subgradient(problem, torch.cat([x, z, y.masked_fill(exact, 0)], 1))


def _with_misfit(
    problem: Problem, fit: Fit, w: Tensor, tolerances: Tolerances
) -> tuple[Problem, Results]:
    """The wider problem, and results that start at `w`."""
    kkt = problem.kkt
    assert kkt
    misfit = fit.misfit(kkt.split(w)[0])
    (m, n), k = kkt.C.shape, misfit.shape[1]

    def spread(v: Tensor, *values: Tensor | float) -> Tensor:
        """From `(x, z, y)`, with a value after each: for the misfit, and twice for its rows."""
        old, new = kkt.split(v.expand_as(w)), (torch.zeros_like(misfit) + part for part in values)
        return torch.cat([part for pair in zip(old, new, strict=True) for part in pair], 1)

    mu, lower, upper = (getattr(problem.g, name) for name in ("mu", "lower", "upper"))
    g = problem.g.replace(
        mu=None if mu is None else spread(mu, 0, 0, 0),
        lower=spread(w - torch.inf if lower is None else lower, -torch.inf, fit.b, -torch.inf),
        upper=spread(w + torch.inf if upper is None else upper, torch.inf, fit.b, torch.inf),
    )
    if isinstance(g, BoundedGroups):
        labels = torch.arange(g.lower.shape[1], device=w.device)[None]
        labels[:, n + k : n + k + m] = kkt.split(g.groups)[1] + k
        g = g.replace(groups=labels)
    ridge = w.new_zeros(1, n) + (0 if kkt.Q.ridge is None else kkt.Q.ridge)
    Q = Hessian(Diagonal(torch.nn.functional.pad(ridge, (0, k), value=1)))
    start = spread(w, misfit, fit.b, misfit)
    hessian = Hessian(KKT(Q, _all_rows(kkt.C, fit.design), {}, by_qr=True))
    f = problem.f.replace(hessian=hessian, q=torch.zeros_like(start), b_norm=0.0)
    wider, results = set_up_lifted(f, g, None, tolerances, spread(problem.scaling.metric, 1, 1, 1))
    results.latest = start
    return wider, results


def is_well_conditioned(Q: Hessian, x: Tensor) -> bool:
    """Whether `A'A` keeps so many digits that no certificate is needed."""
    if isinstance(Q.matrix, Diagonal):
        return True
    if not isinstance(Q.matrix, DenseStack) and (Q.ridge is None or not Q.matrix.dense):
        return False
    (R, definite), root = inverse_root(Q, x), Q.diagonal(x).sqrt()
    y = R.rmv(R.mv(probe(1, x.shape[1], x) * root)) * root
    return bool((definite & (inf_norm(y) <= MOST_MAGNIFICATION[x.dtype] / 100)).all())


def _backward_error(problem: Problem, fit: Fit, w: Tensor) -> Tensor:
    """The violation with the gradient from the misfit, against the misfit, with unit columns."""
    kkt = problem.kkt
    assert kkt
    x, z, y = kkt.split(w)
    misfit, norms = fit.misfit(x), kkt.Q.diagonal(x).sqrt()
    gradient = torch.cat([fit.gradient(x, misfit) + kkt.C.rmv(y), -y, 0 * z], 1)
    least = problem.violation(w, gradient)
    terms = torch.addcmul(kkt.magnitudes.C.rmv(y.abs()), norms, fit.norm(x, misfit))
    return inf_norm((kkt.split(least)[0] / terms).nan_to_num(0))


def _compressed(fit: Fit) -> Fit:
    """A dense design with no more rows than columns, for the same solutions."""
    if not isinstance(fit.design, DenseStack):
        return fit
    A = fit.design.block(None, None)
    if A.shape[1] <= A.shape[2]:
        return fit.replace(design=DenseStack(A))
    basis, R = thin_qr(A)
    return Fit(DenseStack(R), DenseStack(basis).rmv(fit.b), fit.ridge)


def _all_rows(C: Stack, A: Stack) -> Stack:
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
