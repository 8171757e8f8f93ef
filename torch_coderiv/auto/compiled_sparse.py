"""Hands `L1` and `Box` problems that have a sparse factor to the CPU's kernels."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..batch import select
from ..linalg.sparse import AnalysedGram, AnalysedMatrix
from ..methods.loop import Loop
from ..problem import Problem
from ..termination.rule import residual
from .compiled import Improved
from .slacks import start_inside

_MOST_STEPS = 50


def has_sparse_kernels(problem: Problem, loop: Loop) -> bool:
    """Whether they are there for these problems. They cannot show their steps to a callback."""
    g, analysed = problem.polyhedral, AnalysedMatrix | AnalysedGram
    if not (g and g.has_kinks_or_bounds and isinstance(problem.f.hessian.matrix, analysed)):
        return False
    return loop.callback is None and loop.max_iter > 0 and _module(problem) is not None


def full_steps(problem: Problem, loop: Loop) -> None:
    """GDNM's steps without a search, for as long as the free set is settling quickly."""
    x, found = loop.latest(problem), []
    for i, (module, given, most) in enumerate(_each(problem, loop)):
        found.append(module.full_steps(given, x[i].numpy(), most))
    _record(problem, loop, found)


def interior_steps(problem: Problem, loop: Loop) -> None:
    """The interior-point method, from near the latest points."""
    x, free, slacks = start_inside(problem, loop.latest(problem), 0.0, depth=1.0)
    kinks, found = 0 if slacks.y is None else 2, []
    signs = [slacks.on[:, :2] * x.new_tensor([[-1], [1]])] * (kinks > 0)
    sign = torch.cat(signs if slacks.sign is None else [*signs, slacks.sign], 1)
    for i, (module, given, most) in enumerate(_each(problem, loop)):
        start = (v[i].numpy() for v in (x, free, slacks.s, slacks.z, sign))
        found.append(module.interior_steps(given, *start, kinks, most))
    _record(problem, loop, found)


def _module(problem: Problem) -> ModuleType | None:
    return kernels.load("sparse", problem.f.q)


def _each(problem: Problem, loop: Loop) -> Iterator[tuple[Any, Any, int]]:
    """For each problem: the kernels, the problem as they take it, and the steps that it has."""
    module, g, scaling, f = _module(problem), problem.polyhedral, problem.scaling, problem.f
    assert module and g and isinstance(f.hessian.matrix, AnalysedMatrix | AnalysedGram)
    fields = f.hessian.ridge, f.q, g.mu, *g.bounds(), scaling.step, scaling.root, scaling.q_size
    arrays = [np.broadcast_to(0.0 if v is None else np.asarray(v), f.q.shape) for v in fields]
    norms = scaling.lipschitz.expand(len(f.q), 1)[:, 0].tolist()
    for i, taken in enumerate(select(loop.results.iterations, problem.rows)[:, 0].tolist()):
        vectors = np.stack([v[i] for v in arrays])
        given = module.Given(f.hessian.matrix.analysis, vectors, norms[i], loop.tolerances.tol)
        yield module, given, max(0, min(_MOST_STEPS, loop.max_iter - taken))


def _record(problem: Problem, loop: Loop, found: list[tuple[np.ndarray, int]]) -> None:
    points, steps = zip(*found, strict=True)
    x: Tensor = torch.from_numpy(np.stack(points))
    taken = select(loop.results.iterations, problem.rows)
    loop.results.update(problem.rows, iterations=taken + taken.new_tensor(steps)[:, None])
    measured = residual(problem, problem.iterate(x), loop.tolerances.tol)
    loop.run(Improved(problem, x, measured, None), 0, 0)
