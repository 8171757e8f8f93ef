"""The exact solve of a derivative under constraints, in parts that fit in memory."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import memory
from ...batch import indices_where, inf_norm, put, take
from ...operators import Diagonal, Hessian, Operator
from ...tolerances import precision
from ..choice import orthogonal
from ..reduced import Reduced
from .bounds import solve_without_singletons
from .system import SaddleSystem, factor_bytes

# A matrix that is singular but for the rounding of its data leaves this many times that rounding.
_ROUNDINGS = 100


def solve_saddle(
    Q: Hessian,
    C: Operator,
    design: Operator | None,
    reduced: list[Reduced],
    rhs: Sequence[Tensor],
    wanted: Tensor | None,
    data_eps: float,
) -> tuple[list[Tensor], int]:
    """The least-norm solutions of the `wanted` problems, and how many of them were not found.

    `reduced` is what `g` and `h` add to the matrix. `design` is `A`, if `Q` is `A' A`.
    """

    def solve(
        C: Operator, reduced: list[Reduced], rhs: Sequence[Tensor]
    ) -> tuple[list[Tensor], int]:
        like, found, failures = rhs[0], [0 * part for part in rhs], 0
        allowed = max(precision(like.dtype).half, _ROUNDINGS * data_eps)
        finite = inf_norm(torch.cat([*rhs], 1)).isfinite()
        solvable = indices_where(finite if wanted is None else finite & wanted)
        length = memory.chunk_length(factor_bytes(Q, C, like), memory.BUDGET_BYTES)
        for problems in solvable.split(length) if len(solvable) else ():
            chosen = None if len(problems) == len(like) else problems
            own = take(Q, chosen), take(C, chosen), take(reduced, chosen)
            for_x, for_z, for_y = take(list(rhs), chosen)
            system = _system(*own, take(design, chosen), for_x)
            solved, error = system.solve((for_x, for_z, for_y), None, data_eps)
            parts = _without_rounding(solved, *own[2])
            found = [put(whole, problems, part) for whole, part in zip(found, parts, strict=True)]
            failures += int((error > allowed).sum())
        return found, failures

    return solve_without_singletons(Q, C, reduced, rhs, solve)


def _without_rounding(parts: Sequence[Tensor], on_x: Reduced, on_z: Reduced) -> Sequence[Tensor]:
    """Where the constraints hold all of `x`, its `dx` is only the rounding of `dy`."""
    (dx, dz, dy), eps = parts, precision(parts[0].dtype).eps
    held = inf_norm(dx * on_x.scale.sqrt()) < eps * inf_norm(dy * on_z.scale.rsqrt())
    return dx.masked_fill(held, 0), dz, dy


def _system(
    Q: Hessian,
    C: Operator,
    reduced: list[Reduced],
    design: Operator | None,
    like: Tensor,
) -> SaddleSystem:
    """The matrix, factorised through `A` itself if `A' A` would lose too many digits."""
    (on_x, on_z), zero = reduced, like.new_zeros(1, 1)
    system = SaddleSystem(Q, C, on_x, on_z, zero)
    if not (design and C.dense) or isinstance(Q.matrix, Diagonal) or not system.needs_qr(design):
        return system
    by_qr = orthogonal(design, Q.ridge, like)
    return SaddleSystem(by_qr, C, on_x, on_z, zero, by_qr=True) if by_qr else system
