"""Brings a problem from the form in which the user wrote it to the one that is solved, and back.

- Copies of one matrix along the batch are a shared matrix, and a diagonal `Q` is stored as one.
- A side that is plainly what a cancellation has left of zero is zero.
- A constraint with one entry is a bound. Equal or opposite constraints are one.
- A constraint that cannot be active goes.

All of it works by masks, for the whole batch at once. A constraint is dropped only if no problem
needs it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import gather, indices_where, joined
from ..operators import constraints
from ..penalties import L1, Box, CappedSimplex, Polyhedral, Simplex
from ..penalties.base import map_parameters
from ..problems import Point, Statement
from ..termination.farkas import Domain
from ..tolerances import NEAR_MISS, precision
from .noise import without_plain_noise
from .rewriting import Rewriting


def in_working_form(given: Statement) -> Statement:
    """The same problem with a symmetric `Q`. With terms, `Q` and `C` have forms that go together,
    and each parameter of a penalty has an entry for each coordinate."""
    if given.C is not None:
        (hessian, C), (m, n) = constraints.matched(given.f.formed().hessian, given.C), given.C.shape
        g = map_parameters(given.g, lambda v: v.expand(-1, n))
        h = map_parameters(given.h, lambda v: v.expand(-1, m))
        d = None if given.d is None else given.d.expand(-1, m)
        given = given.replace(f=given.f.replace(hessian=hessian), g=g, C=C, h=h, d=d)
        if given.constraint_eps and not _has_rounded_constraints(given):
            given = given.replace(constraint_eps=0.0)
    # Every simplex of a `Quadratic` arrives with caps, for any masked entries of `q`.
    idle_caps = type(given.g) is CappedSimplex and given.g.upper.isposinf().all()
    g = Simplex(given.g.total) if idle_caps else given.g
    return given.replace(f=given.f.symmetrised(), g=g)


def _has_rounded_constraints(given: Statement) -> bool:
    sides = given.g.lower, given.g.upper, given.h.lower, given.h.upper, given.d, given.side_terms
    long_sides = (constraints.is_long(v).any() for v in sides if v is not None)
    return constraints.may_be_rounded(given.C) or any(long_sides)


def presolve(given: Statement) -> Rewriting | None:
    """For a problem in working form; `None` if there is nothing to do."""
    if not isinstance(given.h, Polyhedral) or given.d is not None:
        return None
    if not (cleaned := without_plain_noise(given)):
        return _simplified(given)
    if not (inner := _simplified(cleaned.problem)):
        return cleaned
    return Rewriting(inner.problem, lambda v: cleaned.restore(inner.restore(v)), cleaned.leeway)


def _divided(bounds: Domain, factor: Tensor) -> Domain:
    """Those of `v / factor`."""
    ends = bounds.lower / factor, bounds.upper / factor
    return Domain(torch.where(factor > 0, *ends), torch.where(factor > 0, *ends[::-1]))


@dataclass(frozen=True)
class Presolved:
    """The `problem` that is solved in place of the `original`.

    Each constraint is `factor` times its `target`, which is a variable, or past the `n` of those, a
    constraint: most are their own. Those that are `kept` are the problem's.
    """

    original: Statement
    problem: Statement
    kept: Tensor
    target: Tensor
    factor: Tensor

    def postsolve(self, point: Point) -> Point:
        """The original's point. The constraints that give a target its active bound share that
        bound's multiplier evenly."""
        given, x = self.original, point.x
        image, y = given.C.mv(x), x.new_zeros(len(x), given.C.shape[0])
        z, gradient = image, given.f.gradient(x, point.misfit)
        if point.y is not None:
            z, y = z.index_copy(1, self.kept, point.z), y.index_copy(1, self.kept, point.y)
            gradient = gradient + self.problem.C.rmv(point.y)
        # What the variables' own penalty cannot cancel is left for the constraints.
        of_x = -given.g.least_subgradient(x, gradient, x)
        multiplier = gather(torch.cat([of_x, y], 1), self.target)
        value, own = gather(torch.cat([x, z], 1), self.target), Domain.of(given.h, z)
        implied, rising = _divided(own, self.factor), self.factor > 0
        at_lower, at_upper = value <= implied.lower, value >= implied.upper
        shares = torch.where(multiplier > 0, at_upper, at_lower).to(x.dtype)
        counts = _by_target(shares, self.target, 0 * torch.cat([x, z], 1), "sum")
        sharers = gather(counts, self.target)
        itself = x.shape[1] + torch.arange(z.shape[1], device=x.device)
        alone = (self.target == itself) & (sharers == 0)
        y = torch.where(alone, y, multiplier / self.factor * shares / sharers.clamp(min=1))
        z = (self.factor * value).clamp(*own)
        z = torch.where(torch.where(rising, at_lower, at_upper), own.lower, z)
        z = torch.where(torch.where(rising, at_upper, at_lower), own.upper, z)
        return Point(x, z, y, point.misfit)


def _simplified(given: Statement) -> Rewriting | None:
    (m, n), like = given.C.shape, given.f.q
    target, factor = _targets(given, plain := _is_plain(given))
    own = [Domain.of(given.g, like[:1]), Domain.of(given.h, like.new_zeros(1, m))]
    implied, endless = _divided(own[1], factor), like.new_full((1, m), torch.inf)
    # Each target's range is the tightest that any constraint gives it.
    lower = _by_target(implied.lower, target, joined(own[0].lower, -endless), "amax")
    upper = _by_target(implied.upper, target, joined(own[0].upper, endless), "amin")
    of_x, of_z = map(Domain, lower.split([n, m], 1), upper.split([n, m], 1))
    of_x, of_z = _uncrossed(of_x, own[0]), _uncrossed(of_z, own[1])
    if ((of_x.lower > -torch.inf) | (of_x.upper < torch.inf)).any():
        of_z = _reachable(given, of_x, of_z, plain)
    needed = (of_z.lower != -torch.inf) | (of_z.upper != torch.inf) | ~plain
    kept = indices_where(needed.any(0))
    if len(kept) == m:
        return None
    g = _penalty(given.g.mu, of_x)
    h = map_parameters(_penalty(given.h.mu, of_z), lambda v: v.index_select(1, kept))
    C = constraints.select_rows(given.C, kept) if len(kept) else None
    problem = given.replace(g=g, C=C, h=h if C else None, side_terms=None)
    return Rewriting(problem, Presolved(given, problem, kept, target, factor).postsolve)


def _uncrossed(merged: Domain, own: Domain) -> Domain:
    """Sides that cross by a near miss, as two halves of an equality may, meet within its `own`."""
    lower, upper = merged
    meet = (lower > upper) & (lower - upper < NEAR_MISS * lower.abs()) & (own.lower <= own.upper)
    return Domain(*[torch.where(meet, lower.clamp(*own), side) for side in merged])


def _is_plain(given: Statement) -> Tensor:
    """Which constraints have no weight, and no fault for the checks to find, in every problem."""
    lower, upper = given.h.bounds()
    ones = torch.ones_like(given.f.q[: 1 if given.C.shared else None])
    plain = (given.C.magnitudes.mv(ones) < torch.inf) & (upper - lower >= 0)
    return (plain if given.h.mu is None else plain & (given.h.mu == 0)).all(0, keepdim=True)


def _targets(given: Statement, plain: Tensor) -> tuple[Tensor, Tensor]:
    """The variable of a constraint with one entry, and else the first of its copies."""
    (m, n), plain, one = given.C.shape, plain[0], constraints.singletons(given.C)
    prints, rows = constraints.fingerprints(given.C), torch.arange(m, device=plain.device)
    keys, order = torch.where(plain & (prints != 0), prints.abs(), -1 - rows).sort(stable=True)
    first = order[torch.searchsorted(keys, keys)][order.argsort()]
    sign = torch.where(prints == prints[first], 1, -1).to(one.value.dtype)
    bound = one.found & plain
    return torch.where(bound, one.column, n + first), torch.where(bound, one.value, sign)


def _reachable(given: Statement, of_x: Domain, of_z: Domain, plain: Tensor) -> Domain:
    """Without the sides that no `x` within its bounds can reach."""
    C, count = given.C, max(len(of_x.lower), 1 if given.C.shared else len(given.f.q))
    positive, negative = C.entrywise(torch.relu), C.entrywise(lambda v: (-v).relu())

    def reach(rising: Tensor, falling: Tensor) -> Tensor:
        return positive.mv(rising) + negative.mv(falling)

    def most(rising: Tensor, falling: Tensor) -> Tensor:
        """The largest `C x`, with its rounding, if entries may rise and fall by so much."""
        ends = rising.expand(count, -1), falling.expand(count, -1)
        endless = reach(*[v.isinf().to(v.dtype) for v in ends])
        ends = ends[0].nan_to_num(0, 0, 0), ends[1].nan_to_num(0, 0, 0)
        padded = [v.add(v.abs(), alpha=precision(v.dtype).half) for v in ends]
        return reach(*padded).masked_fill(endless > 0, torch.inf)

    always_above = plain & (-most(-of_x.lower, of_x.upper) > of_z.lower)
    always_below = plain & (most(of_x.upper, -of_x.lower) < of_z.upper)
    lower = torch.where(always_above, -torch.inf, of_z.lower)
    return Domain(lower, torch.where(always_below, torch.inf, of_z.upper))


def _penalty(mu: Tensor | None, bounds: Domain) -> Polyhedral:
    """Without a side that no coordinate has, which spares the algorithms its work."""
    lower = None if bounds.lower.isneginf().all() else bounds.lower
    upper = None if bounds.upper.isposinf().all() else bounds.upper
    return Box(lower, upper) if mu is None or not mu.any() else L1(mu, lower, upper)


def _by_target(values: Tensor, target: Tensor, start: Tensor, reduction: str) -> Tensor:
    count = max(len(values), len(target), len(start))
    start, target, values = (v.expand(count, -1) for v in (start, target, values))
    return start.scatter_reduce(1, target, values, reduction)
