"""Wide `L1` and `Box` problems, solved on a few columns at a time and checked on all of them."""

import functools

import torch
from torch import Tensor

from .. import memory
from ..batch import rows_where
from ..linear.hessian import gather
from ..operators import SparseStack
from ..penalties import Polyhedral
from .auto import solve_auto
from .envelope import Point, Problem, calibrated
from .loop import OPEN, Ledger

_FIRST_WIDTH = 100
# A sparse working set this narrow is quicker through its dense Gram matrix.
_GRAM_WIDTH = 1024


def suits_working_sets(problem: Problem) -> bool:
    """Whether a product with every column costs much more than solving on a few."""
    hessian, n = problem.hessian, problem.q.shape[1]
    if not (hessian.squared and isinstance(problem.penalty, Polyhedral)):
        return False
    if isinstance(hessian.matrix, SparseStack):
        return n >= 2 * _GRAM_WIDTH
    return hessian.rank is not None and n >= max(2000, 4 * hessian.rank)


def working_set_bytes(problem: Problem) -> int:
    """What one problem's copy of its columns may take."""
    m = problem.hessian.rank or 0
    return 2 * m * max(2 * m, _FIRST_WIDTH) * problem.q.element_size()


def solve_by_working_sets(problem: Problem, ledger: Ledger, *, warm: bool, single: bool) -> None:
    """Solve on the free coordinates and the worst violators, until no other column violates."""
    x = problem.penalty._clip(ledger.of(ledger.latest, problem.rows))  # type: ignore[attr-defined]
    point, width = problem.point(x), 0
    aim = ledger.accuracy.aim
    for round_ in range(100):
        index = _choose(problem, point, width, round_)
        width = index.shape[1]
        inner = _solve_part(problem, point, index, ledger, warm or round_ > 0, single)
        index = index.expand(len(point.x), -1)
        point = problem.point(point.x.scatter(1, index, inner.x))
        outside = problem.residual(point.replace(r=point.r.scatter(1, index, 0)))
        _record(ledger, problem.rows, point.x, torch.maximum(outside, inner.residual), inner)
        going = (outside > aim) & (inner.iterations < ledger.max_iter) & (inner.status == OPEN)
        if not len(keep := rows_where(going)):
            return
        if len(keep) < len(going):
            problem, point = problem.take(keep), point.take(keep)


def _choose(problem: Problem, point: Point, width: int, round_: int) -> Tensor:
    """The columns of the next working set: one row for all problems if the design is sparse."""
    penalty, x, n = problem.penalty, point.x, point.x.shape[1]
    assert isinstance(penalty, Polyhedral)
    lower, upper = penalty._bounds()
    mu = x.new_zeros(1, 1) if penalty.mu is None else penalty.mu
    up = (-point.gradient - torch.where(x < 0, -mu, mu)).masked_fill_(x >= upper, -torch.inf)
    down = (point.gradient - torch.where(x > 0, -mu, mu)).masked_fill_(x <= lower, -torch.inf)
    free = (x > lower) & (x < upper) & (x != 0)
    gain = torch.maximum(up, down).div_(problem.metric.sqrt()).masked_fill_(free, torch.inf)
    if isinstance(problem.hessian.matrix, SparseStack):
        gain, free = gain.amax(0, keepdim=True), free.any(0, keepdim=True)
    support = int(free.sum(1).max())
    # Room for as many newcomers as members; a set that keeps changing doubles.
    width = max(_FIRST_WIDTH, 2 * support, 2 * width if round_ % 4 == 3 else width)
    return gain.topk(n if 2 * width > n else width, sorted=False).indices.sort().values


def _solve_part(
    problem: Problem, point: Point, index: Tensor, ledger: Ledger, warm: bool, single: bool
) -> Ledger:
    count, width = len(point.x), index.shape[1]
    x, hessian = gather(point.x, index), problem.hessian
    if width < point.x.shape[1]:
        each = (hessian.rank or 0) * index.numel() * x.element_size()
        remedy = "Solve fewer problems at a time, or pass A as a sparse matrix."
        memory.require(each, x.device, f"A working set of {width:,} columns", remedy)
        hessian = hessian.restrict(index, count)
    if not hessian.dense and width <= _GRAM_WIDTH:
        hessian = hessian.explicit(x)
    held = point.x.scatter(1, index.expand(count, -1), 0)
    q = problem.q + problem.hessian(held) if held.any() else problem.q
    part = problem.replace(
        rows=torch.arange(count, device=x.device),
        hessian=hessian,
        q=gather(q, index),
        penalty=problem.penalty._map(lambda v: gather(v, index)),
        **{name: gather(getattr(problem, name), index) for name in ("metric", "weight", "size")},
    )
    inner = Ledger(x, ledger.accuracy, ledger.max_iter)
    inner.iterations += ledger.of(ledger.iterations, problem.rows)
    if ledger.observer is not None:
        inner.observer = functools.partial(_relay, ledger, problem, point.x, index)
    solve_auto(calibrated(part), inner, warm=warm, single=single, convex=True)
    return inner


def _relay(ledger: Ledger, problem: Problem, x: Tensor, index: Tensor, inner: Ledger) -> None:
    """Show a step on the working set to the observer of the whole problem."""
    x = x.scatter(1, index.expand(len(x), -1), inner.latest)
    _record(ledger, problem.rows, x, problem.residual(problem.point(x)), inner)
    ledger.notify()
    inner.max_iter = ledger.max_iter


def _record(ledger: Ledger, rows: Tensor, x: Tensor, residual: Tensor, inner: Ledger) -> None:
    ledger.x.index_copy_(0, rows, x)
    ledger.latest.index_copy_(0, rows, x)
    ledger.residual.index_copy_(0, rows, residual)
    ledger.current.index_copy_(0, rows, residual)
    ledger.iterations.index_copy_(0, rows, inner.iterations)
    ledger.status.index_copy_(0, rows, inner.status)
