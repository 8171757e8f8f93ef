"""Takes the constraints with one entry out of a derivative's system, as presolve does for a solve.

It is a symmetric elimination, so forward and reverse mode still agree.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...batch import gather, indices_where
from ...operators import Hessian, Operator
from ...operators.pattern import select_rows, singletons
from ..reduced import Reduced

Solve = Callable[[Operator, list[Reduced], Sequence[Tensor]], tuple[list[Tensor], int]]


def solve_without_singletons(
    Q: Hessian,
    C: Operator,
    reduced: list[Reduced],
    rhs: Sequence[Tensor],
    solve: Solve,
) -> tuple[list[Tensor], int]:
    """What `solve` would give for the whole system. The active constraints on one variable share
    its multiplier evenly."""
    (on_x, on_z), (for_x, for_z, for_y), one = reduced, rhs, singletons(C)
    single = one.found & (on_z.diagonal_shift == 0).all(0)
    if on_z.coupling is not None or len(kept := indices_where(~single)) == len(single):
        return solve(C, reduced, rhs)
    if not len(kept):  # The system needs one.
        kept, single = kept.new_zeros(1), single.index_fill(0, kept.new_zeros(1), False)
    column = one.column.expand_as(for_y)

    def by_variable(values: Tensor) -> Tensor:
        return torch.zeros_like(for_x).scatter_add_(1, column, values)

    holds = (single & ~on_z.free & gather(on_x.free, column)).to(for_x.dtype)
    holders = by_variable(holds)
    share = holds / one.value / gather(holders, column).clamp(min=1)
    idle = for_z * (single & on_z.free)
    moved, for_x = by_variable(share * for_y), for_x + by_variable(one.value * idle)

    rest, free = select_rows(C, kept), on_x.free & (holders == 0)
    free_z, shift, scale = (
        v.expand(-1, len(single))[:, kept] for v in (on_z.free, on_z.diagonal_shift, on_z.scale)
    )
    (dx, dz, dy), failures = solve(
        rest,
        [on_x.replace(free=free), Reduced(free_z, shift, scale)],
        (for_x - Q(moved), for_z[:, kept], for_y[:, kept] - rest.mv(moved)),
    )
    dx = dx + moved
    left = for_x - Q(dx, rest.rmv(dy)) - on_x.diagonal_shift * dx
    all_dz = (one.value * gather(dx, column) - for_y) * on_z.free
    all_dy = share * gather(left, column) - idle
    return [dx, all_dz.index_copy(1, kept, dz), all_dy.index_copy(1, kept, dy)], failures
