"""Wide `L1` and `Box` problems, solved on a few columns at a time and checked on all of them."""

import functools
import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import rows_where
from ..linear.hessian import EXPLICIT_ORDER, gather
from ..operators import SparseStack, Stack
from ..penalties import Polyhedral
from .auto import Start, resume, solve_auto
from .envelope import Point, Problem, calibrated
from .loop import OPEN, Ledger
from .warm_up import warm_up

# The fewest old columns that a working set keeps, and the fewest new ones that it takes in.
_KEPT, _ADDED = 100, 150
# A sparse working set no larger than this is quicker through its dense Gram matrix.
_GRAM_WIDTH, _GRAM_HEIGHT = 1024, 10_000
# Rough rounds take this many first-order steps, and choose columns as well as exact ones do.
_ROUGH_STEPS, _MOST_ROUGH_ROUNDS = 40, 20
# The first exact round warms up for longer, as its fallback is dear.
_EXACT_STEPS = 300
# About one run of the barrier method: the set doubles for each that a solve has needed.
_STEPS_TO_DOUBLE = 15
# Problems share a working set if their supports together are at most this many times the largest.
_MOST_UNION = 4
# From a warm start, a few steps on this many columns cost less than choosing among them.
_RESUMED_WIDTH = 8192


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
    return 2 * m * max(3 * m, _KEPT + _ADDED) * problem.q.element_size()


def solve_by_working_sets(problem: Problem, ledger: Ledger, warm: bool) -> None:
    """Solve on the free coordinates and the worst violators, until no other column violates.

    While the set is far from right, a round takes only first-order steps.
    """
    if warm and problem.hessian.dense and problem.q.shape[1] <= _RESUMED_WIDTH:
        if (remaining := ledger.pending(resume(problem, ledger))) is None:
            return
        problem, warm = remaining, False
    assert isinstance(problem.penalty, Polyhedral)
    x = problem.penalty._feasible(ledger.start(problem.rows))
    point, members = problem.point(x, None if x.any() else problem.q), torch.zeros_like(x).bool()
    rough, exact_rounds, growth = not warm, 0, 1
    for round_ in itertools.count():
        index, crowded = _choose(problem, point, members, growth, may_share=not rough)
        part = _Part.of(problem, point.x, index)
        members = torch.zeros_like(members).scatter_(1, part.index, True)
        if rough:
            guess = gather(point.gradient, index) if round_ else None
            unsettled = crowded and round_ < _MOST_ROUGH_ROUNDS
            steps = _ROUGH_STEPS if unsettled else _EXACT_STEPS
            _, x, smooth = warm_up(part.problem, part.start, steps, guess, part=True)
            if unsettled:
                point = part.whole(x, smooth)
                continue
            inner = _solve_part(part, x, ledger, Start.WARMED)
        else:
            inner = _solve_part(part, part.start, ledger, Start.NEAR)
        point, rough, exact_rounds = part.whole(inner.x, inner.x), False, exact_rounds + 1
        # Exact rounds that keep coming, or that cost many steps, call for a larger set.
        growth = 2 ** min(20, exact_rounds // 3 + int(inner.iterations.max()) // _STEPS_TO_DOUBLE)
        outside = problem.residual(point.replace(r=point.r.scatter(1, part.index, 0)))
        _record(ledger, problem.rows, point.x, torch.maximum(outside, inner.residual), inner)
        going = (outside > ledger.accuracy.aim) & (inner.iterations < ledger.max_iter)
        keep = rows_where(going & (inner.status == OPEN))
        if not len(keep) or index.shape[1] == point.x.shape[1]:
            return
        if len(keep) < len(going):
            problem, point, members = problem.take(keep), point.take(keep), members[keep]


def _choose(
    problem: Problem, point: Point, members: Tensor, growth: int, may_share: bool
) -> tuple[Tensor, bool]:
    """The next working set, and whether it has no room for some columns that violate.

    It keeps the support and the `members` that are nearest to joining it, as to drop those is to
    fetch them back a round later. A sparse design has one set for all problems, and so does a
    shared one whose problems have much the same support, as on a path, if they `may_share`.
    """
    penalty, x, n = problem.penalty, point.x, point.x.shape[1]
    assert isinstance(penalty, Polyhedral)
    if penalty.lower is None and penalty.upper is None and penalty.mu is not None:
        gain = point.gradient.abs() - penalty.mu
    else:
        lower, upper = penalty._bounds()
        mu = x.new_zeros(1, 1) if penalty.mu is None else penalty.mu
        up = (-point.gradient - torch.where(x < 0, -mu, mu)).masked_fill_(x >= upper, -torch.inf)
        down = (point.gradient - torch.where(x > 0, -mu, mu)).masked_fill_(x <= lower, -torch.inf)
        gain = torch.maximum(up, down)
    free = penalty._interior(x) & (x != 0)
    gain = gain.div_(problem.root).masked_fill_(free, torch.inf)
    members = members | free
    if isinstance(problem.hessian.matrix, SparseStack) or (may_share and _overlap(problem, free)):
        gain, free, members = gain.amax(0, True), free.any(0, True), members.any(0, True)
    counts = torch.stack([free, members, (gain > 0) & ~members]).sum(2)
    support, old, violators = counts.amax(1).tolist()
    kept = min(old, growth * max(_KEPT, 3 * support // 2))
    # A round costs a pass over the matrix and the cube of its width: keep the two alike.
    added = growth * max(_ADDED, support, round(((problem.hessian.rank or 1) * n) ** (1 / 3)))
    if 2 * (kept + added) > n:
        return torch.arange(n, device=x.device)[None], False
    staying = gain.masked_fill(~members, -torch.inf).topk(kept, sorted=False).indices
    gain = gain.masked_fill_(members, -torch.inf).scatter_(1, staying, torch.inf)
    return gain.topk(kept + added, sorted=False).indices.sort().values, violators > added // 4


def _overlap(problem: Problem, free: Tensor) -> bool:
    if len(free) == 1 or not problem.hessian.matrix.shared:
        return False
    return bool(free.any(0).sum() <= _MOST_UNION * free.sum(1).max())


@dataclass(frozen=True, eq=False)
class _Part:
    """The `problem` on the columns `index` of `parent`, whose others stay as they are in `held`."""

    parent: Problem
    problem: Problem
    index: Tensor
    columns: Stack
    start: Tensor
    held: Tensor
    q: Tensor

    @staticmethod
    def of(parent: Problem, x: Tensor, index: Tensor) -> "_Part":
        count, width, hessian = len(x), index.shape[1], parent.hessian
        if width < x.shape[1]:
            nbytes = (hessian.rank or 0) * index.numel() * x.element_size()
            remedy = "Solve fewer problems at a time, or pass A as a sparse matrix."
            memory.require(nbytes, x.device, f"A working set of {width:,} columns", remedy)
            hessian = hessian.restrict(index)
        columns, start, index = hessian.matrix, gather(x, index), index.expand(count, -1)
        if hessian.dense and width < x.shape[1]:
            pooled = columns.shared and count > 1 and width <= EXPLICIT_ORDER
            hessian = hessian.with_gram(width if pooled else count)
        elif not hessian.dense and width <= _GRAM_WIDTH and columns.height <= _GRAM_HEIGHT:
            hessian = hessian.explicit(start)
        held = x.scatter(1, index, 0)
        q = parent.q + parent.hessian(held) if held.any() else parent.q
        own = index[:1] if columns.shared else index
        problem = parent.replace(
            rows=torch.arange(count, device=x.device),
            hessian=hessian,
            q=gather(q, index),
            penalty=parent.penalty._map(lambda v: gather(v, own)),
            **{
                name: gather(getattr(parent, name), own)
                for name in ("metric", "root", "weight", "size")
            },
        )
        return _Part(parent, calibrated(problem), index, columns, start, held, q)

    def whole(self, x: Tensor, smooth: Tensor) -> Point:
        """The parent's point for the part's `x`, with the gradient at `smooth`. One pass."""
        hessian = self.parent.hessian
        gradient = hessian.matrix.rmv(self.columns.mv(smooth)) + self.q
        if hessian.ridge is not None:
            gradient.scatter_add_(1, self.index, gather(hessian.ridge, self.index) * smooth)
        return self.parent.point(self.held.scatter(1, self.index, x), gradient)


def _solve_part(part: _Part, x: Tensor, ledger: Ledger, start: Start) -> Ledger:
    inner = Ledger(x, ledger.accuracy, ledger.max_iter)
    inner.iterations += ledger.of(ledger.iterations, part.parent.rows)
    if ledger.observer is not None:
        inner.observer = functools.partial(_relay, ledger, part)
    solve_auto(part.problem, inner, start)
    return inner


def _relay(ledger: Ledger, part: _Part, inner: Ledger) -> None:
    """Show a step on the working set to the observer of the whole problem."""
    point = part.whole(inner.latest, inner.latest)
    _record(ledger, part.parent.rows, point.x, part.parent.residual(point), inner)
    ledger.notify()
    inner.max_iter = ledger.max_iter


def _record(ledger: Ledger, rows: Tensor, x: Tensor, residual: Tensor, inner: Ledger) -> None:
    ledger.x.index_copy_(0, rows, x)
    ledger.latest.index_copy_(0, rows, x)
    ledger.residual.index_copy_(0, rows, residual)
    ledger.current.index_copy_(0, rows, residual)
    ledger.iterations.index_copy_(0, rows, inner.iterations)
    ledger.status.index_copy_(0, rows, inner.status)
