"""Least squares with a sparse solution, solved on a few columns and checked on all of them.

If a solution on a working set is certified, and a force holds every other column at zero, it is the
answer for all of them.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .. import memory
from ..algorithms.kernel import rough_solution
from ..algorithms.warm_up import descend, warm_up
from ..batch import any_entry, gather, safe_norm
from ..linalg.choice import EXPLICIT_ORDER
from ..losses import Fit
from ..methods.results import Results
from ..operators import Compressed, Dense, Weighted
from ..penalties import Polyhedral
from ..penalties.base import map_parameters
from ..penalties.jacobian import compact_labels
from ..problems import Point, Statement, set_up
from ..solution import has_answer
from ..tolerances import PRIMAL_WEIGHT, Tolerances, precision
from .job import Job, Parts, Solve

# After this many rough rounds, all are exact.
_MOST_ROUGH_ROUNDS = 20
# The set doubles for each so many exact rounds, and for each so many of their steps, which is about
# one run of the interior-point method.
_ROUNDS_TO_DOUBLE, _STEPS_TO_DOUBLE = 3, 15
# The fewest new columns in a round, and the fewest of all on which working sets always pay.
_ADDED, _LEAST_COLUMNS = 150, 1000
# They pay on fewer if multiplying out a tall design costs this many operations.
_DEAR_GRAM = 2e9
# Rough rounds take this many first-order steps, and choose columns as well as exact ones do.
_ROUGH_STEPS = 40
# The first exact round warms up for longer, as its fallback is dear.
_EXACT_STEPS = 300
# A rough round lowers the largest gradient to no less than this share.
_CONTINUATION = 0.1
# Problems share a working set if their supports together are at most this many times the largest.
_MOST_UNION = 4


def suits_working_sets(given: Statement) -> bool:
    """Whether work on every column costs much more than solving on a few.

    A batch that shares a dense design shares that work too, unless the design is very wide.
    """
    design, (count, n) = given.f.hessian.design, given.f.q.shape
    plain_fit = given.f.fit is not None and given.f.cost is None and given.C is None
    if not (plain_fit and given.g.sparse_solutions):
        return False
    if isinstance(design, Dense):
        m, sharing = design.shape[0], count // len(design.data)
        large = n >= _LEAST_COLUMNS or min(m, n) * m * n >= _DEAR_GRAM
        pays = (large and sharing * 2 * _ADDED <= n) or n >= max(2 * _LEAST_COLUMNS, 4 * m)
    else:
        pays = isinstance(design, Compressed | Weighted) and n >= 2 * _LEAST_COLUMNS
    return pays and not _has_faults(given)


def _has_faults(given: Statement) -> bool:
    """A set might leave out the column that has one."""
    ridge, x0 = given.f.hessian.ridge, given.x0
    masks = [*given.g.faults().values(), *([] if ridge is None else [~(ridge >= 0)])]
    return any(mask.any() for mask in masks) or not (x0 is None or x0.isfinite().all())


def solve_wide_fit(given: Statement, job: Job, solve_part: Solve) -> Results:
    """`solve_part` takes a problem that has no more use for working sets."""
    q, design = given.f.q, given.f.whole_fit().design
    m = design.shape[0] if design.dense else 0
    # What each problem holds: its vectors, and two copies of its columns.
    entries = memory.VECTORS_PER_PROBLEM * q.shape[1] + 2 * m * min(q.shape[1], 3 * max(m, _ADDED))
    if len(q) > (length := memory.chunk_length(entries * q.itemsize, memory.BUDGET_BYTES)):
        parts = Parts(given, job, partial(solve_wide_fit, solve_part=solve_part))
        for problems in torch.arange(len(q), device=q.device).split(length):
            parts.solve(problems, given.x0)
        return parts.results
    x = torch.zeros_like(q) if given.x0 is None else given.x0.expand_as(q)
    return _Rounds(given, job, solve_part).run(x, cold=not x.any())


class _Rounds:
    """It keeps the columns' `entry_gain` at the last round's point, and the `steps` so far."""

    def __init__(self, given: Statement, job: Job, solve_part: Solve) -> None:
        self.given, self.job, self.solve_part = given, job, solve_part
        self.g, self.fit, q = given.g, given.f.whole_fit(), given.f.q
        self.n, self.diagonal = q.shape[1], given.f.hessian.diagonal(q)
        self.scale = self.g.pooled_diagonal(self.diagonal).clamp(min=precision(q.dtype).tiny)
        self.steps, self.stopped = q.new_zeros(len(q), 1, dtype=torch.int64), False

    def run(self, x: Tensor, cold: bool) -> Results:
        """Solve on the support and the worst violators, until no other column violates.

        From a `cold` start the rounds are rough, for as long as the set is far from right.
        """
        x = self.g.project(x) if isinstance(self.g, Polyhedral) else x
        gain = self._gain(x, self.fit.misfit(x) if x.any() else -self.fit.b)
        members, rounds, exact_rounds, growth = x != 0, 0, 0, 1
        while (chosen := self._choose(gain, members, growth)) is not None:
            (index, crowded), rounds = chosen, rounds + 1
            part, own = self._on_columns(index), gather(x, index)
            members = self._spread(torch.ones_like(own).bool(), index)
            misfit = part.f.whole_fit().misfit
            if cold:
                cold = crowded and rounds <= _MOST_ROUGH_ROUNDS
                own, smooth = self._first_guess(part, own, rough=cold)
            if cold:
                gain = self._gain(x := self._spread(own, index), misfit(smooth))
                continue
            found = self._solve(part, index, own)
            own = torch.where(alive := has_answer(found.status), found.best.x, 0)
            gain = self._gain(x := self._spread(own, index), misfit(own))
            if not (any_entry(~(gain <= 0) & ~members) & alive).any():
                return self._widened(found, index)
            exact_rounds += 1
            steps = int(self.steps.max())
            doublings = exact_rounds // _ROUNDS_TO_DOUBLE + steps // _STEPS_TO_DOUBLE
            growth = 2 ** min(doublings, 20)
        return self._solve(self.given, torch.arange(self.n, device=x.device)[None], x)

    def _gain(self, x: Tensor, misfit: Tensor) -> Tensor:
        """Each column's violation, with unit columns. It is infinite on the support.

        The certificate's `rho` is within `doubt` of the misfit, so that counts as a violation. But
        an exact fit that pays no penalty is optimal, whatever the rounding of its gradient.
        """
        fit, b_norm, sizes = self.fit, self.given.f.b_norm, x.abs() * self.diagonal.sqrt()
        strict = Tolerances.of(None, x.dtype, x.dtype).strict
        self.entry_gain, support = self.g.entry_gain(x, fit.gradient(x, misfit))
        doubt = strict.acceptable_tol * (sizes.sum(1, keepdim=True) + b_norm)
        exact = PRIMAL_WEIGHT * fit.norm(x, misfit) <= strict.tol * (safe_norm(sizes) + b_norm)
        doubt = doubt.masked_fill(exact & (self.g.value(x)[:, None] == 0), -torch.inf)
        gain = torch.addcdiv(doubt, self.entry_gain, self.scale.sqrt())
        return gain.masked_fill_(support | (x != 0), torch.inf)

    def _choose(self, gain: Tensor, members: Tensor, growth: int) -> tuple[Tensor, bool] | None:
        """The next set, and whether many of its columns violate; `None` if all had better be taken.

        It keeps the support and the `members` that are nearest to joining it, as to drop those is
        to fetch them back a round later. A sparse design has one set for all problems, and so does
        a shared one if they have much the same support, as on a path.
        """
        support, design, (m, n) = gain == torch.inf, self.fit.design, self.fit.design.shape
        if not design.dense or (design.shared and _overlap(support)):
            gain, support, members = gain.amax(0, True), support.any(0, True), members.any(0, True)
        members = members | support
        counts = torch.stack([support, members, (gain > 0) & ~members, gain.isnan()]).sum(2)
        size, old, violators, spoilt = counts.amax(1).tolist()
        # A round costs a pass over the matrix and the cube of its width: keep the two alike.
        least = max(_ADDED, round((m * n if design.dense else n) ** (1 / 3)))
        kept = min(old, growth * max(2 * least // 3, 3 * size // 2))
        added = min(growth * max(least, size), max(least, 2 * violators))
        # Fewer sparse columns save only in proportion, and a wrong set costs a second solve.
        if spoilt or (1.4 if design.dense else 4) * (kept + added) > n:
            return None
        staying = gain.masked_fill(~members, -torch.inf).topk(kept, sorted=False).indices
        gain = gain.masked_fill(members, -torch.inf).scatter_(1, staying, torch.inf)
        return gain.topk(kept + added, sorted=False).indices.sort().values, violators > added // 4

    def _on_columns(self, index: Tensor) -> Statement:
        def entries(values: Tensor) -> Tensor:
            values = gather(values, index)
            return values if values.is_floating_point() else compact_labels(values)

        f, count, width = self.given.f, len(self.steps), index.shape[1]
        # Problems that share a small set share its Gram matrix, however few they are.
        pooled = len(index) == 1 < count and width <= EXPLICIT_ORDER
        hessian, columns = f.hessian.restrict(index, width if pooled else count)
        fit = Fit(columns, self.fit.b, hessian.ridge)
        f = f.replace(hessian=hessian, q=entries(f.q), fit=fit.select)
        return Statement(f, map_parameters(self.g, entries))

    def _first_guess(self, part: Statement, x: Tensor, rough: bool) -> tuple[Tensor, Tensor]:
        """A point with about the solution's support, and one with about its gradient."""
        if rough and (mu := self.g.mu) is not None:
            # Under a tiny `mu`, a set that lacks a column would use all the others in its place.
            excess = (self.entry_gain / mu).nan_to_num_(0, 0, 0).amax(1, keepdim=True)
            factor = (_CONTINUATION * excess).clamp(min=1)
            part = part.replace(g=part.g.replace(mu=factor * part.g.mu))
        tol, show = self.job.tolerances.tol, self.job.show
        if not show and (solved := rough_solution(part.f, part.g, x, tol)) is not None:
            return solved, solved
        problem = set_up(part, self.job.tolerances).problem.calibrated()
        x = warm_up(problem, x, _ROUGH_STEPS if rough else _EXACT_STEPS)
        return x, descend(problem, x, 1) if rough and problem.f.hessian.matrix.dense else x

    def _solve(self, part: Statement, index: Tensor, x: Tensor) -> Results:
        """An exact round. A callback sees every column, and no problem converged too soon."""

        def show(found: Results) -> None:
            whole = self._spread(found.latest.x, index)
            gain = self._gain(whole, self.fit.misfit(whole)).scatter_(1, index.expand_as(x), 0)
            found = replace(found, latest=Point(whole), iterations=self.steps + found.iterations)
            found.residual = found.residual.masked_fill(any_entry(gain > 0), torch.inf)
            job.show(found)  # type: ignore[misc]

        job = self.job
        own = job.after(job.options.step_limit if self.stopped else int(self.steps.max()))
        part = part.replace(x0=x if x.any() else None)
        found = self.solve_part(part, replace(own, show=job.show and show))
        self.steps, self.stopped = self.steps + found.iterations, self.stopped or found.stopped
        return replace(found, iterations=self.steps, stopped=self.stopped)

    def _widened(self, found: Results, index: Tensor) -> Results:
        """The results on the columns `index`, as those of all. No other column has a shorter step
        than a member, or a group that is only partly in the set might seem to be active."""
        own = found.step.x.expand_as(found.best.x)
        step = (own * gather(self.scale, index)).amax(1, keepdim=True) / self.scale
        best, u = (v and Point(self._spread(v.x, index)) for v in (found.best, found.u))
        step = Point(step.scatter_(1, index.expand_as(own), own))
        return replace(found, best=best, latest=best, u=u, step=step, untied=None)

    def _spread(self, values: Tensor, index: Tensor) -> Tensor:
        return values.new_zeros(len(values), self.n).scatter_(1, index.expand_as(values), values)


def _overlap(support: Tensor) -> bool:
    if len(support) == 1:
        return False
    return bool(0 < support.any(0).sum() <= _MOST_UNION * support.sum(1).max())
