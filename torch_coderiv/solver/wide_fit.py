"""Least squares with many columns, as `working_set.py` takes it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .. import kernels, memory
from ..algorithms.kernel import rough_solution, wide_design
from ..algorithms.warm_up import warm_up
from ..batch import any_entry, gather, safe_norm
from ..linalg.choice import EXPLICIT_ORDER
from ..losses import Fit
from ..methods.results import Results
from ..operators import Compressed, Dense, Weighted
from ..penalties import Polyhedral
from ..problems import Point, Statement, set_up
from ..tolerances import PRIMAL_WEIGHT, Tolerances, precision
from .job import Job, Solve
from .parts import Parts
from .working_set import has_faults, restricted, solve_by_working_sets, spread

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
    if wide_design(given.f, given.g) and kernels.load("dense", given.f.q):
        return False
    if isinstance(design, Dense):
        m, sharing = design.shape[0], count // len(design.data)
        large = n >= _LEAST_COLUMNS or min(m, n) * m * n >= _DEAR_GRAM
        pays = (large and sharing * 2 * _ADDED <= n) or n >= max(2 * _LEAST_COLUMNS, 4 * m)
    else:
        pays = isinstance(design, Compressed | Weighted) and n >= 2 * _LEAST_COLUMNS
    return pays and not has_faults(given.g, given.f.hessian.ridge, given.x0)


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
    wide = _WideFit(given, job, solve_part, cold=not x.any())
    x = given.g.project(x) if isinstance(given.g, Polyhedral) else x
    return replace(solve_by_working_sets(wide, x, wide.cold), stopped=wide.stopped)


class _WideFit:
    """It keeps the `misfit` of the last round, and the `gradient` and `entry_gain` there. It is
    `cold` until its first exact round."""

    def __init__(self, given: Statement, job: Job, solve_part: Solve, cold: bool) -> None:
        self.given, self.job, self.solve_part = given, job, solve_part
        self.g, self.fit, like = given.g, given.f.whole_fit(), given.f.q
        self.diagonal = given.f.hessian.diagonal(like)
        self.scale = self.g.pooled_diagonal(self.diagonal).clamp(min=precision(like.dtype).tiny)
        (m, n), dense = self.fit.design.shape, self.fit.design.dense
        # A round costs a pass over the matrix and the cube of its width: keep the two alike.
        self.least = max(_ADDED, round((m * n if dense else n) ** (1 / 3)))
        # Fewer sparse columns save only in proportion, and a wrong set costs a second solve.
        self.most = n / (1.4 if dense else 4)
        self.cold, self.stopped, self.misfit = cold, False, None

    def shares_set(self, support: Tensor) -> bool:
        """A sparse design has one set. So does a shared one, if the problems have much the same
        support, as on a path."""
        design = self.fit.design
        if not (design.dense and design.shared) or len(support) == 1:
            return not design.dense
        largest, union = int(support.sum(1).max()), int(support.any(0).sum())
        return 0 < union <= _MOST_UNION * largest

    def solve(self, index: Tensor, x: Tensor, rough: bool, steps: Tensor) -> Results:
        part = self._on_columns(index)
        if self.cold and part is not self.given:
            x, smooth = self._first_guess(part, index, x, rough)
        self.cold = rough
        if rough:
            self.misfit = part.f.whole_fit().misfit(smooth)
            return Results.starting_at(Point(x))

        def show(found: Results) -> None:
            whole = spread(found.latest.x, index, self.scale.shape[1])
            self.misfit = None
            beyond = any_entry(self.gain(whole).scatter(1, index.expand_as(x), 0) > 0)
            residual = found.residual.masked_fill(beyond, torch.inf)
            found = replace(found, latest=Point(whole), iterations=steps + found.iterations)
            self.job.show(replace(found, residual=residual))  # type: ignore[misc]

        job = self.job.after(self.job.options.step_limit if self.stopped else int(steps.max()))
        job = replace(job, show=job.show and show)
        found = self.solve_part(part.replace(x0=x if x.any() else None), job)
        self.stopped |= found.stopped
        self.misfit = part.f.whole_fit().misfit(found.best.x.nan_to_num(0, 0, 0))
        return found

    def gain(self, x: Tensor) -> Tensor:
        """The certificate's `rho` is within `doubt` of the misfit. An exact fit that pays no
        penalty is optimal, whatever the rounding of its gradient."""
        fit, root, work = self.fit, self.diagonal.sqrt(), x.dtype
        misfit = self.misfit if self.misfit is not None else fit.misfit(x) if x.any() else -fit.b
        self.gradient, strict = fit.gradient(x, misfit), Tolerances.of(None, work, work).strict
        self.entry_gain, support = self.g.entry_gain(x, self.gradient)
        sizes, b_norm = (x * root).abs(), self.given.f.b_norm
        doubt = strict.acceptable_tol * (sizes.sum(1, keepdim=True) + b_norm)
        exact = PRIMAL_WEIGHT * fit.norm(x, misfit) <= strict.tol * (safe_norm(sizes) + b_norm)
        doubt = doubt.masked_fill(exact & (self.g.value(x)[:, None] == 0), -torch.inf)
        gain = torch.addcdiv(doubt, self.entry_gain, self.scale.sqrt())
        return gain.masked_fill_(support | (x != 0), torch.inf)

    def _on_columns(self, index: Tensor) -> Statement:
        f, (count, n), width = self.given.f, self.given.f.q.shape, index.shape[1]
        if width == n:
            return self.given
        # Problems that share a small set share its Gram matrix, however few they are.
        pooled = len(index) == 1 < count and width <= EXPLICIT_ORDER
        hessian, columns = f.hessian.restrict(index, width if pooled else count)
        fit = Fit(columns, self.fit.b, hessian.ridge)
        f = f.replace(hessian=hessian, q=gather(f.q, index), fit=fit.select)
        return Statement(f, restricted(self.g, index))

    def _first_guess(
        self, part: Statement, index: Tensor, x: Tensor, rough: bool
    ) -> tuple[Tensor, Tensor]:
        """A point near a working set's solution, and one whose gradient is near the solution's."""
        if rough and (mu := self.g.mu) is not None:
            # Under a tiny `mu`, a set that lacks a column would use all the others in its place.
            excess = (self.entry_gain / mu).nan_to_num_(0, 0, 0).amax(1, keepdim=True)
            factor = (_CONTINUATION * excess).clamp(min=1)
            part = part.replace(g=part.g.replace(mu=factor * part.g.mu))
        tol, show = self.job.tolerances.tol, self.job.show
        if not show and (solved := rough_solution(part.f, part.g, x, tol)) is not None:
            return solved, solved
        problem = set_up(part, self.job.tolerances).problem.calibrated()
        guess = gather(self.gradient, index) if x.any() else None
        return warm_up(problem, x, _ROUGH_STEPS if rough else _EXACT_STEPS, guess, part=True)
