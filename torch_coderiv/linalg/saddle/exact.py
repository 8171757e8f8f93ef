"""The exact solve of a derivative under constraints, in parts that fit in memory."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ... import memory
from ...batch import indices_where, inf_norm, put, take
from ...operators import Diagonal, Hessian, Stack
from ...tolerances import precision
from ..choice import orthogonal
from ..reduced import Reduced
from .bounds import solve_without_singletons
from .system import SaddleSystem, Singular, factor_bytes

# A matrix that is singular but for the rounding of its data leaves this many times that rounding.
_ROUNDINGS = 100


def solve_exactly(
    Q: Hessian,
    C: Stack,
    design: Callable[[], Stack] | None,
    reduced: list[Reduced],
    rhs: Sequence[Tensor],
    wanted: Tensor,
    data_eps: float,
    only_regular: bool,
) -> tuple[list[Tensor], int]:
    """The least-norm solutions of the `wanted` problems, and how many of them were not found.

    `reduced` is what `g` and `h` add to the matrix. `design` builds `A`, if `Q` is `A' A`.
    With `only_regular`, it raises `Singular` unless every matrix is regular.
    """

    def solve(C: Stack, reduced: list[Reduced], rhs: Sequence[Tensor]) -> tuple[list[Tensor], int]:
        return _solve_in_parts(Q, C, design, reduced, rhs, wanted, data_eps, only_regular)

    return solve_without_singletons(Q, C, reduced, rhs, solve, only_regular)


def _solve_in_parts(
    Q: Hessian,
    C: Stack,
    design: Callable[[], Stack] | None,
    reduced: list[Reduced],
    rhs: Sequence[Tensor],
    wanted: Tensor,
    data_eps: float,
    only_regular: bool,
) -> tuple[list[Tensor], int]:
    like, found, failures = rhs[0], [0 * part for part in rhs], 0
    allowed = max(precision(like.dtype).half, _ROUNDINGS * data_eps)
    solvable = indices_where(wanted & inf_norm(torch.cat([*rhs], 1)).isfinite())
    length = memory.chunk_length(factor_bytes(Q, C, like), memory.BUDGET_BYTES)
    for problems in solvable.split(length) if len(solvable) else ():
        chosen = None if len(problems) == len(like) else problems
        own_Q, own_C, (on_x, on_z) = take(Q, chosen), take(C, chosen), take(reduced, chosen)
        for_x, for_z, for_y = take(list(rhs), chosen)
        system = SaddleSystem(own_Q, own_C, on_x, on_z, like.new_zeros(1, 1))
        if only_regular and not system.is_regular:
            raise Singular
        if design and C.dense and not isinstance(Q.matrix, Diagonal):
            A = functools.cache(lambda chosen=chosen: take(design(), chosen))
            if system.needs_qr(A) and (by_qr := orthogonal(A(), own_Q.ridge, for_x)):
                system = SaddleSystem(by_qr, own_C, on_x, on_z, like.new_zeros(1, 1), by_qr=True)
        parts, error = system.solve((for_x, for_z, for_y), None, data_eps)
        found = [put(whole, problems, part) for whole, part in zip(found, parts, strict=True)]
        failures += int((error > allowed).sum())
    return found, failures
