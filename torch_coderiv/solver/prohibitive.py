"""Costs so large that they drown the others, as when 1e20 forbids a choice.

A cost that holds its coordinate on a bound or a kink can be raised without moving the solution. So
a problem that has failed is solved again with such costs lowered. If their coordinates stay where
they were, that point and its multipliers solve the user's problem too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, inf_norm, joined
from ..methods.results import Results
from ..penalties import Polyhedral, Simplex
from ..problems import Statement
from ..solution import Status

# A cost is lowered to about this many times the largest slope that is at work.
_AMPLE = 1e4
# If a coordinate then leaves its place, the next attempt counts its cost as being at work.
_ATTEMPTS = 3
# A point that has failed may leave a coordinate this share of its size off its place.
_NEAR = 1e-4


class Costs(NamedTuple):
    """In the scaled units, the entries of `q` and then the weights of `g` and `h`; and how far each
    one's coordinate is from the bound or kink to which it presses."""

    size: Tensor
    distance: Tensor


def solve_with_lower_costs(
    given: Statement, results: Results, solve: Callable[[Statement], Results], failed: Tensor
) -> None:
    """Replace the `results` of those of the `failed` problems that this solves."""
    if not (len(failed) and isinstance(given.g, Polyhedral | Simplex)):
        return
    part, found = given.select(failed), results.select(failed)
    for attempt in range(_ATTEMPTS):
        shares = _shares(part, found, 0.0 if attempt else _NEAR)
        if not len(chosen := indices_where(any_entry(shares < 1))):
            return
        part, failed, shares = part.select(chosen), failed[chosen], shares[chosen]
        found = solve(_lowered(part, shares))
        moved = any_entry((shares < 1) & (_costs(part, found).distance != 0))
        solved = (found.status == Status.CONVERGED) & ~moved
        results.adopt(failed, found, solved)
        if not len(again := indices_where((found.status == Status.CONVERGED) & moved)):
            return
        part, failed, found = part.select(again), failed[again], found.select(again)


def _costs(given: Statement, found: Results) -> Costs:
    (x, z), g, q = (found.best.x, found.best.z), given.g, given.f.q
    lower, upper = g.bounds() if isinstance(g, Polyhedral) else (0.0, g.upper)
    pressed = torch.where(q > 0, lower, torch.inf if upper is None else upper)
    # A fit's `q` is not a cost that could be lowered.
    parts = [(q, x - (torch.inf if given.f.fit else pressed), found.step.x)]
    parts.append((_weights(g, x), x, found.step.x))
    if isinstance(given.h, Polyhedral):
        parts.append((_weights(given.h, z), z, found.step.z))
    return Costs(
        torch.cat([cost.abs() * step.sqrt() for cost, _, step in parts], 1),
        torch.cat([offset.abs() / step.sqrt() for _, offset, step in parts], 1),
    )


def _weights(g: Any, value: Tensor) -> Tensor:
    mu = getattr(g, "mu", None)
    return torch.zeros_like(value) + (0 if mu is None else mu.nan_to_num(posinf=0.0))


def _shares(given: Statement, found: Results, near: float) -> Tensor:
    """The share of each cost that is kept. Those that are lowered keep their order."""
    (size, distance), x, unit = _costs(given, found), found.best.x, found.step.x.sqrt()
    away, curved = distance > near * inf_norm(x / unit), given.f.symmetrised().hessian(x) * unit
    smallest = size.masked_fill(size == 0, torch.inf).amin(1, keepdim=True)
    at_work = inf_norm(joined(size * away, curved)).maximum(smallest)
    excess = (size / at_work / _AMPLE).nan_to_num(1.0).clamp(min=1)
    return (1 + excess.log()) / excess


def _lowered(given: Statement, shares: Tensor) -> Statement:
    n = given.f.q.shape[1]
    of_q, of_g, of_h = shares.split([n, n, shares.shape[1] - 2 * n], 1)
    g, h = (
        v.replace(mu=v.mu * share) if isinstance(v, Polyhedral) and v.mu is not None else v
        for v, share in ((given.g, of_g), (given.h, of_h))
    )
    return given.replace(f=given.f.replace(q=given.f.q * of_q), g=g, h=h)
