"""Least squares with a sparse solution, solved on a few columns and checked on all of them."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..algorithms.kernel import rough_solution
from ..algorithms.runner import Stage, run_stages
from ..algorithms.stages import COLD, WARM, WARMED_UP
from ..algorithms.warm_up import warm_up
from ..batch import gather, indices_where, inf_norm, safe_norm, select
from ..linalg.choice import EXPLICIT_ORDER
from ..losses import Fit
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import Compressed, Dense, Weighted, gram_of
from ..penalties import Polyhedral
from ..penalties.base import map_parameters
from ..penalties.jacobian import compact_labels
from ..problems import Iterate, Point, Problem, Statement
from ..problems.fit import fit_sizes
from ..solution import has_answer
from ..termination.norms import step_residual
from ..tolerances import DUAL_WEIGHT
from .least_squares import certify

# The fewest old columns that a working set keeps, and the fewest new ones that it takes in.
_KEPT, _ADDED = 100, 150
# Rough rounds take this many first-order steps, and choose columns as well as exact ones do.
_ROUGH_STEPS, _MOST_ROUGH_ROUNDS = 40, 20
# A rough round lowers the largest gradient to no less than this share.
_CONTINUATION = 0.1
# The first exact round warms up for longer, as its fallback is dear.
_EXACT_STEPS = 300
# About one run of the interior-point method: the set doubles for each that a solve has needed.
_STEPS_TO_DOUBLE = 15
# Problems share a working set if their supports together are at most this many times the largest.
_MOST_UNION = 4
# The widest span of columns in a row of a narrow design.
_NARROW = 128
# The fewest columns on which working sets pay: four times the smallest set.
_LEAST_COLUMNS = 4 * (_KEPT + _ADDED)
# They pay on fewer if multiplying out a tall design costs as much as this many rounds.
_ROUNDS = 10
# What a round costs in terms of a matrix product: for each entry of the design, and for its calls.
_PASS_COST, _CALLS_COST = 30, 1e8
# A tall design's solution is not sparse if this share of a set is in the support.
_FULL = 0.9


def suits_working_sets(given: Statement) -> bool:
    """Whether work on every column costs much more than solving on a few.

    A batch that shares a dense design shares that work too, unless the design is very wide.
    """
    design, (count, n) = given.f.hessian.design, given.f.q.shape
    if not (design and given.C is None and given.g.sparse_solutions and n > _KEPT + _ADDED):
        return False
    if not isinstance(design, Dense):
        return isinstance(design, Compressed | Weighted) and n >= 2 * _LEAST_COLUMNS
    m, sharing = design.shape[0], count // len(design.data)
    dear = m >= n and m * n * n >= _ROUNDS * (_PASS_COST * m * n + _CALLS_COST)
    if n < _LEAST_COLUMNS and not dear:
        return False
    return sharing * (_KEPT + _ADDED) <= n or n >= max(2 * _LEAST_COLUMNS, 4 * m)


def working_set_bytes(problem: Problem) -> int:
    """What one problem's copy of its columns may take."""
    m, n = _dense_rows(problem), problem.f.q.shape[1]
    return 2 * m * min(n, max(3 * m, _KEPT + _ADDED)) * problem.f.q.element_size()


def solve_by_working_sets(problem: Problem, loop: Loop, warm: bool) -> None:
    """Solve on the free coordinates and the worst violators, until no other column violates.

    While the set is far from right, a round takes only first-order steps.
    """
    x = loop.latest(problem).x
    x = problem.g.project(x) if isinstance(problem.g, Polyhedral) else x
    point = problem.iterate(x, None if x.any() else problem.f.q)
    members = torch.zeros_like(x).bool()
    rough, exact_rounds, growth = not warm, 0, 1
    part = None
    for round_ in itertools.count():
        index, crowded = _choose(problem, point, members, growth, rough)
        if not (part and part.index.shape == index.shape and part.index.equal(index)):
            part = _Part.of(problem, point.x, index)
        members, x = torch.zeros_like(members).scatter_(1, part.index, True), gather(point.x, index)
        if rough and index.shape[1] == point.x.shape[1]:
            stages = COLD
        elif rough:
            stages, guess = WARMED_UP, gather(point.gradient, index) if round_ else None
            eased = _with_larger_weights(part, problem, point)
            unsettled = (crowded or eased is not part) and round_ < _MOST_ROUGH_ROUNDS
            steps = _ROUGH_STEPS if unsettled else _EXACT_STEPS
            x, smooth = _first_guess(eased if unsettled else part, loop, x, steps, guess)
            if unsettled:
                point = part.whole(x, part.fit.misfit(smooth))
                continue
        inner = part.solve(x, loop, stages if rough else WARM)
        rough, exact_rounds = False, exact_rounds + 1
        # Exact rounds that keep coming, or that cost many steps, call for a larger set.
        growth = 2 ** min(20, exact_rounds // 3 + int(inner.iterations.max()) // _STEPS_TO_DOUBLE)
        point, violated = part.record(loop, inner)
        keep = indices_where(
            violated & (inner.iterations < loop.max_iter) & has_answer(inner.status)
        )
        if not len(keep) or index.shape[1] == point.x.shape[1]:
            return
        if len(keep) < len(violated):
            problem, point, members = problem.take(keep), point.take(keep), members[keep]
            part = None


def _with_larger_weights(part: "_Part", problem: Problem, point: Iterate) -> "_Part":
    """Continuation. Under a tiny `mu`, a set that lacks a column would use all the others to make
    up for it. So a round's weights are at least a share of the gradient that it starts from."""
    if (mu := problem.g.mu) is None:
        return part
    gain, _ = problem.g.entry_gain(point.x, point.gradient)
    excess = (gain / mu).nan_to_num(0, 0, 0).amax(1, keepdim=True)
    if not ((factor := (_CONTINUATION * excess).clamp(min=1)) > 1).any():
        return part
    g = part.problem.g.replace(mu=factor * part.problem.g.mu)
    return dataclasses.replace(part, problem=part.problem.replace(g=g))


def _first_guess(
    part: "_Part", loop: Loop, x: Tensor, steps: int, gradient: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A point near a working set's solution, and one whose gradient is near the solution's."""
    if (solved := rough_solution(part.problem, loop, x)) is not None:
        return solved, solved
    return warm_up(part.calibrated, x, steps, gradient, part=True)


def _choose(
    problem: Problem, point: Iterate, members: Tensor, growth: int, rough: bool
) -> tuple[Tensor, bool]:
    """The next working set, and whether it has no room for some columns that violate.

    It keeps the support and the `members` that are nearest to joining it, as to drop those is to
    fetch them back a round later. A sparse design has one set for all problems, and so does a
    shared one whose problems have much the same support, as on a path, once the `rough`
    rounds are over.
    """
    x, n = point.x, point.x.shape[1]
    gain, free = problem.g.entry_gain(x, point.gradient)
    gain = gain.div_(problem.scaling.root).masked_fill_(free, torch.inf)
    members = members | free
    if not _dense_rows(problem) or (not rough and _overlap(problem, free)):
        gain, free, members = gain.amax(0, True), free.any(0, True), members.any(0, True)
    counts = torch.stack([free, members, (gain > 0) & ~members]).sum(2)
    support, old, violators = counts.amax(1).tolist()
    kept = min(old, growth * max(_KEPT, 3 * support // 2))
    # A round costs a pass over the matrix and the cube of its width: keep the two alike.
    m = _dense_rows(problem) or 1
    added = growth * max(_ADDED, support, round((m * n) ** (1 / 3)))
    if rough and old and not violators:
        kept, added = old, 0
    elif _is_narrow(problem) or (m >= n and support > _FULL * old):
        added = max(added, violators)
    else:
        added = min(added, max(_ADDED, 2 * violators))
    # Fewer sparse columns save only in proportion, and a wrong set costs a second solve.
    if (1.4 if _dense_rows(problem) else 4) * (kept + added) > n:
        return torch.arange(n, device=x.device)[None], False
    staying = gain.masked_fill(~members, -torch.inf).topk(kept, sorted=False).indices
    gain = gain.masked_fill_(members, -torch.inf).scatter_(1, staying, torch.inf)
    return gain.topk(kept + added, sorted=False).indices.sort().values, violators > added // 4


def _dense_rows(problem: Problem) -> int:
    design = problem.f.hessian.design
    return design.shape[0] if design and design.dense else 0


def _is_narrow(problem: Problem) -> bool:
    """Whether each row of a sparse design couples only a few neighbouring columns. A factor then
    costs little more than a product, so a large set costs less than more rounds."""
    design = problem.f.hessian.design
    return isinstance(design, Compressed) and design.span <= _NARROW


def _overlap(problem: Problem, free: Tensor) -> bool:
    if len(free) == 1 or not problem.f.hessian.matrix.shared:
        return False
    return bool(free.any(0).sum() <= _MOST_UNION * free.sum(1).max())


@dataclass(frozen=True, eq=False)
class _Part:
    """The `problem` on the columns `index` of `parent`, whose others stay as in `outside`."""

    parent: Problem
    problem: Problem
    index: Tensor
    fit: Fit
    outside: Tensor

    @staticmethod
    def of(parent: Problem, x: Tensor, index: Tensor) -> "_Part":
        f, (count, n), width = parent.f, x.shape, index.shape[1]
        hessian, columns = f.hessian, f.hessian.design
        if width < n:
            nbytes = _dense_rows(parent) * index.numel() * x.element_size()
            remedy = "Solve fewer problems at a time, or pass A as a sparse matrix."
            memory.require(nbytes, x.device, f"A working set of {width:,} columns", remedy)
            # Problems that share a small set share its Gram matrix, however few they are.
            pooled = len(index) == 1 < count and width <= EXPLICIT_ORDER
            hessian, columns = hessian.restrict(index, width if pooled else count)
        assert columns is not None
        if width == n:
            hessian = hessian.replace(matrix=gram_of(columns, count))
        outside = x.scatter(1, index.expand(count, -1), 0)
        b, q = parent.fit().b, f.q
        if outside.any():
            b = b - parent.fit().design.mv(outside)
            q = f.gradient(outside)
        fit = Fit(columns, b, hessian.ridge)

        def restricted(values: Tensor) -> Tensor:
            values = gather(values, index)
            return values if values.is_floating_point() else compact_labels(values)

        problem = Problem(
            torch.arange(count, device=x.device),
            f.replace(hessian=hessian, q=gather(q, index), b_norm=safe_norm(b), fit=fit.select),
            map_parameters(parent.g, restricted),
            parent.scaling.restrict(index),
        )
        return _Part(parent, problem, index.expand(count, -1), fit, outside)

    @functools.cached_property
    def calibrated(self) -> Problem:
        """The problem with its step length, which the kernel's rough rounds do without."""
        return self.problem.calibrated()

    def whole(self, x: Tensor, misfit: Tensor) -> Iterate:
        """The parent's iterate for the part's `x`, with the gradient of `misfit`. One pass."""
        hessian, x = self.parent.f.hessian, self.outside.scatter(1, self.index, x)
        assert hessian.design is not None
        return self.parent.iterate(
            x, Fit(hessian.design, misfit, hessian.ridge).gradient(x, misfit)
        )

    def solve(self, x: Tensor, loop: Loop, stages: tuple[Stage, ...]) -> Results:
        """Run the stages from `x`, and show each step to the callback of the whole problem."""

        def relay(results: Results) -> None:
            self.record(loop, dataclasses.replace(results, best=results.latest))
            loop.notify()
            results.stopped = loop.results.stopped

        results = Results.starting_at(Point(x))
        results.iterations = select(loop.results.iterations, self.parent.index)
        results.require_certificates()
        inner = Loop(results, loop.tolerances, loop.max_iter, loop.callback and relay)
        certify(run_stages(self.calibrated, inner, stages), inner)
        return results

    def record(self, loop: Loop, inner: Results) -> tuple[Iterate, Tensor]:
        """Write down the part's results. Returns the parent's point, and whether a column that
        is not in the part violates its condition."""
        parent = self.parent
        tolerances = loop.tolerances
        x, refined = (inner.best.x, inner.best.misfit)
        misfit = self.fit.misfit(x)
        if refined is not None:
            misfit = torch.where(refined.isnan(), misfit, refined)
            loop.results.keep_misfits(misfit.shape[1])
        whole = self.whole(x, misfit)
        point = Point(whole.x, gradient=whole.gradient)
        violation = parent.blocks(point)[0].least_subgradient() / parent.scaling.unpooled().root
        # A copy of a column in the part has the same violation.
        inside = inf_norm(gather(violation, self.index))
        excess = inf_norm(violation.scatter(1, self.index, 0)) - 2 * inside
        excess *= DUAL_WEIGHT / fit_sizes(self.calibrated, x, self.fit.norm(x, misfit)).gradient
        outside = step_residual(parent, whole.x, whole.r.scatter(1, self.index, 0), tolerances.tol)
        found = torch.maximum(outside, inner.residual)
        loop.results.update(
            parent.index,
            best=point.replace(misfit=misfit + torch.nan if refined is None else refined),
            latest=point,
            residual=found,
            latest_residual=found,
            iterations=inner.iterations,
            status=inner.status,
            certified=(excess <= tolerances.strict.acceptable_tol) & inner.certified,
        )
        return whole, (outside > tolerances.tol) | (excess > tolerances.strict.tol)
