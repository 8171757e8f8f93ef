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
        like, found, failures = rhs[0], [0 * part for part in rhs], 0
        allowed = max(precision(like.dtype).half, _ROUNDINGS * data_eps)
        solvable = indices_where(wanted & inf_norm(torch.cat([*rhs], 1)).isfinite())
        length = memory.chunk_length(factor_bytes(Q, C, like), memory.BUDGET_BYTES)
        for problems in solvable.split(length) if len(solvable) else ():
            chosen = None if len(problems) == len(like) else problems
            A = design and functools.cache(lambda chosen=chosen: take(design(), chosen))
            own = take(Q, chosen), take(C, chosen), take(reduced, chosen)
            for_x, for_z, for_y = take(list(rhs), chosen)
            system = _system(*own, A, for_x, only_regular)
            parts, error = system.solve((for_x, for_z, for_y), None, data_eps)
            found = [put(whole, problems, part) for whole, part in zip(found, parts, strict=True)]
            failures += int((error > allowed).sum())
        return found, failures

    return solve_without_singletons(Q, C, reduced, rhs, solve, only_regular)


def _system(
    Q: Hessian,
    C: Stack,
    reduced: list[Reduced],
    design: Callable[[], Stack] | None,
    like: Tensor,
    only_regular: bool,
) -> SaddleSystem:
    """The matrix, factorised through `A` itself if `A' A` would lose too many digits."""
    (on_x, on_z), zero = reduced, like.new_zeros(1, 1)
    system = SaddleSystem(Q, C, on_x, on_z, zero)
    if only_regular and not system.is_regular:
        raise Singular
    if not (design and C.dense) or isinstance(Q.matrix, Diagonal) or not system.needs_qr(design):
        return system
    by_qr = orthogonal(design(), Q.ridge, like)
    return SaddleSystem(by_qr, C, on_x, on_z, zero, by_qr=True) if by_qr else system
