"""The exact solve of a lifted problem's derivative, in parts that fit in memory."""

import functools
from collections.abc import Callable

from torch import Tensor

from .. import memory
from ..batch import any_entry, inf_norm, put, rows_where, take
from ..operators import KKT, Diagonal, Stack
from ..tolerances import precision
from .choice import orthogonal
from .reduced import Reduced
from .saddle import SaddleSystem, factor_bytes


def solve_lifted(
    kkt: KKT, design: Callable[[], Stack] | None, reduced: Reduced, rhs: Tensor, data_eps: float
) -> tuple[Tensor, int]:
    """The least-norm solutions, and the number of problems for which none was found.

    A matrix that is singular but for a rounding to `data_eps` counts as singular.
    """
    levels, y, failures = precision(rhs.dtype), 0 * rhs, 0
    goal, allowed = max(levels.flat, 8 * data_eps), max(levels.half, 100 * data_eps)
    solvable = rows_where(any_entry(reduced.free) & inf_norm(rhs).isfinite())
    length = memory.chunk_length(factor_bytes(kkt, rhs), memory.BUDGET_BYTES)
    for rows in solvable.split(length) if len(solvable) else ():
        chosen = None if len(rows) == len(rhs) else rows
        part, free, right = take(kkt, chosen), take(reduced, chosen), take(rhs, chosen)
        system = SaddleSystem.of(part, free)
        if design and part.C.dense and not isinstance(part.Q.matrix, Diagonal):
            A = functools.cache(lambda chosen=chosen: take(design(), chosen))
            if system.needs_qr(A) and (Q := orthogonal(A(), part.Q.ridge, part.split(right)[0])):
                system = SaddleSystem.of(KKT(Q, part.C, {}, by_qr=True), free)
        found, error = system.least_norm(right, goal)
        y, failures = put(y, rows, found), failures + int((error > allowed).sum())
    return y, failures
