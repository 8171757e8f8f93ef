"""Hands `L1` and `Box` problems to the kernels, whose points are proposals like any other."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import kernels, memory
from ..batch import select
from ..kernels import Answer, Batch, Rule
from ..linalg.sparse import gram_entries
from ..losses import QuadraticForm
from ..methods.loop import Loop, State
from ..operators import Dense, Gram, Hessian, Operator
from ..penalties import Polyhedral
from ..problems import Point, Problem

# A problem that has had this many steps is degenerate, and left to the later stages.
_MOST_STEPS = 50
# In place of a warm-up it gets this many.
_ROUGH_STEPS = 100
# The kernel's factor beats that method's up to the second order. Where so many problems share the
# matrix that their first-order steps are matrix products, it goes up to the first.
_SHARED_FREE, _LARGEST_FREE, _MANY = 256, 1024, 16
# Beyond this order LAPACK is quicker, even after the blocks have been gathered and padded.
_LARGEST_ORDER = 512
# Up to this order the free sets are not worth counting.
_SMALL_ORDER = 96
# A design is multiplied out if it has at most this many columns, or so many for each row.
_ALWAYS_FORMED, _WIDEST = 256, 16


@dataclass(frozen=True, eq=False)
class Proposal(State):
    """A kernel's point, which is judged and goes no further."""

    problem: Problem
    proposal: Point
    steps_to_start: Tensor
    definite: Tensor | None

    def advance(self) -> "Proposal":
        return self


def step_allowance(max_iter: int) -> int:
    """Half of the steps are left for the stages that may have to follow."""
    return min((max_iter + 1) // 2, _MOST_STEPS)


def solve_dense(
    f: QuadraticForm, g: Any, start: Tensor | None, steps: Tensor | int, rule: Rule
) -> Answer | None:
    """The kernel's answers, unless it is absent or the first problem has too many free."""
    count, n = f.q.shape
    module = kernels.load("dense", f.q)
    if not module or not (stack := dense_entries(f.hessian.matrix, f.q)):
        return None
    # First-order steps for many problems at once, or working sets, soon beat a large factor.
    has_rival = (stack.shared and count >= _MANY) or stack.shape[0] < _LARGEST_FREE < n
    most_free = _SHARED_FREE if has_rival else _LARGEST_FREE
    b_norm = None if f.fit is None else f.b_norm
    batch = Batch(stack.for_kernel(), f.hessian.ridge, f.q, g.mu, g.lower, g.upper, b_norm)
    return module.solve(batch, start, steps, rule, most_free, f.hessian.rank < n)


def dense(problem: Problem, loop: Loop, point: Point) -> State | None:
    """GDNM with an updated factor. Like every kernel, it cannot show its steps to a callback."""
    if not problem.polyhedral or loop.callback or not kernels.load("dense", problem.f.q):
        return None
    taken = select(loop.results.iterations, problem.index)
    if not (steps := (step_allowance(loop.max_iter) - taken).clamp_(min=0)).any():
        return None
    found = solve_dense(problem.f, problem.g, point.x, steps, Rule(loop.tolerances.tol))
    return found and Proposal(problem, Point(found.x), found.steps, found.definite)


def rough_solution(f: QuadraticForm, g: Any, x: Tensor, tol: float) -> Tensor | None:
    """The kernel's point in place of a warm-up's, if it soon solves most of the problems."""
    found = solve_dense(f, g, x, _ROUGH_STEPS, Rule(tol)) if isinstance(g, Polyhedral) else None
    if found is None:
        return None
    if found.definite is None:
        solved = found.error < math.inf
    else:
        solved = found.definite.any(1, keepdim=True) | (found.steps == 0)
    return found.x if 2 * solved.sum() > len(solved) else None


def dense_entries(matrix: Operator, like: Tensor) -> Dense | None:
    """The matrix as it is stored, or made dense if that is cheap."""
    if isinstance(matrix, Dense):
        return matrix
    if not isinstance(matrix, Gram):  # A sparse design's solutions are sparse, and a Q's are not.
        return None
    if isinstance(matrix.entries, Dense):
        return matrix.entries
    if (nbytes := matrix.shape[1] ** 2 * like.itemsize) > memory.CACHE_BYTES:
        return None
    if not isinstance(design := matrix.design, Dense):
        return gram_entries(design, like)
    m, n = design.shape
    if len(design.data) * nbytes > memory.CHUNK_BYTES or n > max(_ALWAYS_FORMED, _WIDEST * m):
        return None
    return design.multiplied_out


def solve_free_blocks(
    Q: Hessian, free: Tensor, step: Tensor, rhs: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """On the CPU, if the kernel is there and suits them: the solutions on the `free` sets, and each
    problem's least relative pivot and an estimate of its condition number."""
    matrix = Q.matrix.entries if isinstance(Q.matrix, Gram) else Q.matrix
    if not isinstance(matrix, Dense) or not (module := kernels.load("newton", step)):
        return None
    n, rank = rhs.shape[1], Q.rank
    order = n if n <= min(rank, _SMALL_ORDER) else int(free.count_nonzero(1).max())
    if order > min(rank, _LARGEST_ORDER):
        return None
    return module.solve(matrix.for_kernel(), free, Q.ridge, step, rhs, rhs.shape, order)
