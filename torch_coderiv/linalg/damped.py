"""The least-norm solution of a singular Newton system, from one factor of a damped copy.

With `S = inverse(Q + shift I)`, the powers of `shift S` tend to the projection on the null space.
That is far cheaper than a spectral decomposition, but right only if no curvature is near the
shift, as where columns are copies or sums of others. A test vector shows whether it is so.
"""

import torch
from torch import Tensor

from ..batch import inf_norm, probe, two_norm
from ..operators import Hessian, Stack
from ..tolerances import precision
from .choice import factor
from .reduced import Reduced

# Each round leaves about this power of the damping's share of an error.
_ROUNDS = 3


def solve_damped(
    hessian: Hessian, design: Stack | None, reduced: Reduced, rhs: Tensor
) -> tuple[Tensor, Tensor]:
    """The solutions, and which of them hold. `design` is `A`, if `Q` is `A' A`."""
    free, root, levels = reduced.free, reduced.metric.sqrt(), precision(rhs.dtype)
    shift = levels.damping / 16 * inf_norm(reduced.metric * free).clamp_(min=levels.tiny**0.5)
    system = factor(hessian, reduced.replace(extra=reduced.extra + shift), reuse=True)
    extra = reduced.with_ridge(hessian.ridge).extra

    def product(v: Tensor) -> Tensor:
        image = design.rmv(design.mv(v)) if design else hessian.matrix.symmetric_mv(v)
        return torch.addcmul(image, extra, v) * free

    def null_part(v: Tensor, rounds: int = _ROUNDS) -> Tensor:
        for _ in range(rounds):
            v = shift * system.solve(v)[0]
        return v

    def onto_range(v: Tensor) -> Tensor:
        for _ in range(_ROUNDS):  # The factor's rounding leaves a little of each null part.
            v = v - null_part(v)
        return v

    # The last round in a form that keeps the factor's rounding out of the range.
    null = null_part(probe(1, rhs.shape[1], rhs) * free / root, _ROUNDS - 1)
    null = null - system.solve(product(null))[0]
    if design:
        curvature = torch.hypot(two_norm(design.mv(null)), two_norm(extra.sqrt() * null))
    else:
        curvature = two_norm(product(null) / root)
    if not (flat := curvature <= levels.noise * two_norm(null * root)).any():
        return torch.zeros_like(rhs), flat

    rhs, y = onto_range(rhs * free), torch.zeros_like(rhs)
    for _ in range(_ROUNDS):
        y = y + system.solve(rhs - product(y))[0]
    y = onto_range(y)
    error = inf_norm((rhs - product(y)) / root)
    return y, flat & (error <= levels.flat * inf_norm(y * root))
