"""Finds the coordinates that could leave their bound or kink at no cost.

Those are off it in other solutions, so what all solutions have in common, such as `A x` in a fit,
moves as if they were free. A coordinate that curvature holds back is on a plain kink, and stays.

Bounds and kinks are examined coordinate by coordinate. Under a penalty that is known only by its
prox, the point moves to a solution that is off its ties, where the Jacobian frees the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import (
    Batched,
    any_entry,
    dot,
    indices_where,
    inf_norm,
    probe,
    put,
    ratio,
    take,
    two_norm,
)
from ..linalg.blocks import Cholesky
from ..losses import Fit, QuadraticForm
from ..operators import Dense, Diagonal, Hessian
from ..penalties import Box, Penalty
from ..problems import Point, Statement, set_up
from ..solution import has_answer
from ..tolerances import TIE, Tolerances, precision
from .driver import solve
from .job import Job
from .presolve import in_working_form

# The ridge that stops a push along a flat direction, on a unit diagonal.
_RIDGE = 1e-7
# However small the weight of a kink is, a tie is within this share of it. So it is of a cost.
_OF_KINK = _OF_COST = 1e-4
# Each round frees at least one coordinate, and as a rule all that are left.
_MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Subgradients(Batched):
    """For each coordinate of `x` or of `z`: its `value`, and its `multiplier`, which may lie
    anywhere from `least` to `most`.

    Attributes:
        unit: A change of the value that counts as 1. Its inverse does so for the multiplier.
    """

    value: Tensor
    multiplier: Tensor
    least: Tensor
    most: Tensor
    unit: Tensor

    @property
    def active(self) -> Tensor:
        """Which coordinates are on a bound or a kink."""
        return self.least < self.most

    def without(self, mask: Tensor) -> "Subgradients":
        """With these coordinates no longer active."""
        least, most = (torch.where(mask, self.multiplier, v) for v in (self.least, self.most))
        return self.replace(least=least, most=most)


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
    each = zip(tied(blocks), blocks, _bearing_costs(given, blocks), strict=True)
    ties = [_unless_bearing(*own) for own in each]
    freed = [torch.zeros_like(block.active) for block in blocks]
    going = any_entry(torch.cat([falls | rises for falls, rises in ties], 1))
    going = going & ~_is_definite(given.f.hessian, given.f.q)
    for _ in range(_MOST_ROUNDS):
        if not len(problems := indices_where(going)):
            break
        own = take(list(blocks), problems)
        ways = [
            [(way & ~done)[problems] for way in pair]
            for pair, done in zip(ties, freed, strict=True)
        ]
        leaving = _leaving(given.select(problems), own, ways, [v[problems] for v in freed])
        pairs = zip(freed, leaving, strict=True)
        freed = [put(v, problems, v[problems] | more) for v, more in pairs]
        left = [(falls | rises) & ~more for (falls, rises), more in zip(ways, leaving, strict=True)]
        goes_on = any_entry(torch.cat(leaving, 1)) & any_entry(torch.cat(left, 1))
        going = put(going, problems, goes_on)
    return freed


def _bearing_costs(given: Statement, blocks: Sequence[Subgradients]) -> list[Tensor]:
    """For each block, the share of a flat variable's cost that a unit of its multiplier bears.
    Without curvature nothing tells that variable's unit, so its cost may look like rounding."""
    s, flat = blocks[0].multiplier, given.f.hessian.diagonal(blocks[0].value) == 0
    if given.C is None:
        return [(flat / s.abs()).nan_to_num(0, 0)]
    y = blocks[1].multiplier
    cost, terms = (s + given.C.rmv(y)).abs(), s.abs() + given.C.magnitudes.rmv(y.abs())
    share = ratio(ratio(cost, terms), terms) * flat
    return [share, given.C.magnitudes.mv(share)]


def _unless_bearing(
    ways: tuple[Tensor, Tensor], block: Subgradients, share: Tensor
) -> tuple[Tensor, Tensor]:
    below, above = ((block.multiplier - end).abs() * share for end in (block.least, block.most))
    return ways[0] & (below <= _OF_COST), ways[1] & (above <= _OF_COST)


def ways_off_ties(g: Penalty, u: Tensor, step: Tensor) -> Tensor:
    """A direction in which `prox(u)` leaves its ties, or zero if it has none.

    It is the prox's second difference, which vanishes within a piece and not across a kink.
    """
    unit, levels = step.sqrt(), precision(u.dtype)
    width = max(10 * TIE[u.dtype], 64 * levels.noise) * inf_norm(u / unit) * unit
    probes = probe(2, u.shape[1], u)[:, None] * width
    values = g.prox(torch.cat([u + probes, u - probes, u[None]]), step)
    bend = (values[:-1] - values[-1]).sum(0)
    return torch.where(bend.abs() > width / 100, bend, 0)


def towards_interior(given: Statement, u: Tensor, step: Tensor) -> Tensor:
    """The way from the solution `prox(u)` to one that has no ties but plain kinks.

    `given` need only have the right Hessian. Each round goes half way to another solution, so what
    has left its tie stays off it.
    """
    given, shift = in_working_form(given.replace(f=given.f.formed())), torch.zeros_like(u)
    going = ~_is_definite(given.f.hessian, u).expand(len(u), 1)
    for _ in range(_MOST_ROUNDS):
        ways = ways_off_ties(given.g, u + shift, step)
        if not len(problems := indices_where(going & any_entry(ways != 0))):
            break
        own = take([u + shift, step, ways], problems)
        move = _flat_move(given.select(problems), *own)
        shift = put(shift, problems, shift[problems] + move / 2)
        going = put(torch.zeros_like(going), problems, any_entry(move != 0))
    # The rounding of a move must not open the ties that are left.
    return shift - any_entry(shift != 0) * ways_off_ties(given.g, u + shift, step) / 10


def _pushing_ridge(f: QuadraticForm) -> float:
    """The ridge that stops a push, which must be more than the rounding of `Q`."""
    return max(_RIDGE, precision(f.q.dtype).noise if f.convex else 16 * f.data_eps)


def _is_definite(Q: Hessian, like: Tensor) -> Tensor:
    """Where that is quickly told, as no direction is then flat."""
    if isinstance(Q.matrix, Diagonal):
        return (Q.diagonal(like) > 0).all(1, keepdim=True)
    if isinstance(Q.matrix, Dense):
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
        lower = zero.masked_fill(free | falls, -torch.inf)
        cones.append(Box(lower, zero.masked_fill(free | rises, torch.inf)))
        pushes.append((rises.to(zero.dtype) - falls.to(zero.dtype)) / block.unit)
    force = _pushing_ridge(f)
    push, unit = pushes[0] + (given.C.rmv(pushes[1]) if given.C else 0), blocks[0].unit
    hessian = f.hessian.with_ridge((force / unit.square()).expand(-1, push.shape[1]))
    pushed = _with(f, hessian, -force * push)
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
    confirmed = _has_flat_direction(given.select(moved), take(cones, moved), take(unit, moved))
    is_flat = put(is_flat, moved, confirmed)
    return [mask & is_flat for mask in leaving]


def _narrowed(cone: Box, leaving: Tensor, move: Tensor) -> Box:
    """Those that are `leaving` keep at least half of their `move`, and the other ties stay."""
    stays = cone.lower.isfinite() | cone.upper.isfinite()
    lower, upper = (move / 2).where(move > 0, -torch.inf), (move / 2).where(move < 0, torch.inf)
    sides = (lower, cone.lower), (upper, cone.upper)
    return Box(*[new.where(leaving, old.masked_fill(stays, 0)) for new, old in sides])


def _flat_move(given: Statement, u: Tensor, step: Tensor, way: Tensor) -> Tensor:
    """The part of the `way` that changes neither the loss's gradient nor the objective.

    The first proximal step is centred along the way, and the second takes back what curves.
    """
    f, g = given.f, given.g
    x, ridge = g.prox(u, step), _pushing_ridge(f)
    scaling = set_up(given, Tolerances.of(None, u.dtype, u.dtype)).problem.scaling
    root, q = scaling.root, (x - u) / step - f.hessian(x)
    size = inf_norm(x * root).maximum(inf_norm(q / root))
    centre, hessian = x + way * size / inf_norm(way * root), f.hessian.with_ridge(ridge * root**2)
    for _ in range(2):
        centre = _solved(given, _with(f, hessian, q - ridge * root**2 * centre), [g]).x
        centre = torch.where(centre.isnan(), x, centre)
    move = centre - x
    length, rough = inf_norm(move * root), ridge**0.5
    free_of_cost = inf_norm((g.prox(u + move, step) - centre) * root) <= rough * length
    # A move that is only nearly flat has no flat one beside it, on the same coordinates.
    room = rough * length / root
    moving = move.abs() > rough * room
    beside = Box((move - room) * moving, (move + room) * moving)
    flat = _has_flat_direction(given, [beside], root.reciprocal())
    return torch.where(flat & free_of_cost & (length > rough * size), move, 0)


def _has_flat_direction(given: Statement, cones: list[Box], unit: Tensor) -> Tensor:
    """Whether some direction within the cones has no curvature but rounding. A matrix that is only
    ill-conditioned has more, which for least squares shows in `A` itself."""
    f, noise = given.f, precision(unit.dtype).noise
    level = f.replace(q=torch.zeros_like(f.q), b_norm=0 * f.b_norm, cost=None)
    if f.fit is None:
        d = _solved(given, level, cones).x
        return dot(d, f.hessian(d)) <= max(noise, f.data_eps) * dot(d.abs(), f.hessian.terms(d))

    def without_signal(problems: Tensor) -> Fit:
        fit = f.fit(problems)
        return fit.replace(b=torch.zeros_like(fit.b))

    d = _solved(given, level.replace(fit=without_signal), cones).x
    fit = without_signal(torch.arange(len(d), device=d.device))
    return fit.norm(d, fit.misfit(d)) <= 16 * noise * two_norm(d / unit)


def _solved(given: Statement, f: QuadraticForm, penalties: Sequence[Penalty]) -> Point:
    """The minimiser of `f` under these penalties on `x` and on any `C x`; NaN if none was found."""
    problem = Statement(f, penalties[0], given.C, penalties[1] if given.C else None)
    problem = problem.replace(constraint_eps=given.constraint_eps)
    found = solve(problem, Job.exact(problem))
    return found.best.replace(x=found.best.x.masked_fill(~has_answer(found.status), torch.nan))


def _with(f: QuadraticForm, hessian: Hessian, q: Tensor) -> QuadraticForm:
    return f.without_fit().replace(hessian=hessian, q=q, convex=True)
