"""A sparse solution is found on a few columns, and checked on all of them.

If a solution on a working set is certified, and a force holds every other column at zero, it is the
answer for all of them.
"""

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ..batch import any_entry, gather
from ..methods.results import Results
from ..penalties.base import map_parameters
from ..penalties.jacobian import compact_labels
from ..problems import Point
from ..solution import has_answer

# After this many rough rounds, all are exact.
_MOST_ROUGH_ROUNDS = 20
# The set doubles for each so many exact rounds, and for each so many of their steps, which is about
# one run of the interior-point method.
_ROUNDS_TO_DOUBLE, _STEPS_TO_DOUBLE = 3, 15


class Wide(Protocol):
    """A flat batch of problems with many columns.

    Attributes:
        scale: That of the Hessian's diagonal, pooled as the penalty needs.
        least: The fewest new columns that a round takes in.
        most: A set with more columns saves too little.
    """

    scale: Tensor
    least: int
    most: float

    def shares_set(self, support: Tensor) -> bool:
        """Whether all problems are to have one set."""

    def solve(self, index: Tensor, x: Tensor, rough: bool, steps: Tensor) -> Results:
        """On the columns `index` from `x`, after so many `steps`. A `rough` point need only serve
        to choose columns."""

    def gain(self, x: Tensor) -> Tensor:
        """As `Penalty.entry_gain`, at the start or at the end of the last `solve`. It is positive
        wherever rounding leaves a doubt, and infinite on the support."""


def has_faults(g: Any, ridge: Tensor | None, x0: Tensor | None) -> bool:
    """Whether the whole problem must be solved, as a set might leave out an invalid column."""
    masks = [*g.faults().values(), *([] if ridge is None else [~(ridge >= 0)])]
    return any(mask.any() for mask in masks) or not (x0 is None or x0.isfinite().all())


def solve_by_working_sets(wide: Wide, x: Tensor, rough: bool) -> Results:
    """Solve on the support and the worst violators, until no other column violates.

    `x` is feasible. While the set is far from right, the rounds may be `rough`.
    """
    n = x.shape[1]
    members, steps = torch.zeros_like(x, dtype=torch.bool), x.new_zeros(len(x), 1).long()
    gain, rounds, exact_rounds, growth = wide.gain(x), 0, 0, 1
    while True:
        index, crowded = _choose(wide, gain, members, growth)
        rough, rounds = rough and crowded and rounds < _MOST_ROUGH_ROUNDS, rounds + 1
        found = wide.solve(index, gather(x, index), rough, steps)
        steps, alive = steps + found.iterations, has_answer(found.status)
        if index.shape[1] == n:
            return replace(found, iterations=steps)
        x = spread(torch.where(alive, found.best.x, 0), index, n)
        members, gain = spread(torch.ones_like(found.best.x).bool(), index, n), wide.gain(x)
        if rough:
            continue
        if not (any_entry(~(gain <= 0) & ~members) & alive).any():
            return _widened(replace(found, iterations=steps), index, wide.scale)
        exact_rounds += 1
        doublings = exact_rounds // _ROUNDS_TO_DOUBLE + int(steps.max()) // _STEPS_TO_DOUBLE
        growth = 2 ** min(doublings, 20)


def spread(values: Tensor, index: Tensor, n: int) -> Tensor:
    """The vectors of length `n` that have these `values` at `index`, and are zero elsewhere."""
    return values.new_zeros(len(values), n).scatter_(1, index.expand_as(values), values)


def restricted(g: Any, index: Tensor) -> Any:
    """The penalty of a flat batch on the columns `index`."""

    def entries(values: Tensor) -> Tensor:
        values = gather(values, index)
        return values if values.is_floating_point() else compact_labels(values)

    return map_parameters(g, entries)


def _choose(wide: Wide, gain: Tensor, members: Tensor, growth: int) -> tuple[Tensor, bool]:
    """The next working set, and whether many of its columns are new and violate.

    It keeps the support and the `members` that are nearest to joining it, as to drop those is to
    fetch them back a round later.
    """
    support, n = gain == torch.inf, gain.shape[1]
    if wide.shares_set(support):
        gain, support, members = gain.amax(0, True), support.any(0, True), members.any(0, True)
    members = members | support
    counts = torch.stack([support, members, (gain > 0) & ~members, gain.isnan()]).sum(2)
    size, old, violators, spoilt = counts.amax(1).tolist()
    kept = min(old, growth * max(2 * wide.least // 3, 3 * size // 2))
    added = min(growth * max(wide.least, size), max(wide.least, 2 * violators))
    if spoilt or kept + added > wide.most:
        return torch.arange(n, device=gain.device)[None], False
    staying = gain.masked_fill(~members, -torch.inf).topk(kept, sorted=False).indices
    gain = gain.masked_fill(members, -torch.inf).scatter_(1, staying, torch.inf)
    return gain.topk(kept + added, sorted=False).indices.sort().values, violators > added // 4


def _widened(found: Results, index: Tensor, scale: Tensor) -> Results:
    """The results on the columns `index`, as those of all. No other column has a shorter step than
    a member, or a group that is only partly in the set might seem to be active."""
    n, own = scale.shape[1], found.step.x.expand_as(found.best.x)
    step = (own * gather(scale, index)).amax(1, keepdim=True) / scale
    best, u = (v and Point(spread(v.x, index, n)) for v in (found.best, found.u))
    step = Point(step.scatter_(1, index.expand_as(own), own))
    return replace(found, best=best, latest=best, u=u, step=step, untied=None)
