"""The problem of least violation, whose multipliers prove a conflict if there is one.

It minimises `|C x - z|^2 / 2` in the scaled units, for `x` and `z` within their bounds. That always
has a solution, and there `y` is the violation, which is Farkas's vector unless it is zero.
"""

from collections.abc import Sequence

import torch

from ..batch import select
from ..methods.loop import Loop
from ..methods.results import Results
from ..operators import Diagonal, Hessian
from ..penalties import Box
from ..problems import Constrained
from ..solution import Status
from ..termination.farkas import Domain, separates
from .runner import Stage, run_stages


def fail_if_infeasible(problem: Constrained, loop: Loop, stages: Sequence[Stage]) -> None:
    """The `stages` solve that problem."""
    start, zero = loop.best(problem), torch.zeros_like(problem.f.q)
    of_x, of_z = Domain.of(problem.g, start.x), Domain.of(problem.h, start.z)
    f = problem.f.replace(hessian=Hessian(Diagonal(zero[:1])), q=zero, fit=None, cost=None)
    index = torch.arange(len(zero), device=zero.device)
    least = problem.replace(index=index, f=f, g=Box(*of_x), h=Box(*of_z), q_terms=zero)
    least = least.replace(softness=1.0, constraint_eps=0.0, by_qr=False)
    inner = Results.starting_at(start)
    inner.iterations = select(loop.results.iterations, problem.index)
    run_stages(least, Loop(inner, loop.tolerances, loop.max_iter), stages)
    proved = separates(problem, inner.best, inner.best)
    nearest = inner.best.where(proved, loop.latest(problem))
    loop.results.update(problem.index, iterations=inner.iterations, latest=nearest)
    loop.results.fail(problem.index, proved, Status.INFEASIBLE)
