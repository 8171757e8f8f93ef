"""Hands dense `L1` and `Box` problems to the CPU's kernel, and judges what comes back."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import kernels, memory
from ..batch import select
from ..linalg.compiled import matrices, rows
from ..linalg.sparse import AnalysedGram, AnalysedMatrix
from ..methods.loop import Loop, State
from ..operators import DenseStack, Gram
from ..operators.stack import outer_square
from ..problem import Problem
from ..termination.rule import residual

# The kernel gives up after about the operations of the interior-point method, in units of the
# order cubed, or after the second number if that is more.
_BUDGET, _LEAST_BUDGET = 2.0, 2e6
# A problem that has had this many steps is degenerate, and better left to that method.
_MOST_STEPS = 50
# How many times larger than its start and `q` the answer for a wide design may be.
_WIDE_REACH = 4.0


@dataclass(frozen=True, eq=False)
class Improved(State):
    """The kernel's point, which is measured and goes no further."""

    problem: Problem
    x: Tensor
    residual: Tensor
    definite: Tensor

    def advance(self) -> "Improved":
        return self


def improve(problem: Problem, loop: Loop, most_free: int) -> bool:
    """Run the kernel from the latest points, while at most `most_free` coordinates are free.

    Returns whether it applies. It cannot show its steps to a callback.
    """
    g, q, results = problem.polyhedral, problem.f.q, loop.results
    if g is None or loop.callback is not None or not loop.max_iter:
        return False
    if not ((taken := select(results.iterations, problem.rows)) < _MOST_STEPS).any():
        return False
    if not (module := kernels.load("active_set", q)) or not (stack := _entries(problem)):
        return False
    (count, n), given, tol = q.shape, g.project(loop.latest(problem)), loop.tolerances.tol
    fields = problem.f.hessian.ridge, q, g.mu, *g.bounds(), problem.scaling.root.reciprocal()
    vectors = tuple(rows(0.0 if v is None else v, n) for v in fields)
    # Half of the steps are left for the stages that may have to follow.
    steps = (min((loop.max_iter + 1) // 2, _MOST_STEPS) - taken).clamp_(min=0)
    x = given.clone(memory_format=torch.contiguous_format)
    definite, budget = torch.zeros_like(x, dtype=torch.bool), max(_BUDGET * n**3, _LEAST_BUDGET)
    outputs = x.numpy(), steps.numpy()[:, 0], definite.numpy()
    arrays = *matrices(stack, count), vectors, tol / 4, budget, *outputs
    work = functools.partial(module.solve_rows, arrays, n, most_free)
    if not kernels.in_pieces(work, count):
        return False
    sensible = problem.scaling.x_norm(x) <= _reach(problem, given)
    x, definite = torch.where(sensible, x, given), definite & sensible
    results.update(problem.rows, iterations=taken + steps)
    found = residual(problem, problem.iterate(x), tol)
    loop.run(Improved(problem, x, found, definite), steps=0, patience=0)
    return True


def _reach(problem: Problem, start: Tensor) -> Tensor:
    """The largest answer to accept. Of a wide design's many solutions, a vertex can be huge."""
    scaling = problem.scaling
    if problem.f.hessian.rank == start.shape[1]:
        return scaling.divergence_bound
    return _WIDE_REACH * (scaling.x_norm(start) + scaling.q_norm)


def _entries(problem: Problem) -> DenseStack | None:
    """The matrix as it is held, or made dense if that is cheap."""
    matrix = problem.f.hessian.matrix
    if isinstance(matrix, AnalysedMatrix | AnalysedGram):
        if matrix.shape[1] ** 2 * problem.f.q.itemsize > memory.CACHE_BYTES:
            return None
        return DenseStack(torch.from_numpy(matrix.analysis.matrix.toarray())[None])
    if isinstance(matrix, Gram) and isinstance(design := matrix.design, DenseStack):
        if matrix.entries is not None:
            matrix = matrix.entries
        elif len(design.data) * design.shape[1] ** 2 * design.data.itemsize <= memory.CHUNK_BYTES:
            matrix = DenseStack(outer_square(design.data.mT), design.slots, design.group)
    return matrix if isinstance(matrix, DenseStack) else None
