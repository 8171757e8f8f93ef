"""Ties under a penalty that is known by its prox: finds a solution that is off them, if any is.

The Jacobian there frees whatever can leave at no cost, as `ties.py` does for bounds and kinks.
"""

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, inf_norm, probe, put, take
from ..methods import Options
from ..penalties import Box, Penalty
from ..problems import Statement, set_up
from ..solution import has_answer
from ..tolerances import TIE, Tolerances, precision
from .driver import solve
from .job import Job
from .presolve import in_working_form
from .ties import MOST_ROUNDS, has_flat_direction, is_definite, pushing_ridge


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
    going = ~is_definite(given.f.hessian, u).expand(len(u), 1)
    for _ in range(MOST_ROUNDS):
        ways = ways_off_ties(given.g, u + shift, step)
        if not len(problems := indices_where(going & any_entry(ways != 0))):
            break
        own = take([u + shift, step, ways], problems)
        move = _flat_move(given.select(problems), *own)
        shift = put(shift, problems, shift[problems] + move / 2)
        going = put(torch.zeros_like(going), problems, any_entry(move != 0))
    # The rounding of a move must not open the ties that are left.
    return shift - any_entry(shift != 0) * ways_off_ties(given.g, u + shift, step) / 10


def _flat_move(given: Statement, u: Tensor, step: Tensor, way: Tensor) -> Tensor:
    """The part of the `way` that changes neither the loss's gradient nor the objective.

    The first proximal step is centred along the way, and the second takes back what curves.
    """
    f, g = given.f, given.g
    x, ridge = g.prox(u, step), pushing_ridge(f)
    scaling = set_up(given, None, Tolerances.of(None, u.dtype, u.dtype)).problem.scaling
    root, q = scaling.root, (x - u) / step - f.hessian(x)
    size = inf_norm(x * root).maximum(inf_norm(q / root))
    centre, hessian = x + way * size / inf_norm(way * root), f.hessian.with_ridge(ridge * root**2)
    for _ in range(2):
        pulled = q - ridge * root**2 * centre
        proximal = f.replace(hessian=hessian, q=pulled, b_norm=0.0, fit=None, convex=True)
        found = solve(Statement(proximal, g), None, Job(Options(), u.dtype))
        centre = torch.where(has_answer(found.status), found.best.x, x)
    move = centre - x
    length, rough = inf_norm(move * root), ridge**0.5
    free_of_cost = inf_norm((g.prox(u + move, step) - centre) * root) <= rough * length
    # A move that is only nearly flat has no flat one beside it, on the same coordinates.
    room = rough * length / root
    moving = move.abs() > rough * room
    beside = Box((move - room) * moving, (move + room) * moving)
    flat = has_flat_direction(given, [beside], root.reciprocal())
    return torch.where(flat & free_of_cost & (length > rough * size), move, 0)
