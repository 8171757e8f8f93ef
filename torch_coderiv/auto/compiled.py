"""Hands dense `L1` and `Box` problems to the CPU's kernel."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels, memory
from ..batch import select
from ..linalg.compiled import matrices, vectors
from ..linalg.sparse import gram_entries
from ..losses import QuadraticForm
from ..methods.loop import Loop, State
from ..operators import DenseStack, Gram, Stack
from ..operators.stack import outer_square
from ..penalties import Polyhedral
from ..problem import Problem
from ..termination.rule import residual

# A problem that has had this many steps is degenerate, and left to the interior-point method.
_MOST_STEPS = 50
# In place of a warm-up it gets this many.
_ROUGH_STEPS = 100
# A design with more than this many columns for each row is not worth multiplying out.
_WIDEST = 16
# The kernel's factor beats that method's up to the second order. Where so many problems share the
# matrix that their first-order steps are matrix products, it is first tried up to the first.
SHARED_ORDER, LARGEST_ORDER, _MANY = 256, 1024, 16


class Attempt(NamedTuple):
    """What the kernel returns, in the shapes of `Results`. See `kernels/dense.py`."""

    x: np.ndarray
    step: np.ndarray
    steps: np.ndarray
    residual: np.ndarray
    definite: np.ndarray


@dataclass(frozen=True, eq=False)
class Improved(State):
    """A kernel's point, which is measured and goes no further."""

    problem: Problem
    x: Tensor
    residual: Tensor
    definite: Tensor | None

    def advance(self) -> "Improved":
        return self


def step_allowance(max_iter: int) -> int:
    """Half of the steps are left for the stages that may have to follow."""
    return min((max_iter + 1) // 2, _MOST_STEPS)


def without_certificate(tol: float) -> tuple[float, ...]:
    """The fields of the kernel's `Rule` that stops at `tol`, and leaves the verdict to torch."""
    return tol, 0.0, 0.0, 0.0, 0.0, 0.0


def run_kernel(
    f: QuadraticForm,
    g: Polyhedral,
    start: Tensor | None,
    steps: np.ndarray,
    rule: tuple[float, ...],
    *,
    patient: bool = False,
    check_convexity: bool = False,
    single: bool = False,
    rank: int | None = None,
) -> Attempt | None:
    """The kernel's answers, unless it is absent or the first problem has too many free."""
    count, n = f.q.shape
    if not (module := kernels.load("dense", f.q)) or not (stack := _entries(f.hessian.matrix, f.q)):
        return None
    most_free = SHARED_ORDER if stack.shared and count >= _MANY and not patient else LARGEST_ORDER
    given = (
        *map(vectors, (f.hessian.ridge, f.q, g.mu)),
        vectors(g.lower, -np.inf),
        vectors(g.upper, np.inf),
        *map(vectors, (start, f.b_norm)),
    )
    wide = (f.hessian.rank if rank is None else rank) < n
    shape, flags = (count, n), (wide, check_convexity, single, f.fit is not None)
    step = np.empty((1 if f.hessian.shared else count, n))
    found = Attempt(np.zeros(shape), step, steps, np.empty(count), np.zeros(shape, bool))
    arrays = *matrices(stack, count), given, rule, flags, *found
    fitted = kernels.in_pieces(functools.partial(module.solve_rows, arrays, n, most_free), count)
    return found if fitted else None


def improve(problem: Problem, loop: Loop, patient: bool = False) -> bool:
    """Run the kernel from the latest points. Returns whether it applies.

    It cannot show its steps to a callback.
    """
    g, results, tol = problem.polyhedral, loop.results, loop.tolerances.tol
    if g is None or loop.callback is not None or not kernels.load("dense", problem.f.q):
        return False
    taken = select(results.iterations, problem.rows)
    if not (steps := (step_allowance(loop.max_iter) - taken[:, 0]).clamp_(min=0).numpy()).any():
        return False
    rule = without_certificate(tol)
    if not (found := run_kernel(problem.f, g, loop.latest(problem), steps, rule, patient=patient)):
        return False
    x, definite = torch.from_numpy(found.x), torch.from_numpy(found.definite)
    results.update(problem.rows, iterations=taken + torch.from_numpy(found.steps)[:, None])
    loop.run(Improved(problem, x, residual(problem, problem.iterate(x), tol), definite), 0, 0)
    return True


def rough_solution(problem: Problem, loop: Loop, x: Tensor) -> Tensor | None:
    """The kernel's point in place of a warm-up's, if it soon solves most of the problems."""
    steps, rule = np.full(len(x), _ROUGH_STEPS), without_certificate(loop.tolerances.tol)
    if not (g := problem.polyhedral) or not (found := run_kernel(problem.f, g, x, steps, rule)):
        return None
    solved = found.definite.any(1) | (found.steps == 0)
    return torch.from_numpy(found.x) if 2 * solved.sum() > len(solved) else None


def _entries(matrix: Stack, like: Tensor) -> DenseStack | None:
    """The matrix as it is held, or made dense if that is cheap."""
    if isinstance(matrix, DenseStack):
        return matrix
    if not isinstance(matrix, Gram):  # A sparse design's solutions are sparse, and a Q's are not.
        return None
    if isinstance(matrix.entries, DenseStack):
        return matrix.entries
    if (nbytes := matrix.shape[1] ** 2 * like.itemsize) > memory.CACHE_BYTES:
        return None
    if not isinstance(design := matrix.design, DenseStack):
        return gram_entries(design, like)
    m, n = design.shape
    if len(design.data) * nbytes > memory.CHUNK_BYTES or n > max(SHARED_ORDER, _WIDEST * m):
        return None
    return DenseStack(outer_square(design.data.mT), design.slots, design.group)
