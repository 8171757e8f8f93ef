"""Finds the coordinates that could leave their bound or kink at no cost.

Those are off it in other solutions, so what all solutions have in common, such as `A x` in a fit,
moves as if they were free. A coordinate that curvature holds back is on a plain kink, and stays.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import any_entry, dot, indices_where, inf_norm, put, take, two_norm
from ..linalg.cholesky import Cholesky
from ..losses import Fit, QuadraticForm
from ..methods import Options
from ..operators import DenseStack, Diagonal, Hessian
from ..penalties import Box
from ..problems import Point, Statement
from ..solution import has_answer
from ..tolerances import TIE, precision
from .driver import solve
from .job import Job
from .presolve import in_working_form
from .subgradients import Subgradients

# The ridge that stops a push along a flat direction, on a unit diagonal.
_RIDGE = 1e-7
# However small the weight of a kink is, a tie is within this share of it.
_OF_KINK = 1e-4
# Each round frees at least one coordinate, and as a rule all that are left.
MOST_ROUNDS = 8


def tied(blocks: Sequence[Subgradients]) -> list[tuple[Tensor, Tensor]]:
    """For each block, the active coordinates that no force keeps from falling, and from rising."""
    size = torch.cat([inf_norm(v.value / v.unit) for v in blocks], 1).amax(1, keepdim=True)
    found = []
    for block in blocks:
        rounding = TIE[size.dtype] * (size / block.unit + block.multiplier.abs())
        rounding = rounding.minimum(_OF_KINK * (block.most - block.least))
        below, above = ((block.multiplier - end).abs() for end in (block.least, block.most))
        found.append((block.active & (below <= rounding), block.active & (above <= rounding)))
    return found


def leaving_at_no_cost(given: Statement, blocks: Sequence[Subgradients]) -> list[Tensor]:
    """A mask for each block, of `x` and of any `z`."""
    given = in_working_form(given.replace(f=given.f.formed()))
    ties, freed = tied(blocks), [torch.zeros_like(block.active) for block in blocks]
    going = any_entry(torch.cat([falls | rises for falls, rises in ties], 1))
    going = going & ~is_definite(given.f.hessian, given.f.q)
    for _ in range(MOST_ROUNDS):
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


def pushing_ridge(f: QuadraticForm) -> float:
    """The ridge that stops a push, which must be more than the rounding of `Q`."""
    return max(_RIDGE, precision(f.q.dtype).noise if f.convex else 16 * f.data_eps)


def is_definite(Q: Hessian, like: Tensor) -> Tensor:
    """Where that is quickly told, as no direction is then flat."""
    if isinstance(Q.matrix, Diagonal):
        return (Q.diagonal(like) > 0).all(1, keepdim=True)
    if isinstance(Q.matrix, DenseStack):
        return Cholesky(Q.block(None, None, like)).pivot > precision(like.dtype).half ** 0.5
    ridge = like.new_zeros(1, 1) if Q.ridge is None else Q.ridge
    return (ridge > 0).all(1, keepdim=True)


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
    force = pushing_ridge(f)
    push, unit = pushes[0] + (given.C.rmv(pushes[1]) if given.C else 0), blocks[0].unit
    hessian = f.hessian.with_ridge((force / unit.square()).expand(-1, push.shape[1]))
    pushed = f.replace(hessian=hessian, q=-force * push, b_norm=0.0, fit=None, convex=True)
    found = _solved(given, pushed, cones)
    moves = [found.x, found.z][: len(blocks)]
    is_flat = dot(found.x, f.hessian(found.x)) < force * dot(found.x / unit, found.x / unit)
    leaving = [
        is_flat & (falls | rises) & (move.abs() > force**0.5 * block.unit)
        for move, block, (falls, rises) in zip(moves, blocks, ways, strict=True)
    ]
    if not len(moved := indices_where(any_entry(torch.cat(leaving, 1)))):
        return leaving
    cones = [_narrowed(*each) for each in zip(cones, leaving, moves, strict=True)]
    confirmed = has_flat_direction(given.select(moved), take(cones, moved), take(unit, moved))
    is_flat = put(is_flat, moved, confirmed)
    return [mask & is_flat for mask in leaving]


def _narrowed(cone: Box, leaving: Tensor, move: Tensor) -> Box:
    """Those that are `leaving` keep at least half of their `move`, and the other ties stay."""
    stays = cone.lower.isfinite() | cone.upper.isfinite()
    lower = torch.where(move > 0, move / 2, -torch.inf).where(
        leaving, cone.lower.masked_fill(stays, 0)
    )
    upper = torch.where(move < 0, move / 2, torch.inf).where(
        leaving, cone.upper.masked_fill(stays, 0)
    )
    return Box(lower, upper)


def has_flat_direction(given: Statement, cones: list[Box], unit: Tensor) -> Tensor:
    """Whether some direction within the cones has no curvature but rounding. A matrix that is only
    ill-conditioned has more, which for least squares shows in `A` itself."""
    f, noise = given.f, precision(unit.dtype).noise
    level = f.replace(q=torch.zeros_like(f.q), b_norm=0 * f.b_norm)
    if f.fit is None:
        d = _solved(given, level, cones).x
        return dot(d, f.hessian(d)) <= max(noise, f.data_eps) * dot(d.abs(), f.hessian.terms(d))

    def without_signal(problems: Tensor) -> Fit:
        fit = f.fit(problems)
        return fit.replace(b=torch.zeros_like(fit.b))

    d = _solved(given, level.replace(fit=without_signal), cones).x
    fit = without_signal(torch.arange(len(d), device=d.device))
    return fit.norm(d, fit.misfit(d)) <= 16 * noise * two_norm(d / unit)


def _solved(given: Statement, f: QuadraticForm, cones: list[Box]) -> Point:
    """The direction that minimises `f` within the cones. It is NaN where none was found."""
    problem = given.replace(f=f, g=cones[0], h=cones[1] if given.C else None)
    found = solve(problem, None, Job(Options(), f.q.dtype))
    return found.best.replace(x=found.best.x.masked_fill(~has_answer(found.status), torch.nan))
