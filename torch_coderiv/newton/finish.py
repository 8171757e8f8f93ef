"""What happens between the last step and the answer: exact ties, last checks, and rounding."""

import functools

import torch
from torch import Tensor

from ..batch import rows_where, some
from ..penalties import Polyhedral
from ..precision import epsilon
from ..solution import Status
from .diagnosis import reject_rays, reject_saddles
from .envelope import Problem
from .loop import Ledger

# Of the diagonal. At this spread the smallest column's coordinate has about six good digits.
_WIDEST_SPREAD = 1e10


def finish(problem: Problem, ledger: Ledger, result: torch.dtype) -> None:
    """Check the answers against the problem as it was given, and round them to `result`."""
    rows, accuracy = problem.rows, ledger.accuracy
    reject_rays(problem, ledger, thorough=True)
    if isinstance(problem.penalty, Polyhedral):
        _snap(problem, problem.penalty, ledger)
    x = ledger.of(ledger.x, rows)
    if ledger.proven is not None:
        free = problem.reduced(problem.point(x), 0.0).free
        assert free is not None
        reject_saddles(problem, ledger, free)
    if problem.diagonal is not None and problem.violation(problem.point(x)) is None:
        _doubt_small_columns(problem, problem.diagonal, ledger)
    if result != x.dtype or accuracy.data_eps > accuracy.eps:
        _round(
            problem,
            ledger,
            x.to(result).to(x.dtype, copy=True),
            max(epsilon(result), accuracy.data_eps),
        )


def _snap(problem: Problem, penalty: Polyhedral, ledger: Ledger) -> None:
    """Put on a bound or a kink each coordinate that only rounding keeps off it."""
    rows = problem.rows
    x = ledger.of(ledger.x, rows)
    reach = torch.addcdiv(x.abs(), problem.q.abs(), problem.metric).mul_(4 * problem.accuracy.eps)
    targets = [bound for bound in (penalty.lower, penalty.upper) if bound is not None]
    if penalty.mu is not None:
        targets.append(
            penalty._clip(torch.zeros_like(penalty.mu).masked_fill_(penalty.mu == 0, torch.inf))
        )
    gaps = [(x - target).abs_() for target in targets]
    if not gaps:
        return
    nearest = functools.reduce(torch.minimum, gaps)
    if not len(moved := rows_where(some((nearest <= reach) & nearest.bool()))):
        return
    for target, gap in zip(targets, gaps, strict=True):
        x = torch.where(gap <= reach, target, x)
    problem, x = problem.take(moved), x[moved]
    residual, before = problem.residual(problem.point(x)), ledger.residual[problem.rows]
    harmless = residual <= before.clamp(min=ledger.accuracy.aim)
    ledger.x.index_copy_(0, problem.rows, torch.where(harmless, x, ledger.x[problem.rows]))
    ledger.residual.index_copy_(0, problem.rows, torch.where(harmless, residual, before))


def _doubt_small_columns(problem: Problem, diagonal: Tensor, ledger: Ledger) -> None:
    """A prox with one step cannot tell the error in columns that are far below the others."""
    spread = torch.where(diagonal > 0, problem.metric / diagonal, 1).amax(1, keepdim=True)
    unseen = (spread > _WIDEST_SPREAD) * spread * problem.accuracy.eps
    residual = torch.maximum(ledger.of(ledger.residual, problem.rows), unseen)
    ledger.residual.index_copy_(0, problem.rows, residual)


def _round(problem: Problem, ledger: Ledger, x: Tensor, eps: float) -> None:
    """Measure the residual at the point that is returned, against what its precision allows."""
    rows, accuracy = problem.rows, ledger.accuracy
    tol = accuracy.tol or max(1e-5, 4 * eps)
    # Rounding takes x off a curved boundary, which only the prox's residual forgives.
    problem = problem.replace(diagonal=None)
    residual = problem.residual(problem.point(x), max(tol, 8 * eps), eps)
    solved = ledger.of(ledger.residual, rows) <= accuracy.accept
    ledger.fail(rows, solved & ~residual.isfinite(), Status.NOT_FINITE)
    ledger.x.index_copy_(0, rows, x)
    ledger.settle(rows, residual, solved & (residual <= tol))
