"""Finds the coordinates that could leave their bound or kink at no cost.

Those are off it in other solutions, so what all solutions have in common, such as `A x` in a fit,
moves as if they were free. A coordinate that curvature holds back is on a plain kink, and stays.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import any_entry, dot, indices_where, inf_norm, put, take
from ..methods import Options
from ..penalties import Box
from ..problems import Statement
from ..solution import Status
from ..tolerances import TIE, precision
from .driver import solve
from .job import Job
from .presolve import in_working_form
from .subgradients import Subgradients

# A direction with less curvature than this, on a unit diagonal, costs nothing. The ridge that
# stops a push along it is the second, which the solver still resolves with ease.
_FLAT, _RIDGE = 1e-10, 1e-7
# Each round frees at least one coordinate, and as a rule all that are left.
_MOST_ROUNDS = 8


def tied(blocks: Sequence[Subgradients]) -> list[tuple[Tensor, Tensor]]:
    """For each block, the active coordinates that no force keeps from falling, and from rising."""
    size = torch.cat([inf_norm(v.value / v.unit) for v in blocks], 1).amax(1, keepdim=True)
    found = []
    for block in blocks:
        rounding = TIE[size.dtype] * (size / block.unit + block.multiplier.abs())
        below, above = block.multiplier - block.least, block.most - block.multiplier
        found.append((block.active & (below <= rounding), block.active & (above <= rounding)))
    return found


def leaving_at_no_cost(given: Statement, blocks: Sequence[Subgradients]) -> list[Tensor]:
    """A mask for each block, of `x` and of any `z`."""
    given = in_working_form(given.replace(f=given.f.formed()))
    ties, freed = tied(blocks), [torch.zeros_like(block.active) for block in blocks]
    going = any_entry(torch.cat([falls | rises for falls, rises in ties], 1))
    for _ in range(_MOST_ROUNDS):
        if not len(problems := indices_where(going)):
            break
        own = take(list(blocks), problems)
        ways = [
            [(way & ~done)[problems] for way in pair]
            for pair, done in zip(ties, freed, strict=True)
        ]
        leaving = _leaving(given.select(problems), own, ways, [v[problems] for v in freed])
        freed = [
            put(v, problems, v[problems] | more) for v, more in zip(freed, leaving, strict=True)
        ]
        left = [(falls | rises) & ~more for (falls, rises), more in zip(ways, leaving, strict=True)]
        going = put(
            going, problems, any_entry(torch.cat(leaving, 1)) & any_entry(torch.cat(left, 1))
        )
    return freed


def _leaving(
    given: Statement, blocks: list[Subgradients], ways: list[list[Tensor]], freed: list[Tensor]
) -> list[Tensor]:
    """Push each tie away from its bound, with a force that only a flat direction yields to."""
    f, cones, pushes = given.f, [], []
    for block, (falls, rises), done in zip(blocks, ways, freed, strict=True):
        zero, free = torch.zeros_like(block.value), ~block.active | done
        cones.append(
            Box(
                zero.masked_fill(free | falls, -torch.inf),
                zero.masked_fill(free | rises, torch.inf),
            )
        )
        pushes.append((rises.to(zero.dtype) - falls.to(zero.dtype)) / block.unit)
    # Rounded data hide a flat direction by their own rounding.
    flat = max(_FLAT, 16 * (precision(f.q.dtype).eps if f.convex else f.data_eps))
    push, unit = pushes[0] + (given.C.rmv(pushes[1]) if given.C else 0), blocks[0].unit
    force = max(_RIDGE, flat)
    ridge = (force / unit.square()).expand(-1, push.shape[1])
    pushed = f.replace(
        hessian=f.hessian.with_ridge(ridge), q=-force * push, b_norm=0.0, fit=None, convex=True
    )
    cone = given.replace(f=pushed, g=cones[0], h=cones[1] if given.C else None)
    found = solve(cone, None, Job(Options(), push.dtype))
    d = found.best.x
    is_flat = dot(d, f.hessian(d)) < flat * dot(d / unit, d / unit)
    is_flat &= found.status == Status.CONVERGED
    moves = zip((d, found.best.z), blocks, ways, strict=False)
    return [
        is_flat & (falls | rises) & (move.abs() > force**0.5 * block.unit)
        for move, block, (falls, rises) in moves
    ]
