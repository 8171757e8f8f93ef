"""Iterative refinement for constraints that leave only a sliver, after Gleixner, Steffy and Wolter.

Where a slack of 1e-8 of the data decides the face, the regularization of a Newton system hides it.
So the origin moves to a point that is nearly right, and the problem is solved again in a small box
around it. In the units of that box, the sliver is as wide as anything else.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import inf_norm, select
from ..methods.loop import Budget, Loop
from ..methods.results import Results
from ..penalties import Box
from ..problems import Constrained, Point, Statement, set_up
from ..solution import Status
from ..termination.farkas import separates
from ..tolerances import precision
from .active_set import ActiveSet
from .runner import Stage, run_stages

# The box reaches this many times as far as the point is from meeting its constraints.
_REACH = 1e3


def solve_zoomed(problem: Constrained, loop: Loop, stages: Sequence[Stage], polish: Budget) -> None:
    """The `stages` solve the problem in the box, and steps on the active set make that exact."""
    results, point = loop.results, loop.best(problem)
    image = problem.C.mv(point.x)
    zoomed, origin, status = set_up(_in_box(problem, point, image), loop.tolerances)
    inner = Results.starting_at(origin, status)
    inner.iterations = select(results.iterations, problem.index)
    run_stages(zoomed, Loop(inner, loop.tolerances, loop.max_iter), stages)
    results.update(problem.index, iterations=inner.iterations)
    d = inner.best
    found = Point(_moved(problem.g, point.x, d.x), _moved(problem.h, image, d.z), d.y)
    loop.run(ActiveSet.start(problem, found, keeps_face=True).replace(thorough=True), polish)
    # Multipliers that diverge in the box may prove a conflict of the whole problem.
    unsolved = select(results.residual, problem.index) > loop.tolerances.acceptable_tol
    if unsolved.any():
        proved = unsolved & separates(problem, found, found.replace(y=inner.latest.y))
        results.update(problem.index, latest=found)
        results.fail(problem.index, proved, Status.INFEASIBLE)


def applies(problem: Constrained, loop: Loop) -> bool:
    """Bounds can follow the origin, and kinks cannot."""
    return problem.polyhedral and problem.g.mu is None and problem.h.mu is None


def _in_box(problem: Constrained, point: Point, image: Tensor) -> Statement:
    """The problem in the change of `x`, whose `image` is `C x`."""
    f, scaling, z_root = problem.f, problem.scaling, problem.z_scale.sqrt()
    gap = inf_norm((image - point.z) * z_root)
    reach = _REACH * gap.maximum(precision(gap.dtype).regularization * scaling.typical)
    g = _around(problem.g, point.x, reach / scaling.root)
    h = _around(problem.h, image, reach / z_root)
    return Statement(f.without_fit().replace(q=f.gradient(point.x)), g, problem.C, h)


def _around(g: Box, centre: Tensor, reach: Tensor) -> Box:
    lower, upper = g.bounds()
    return Box((lower - centre).maximum(-reach), (upper - centre).minimum(reach))


def _moved(g: Box, centre: Tensor, d: Tensor) -> Tensor:
    """`centre + d`, exactly on the bounds that `d` has reached."""
    lower, upper = g.bounds()
    inside = torch.where(d >= upper - centre, upper, g.clip(centre + d))
    return torch.where(d <= lower - centre, lower, inside)
