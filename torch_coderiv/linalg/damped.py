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

# Of a direction with the curvature `c`, each round leaves about `shift / c`.
_ROUNDS = 3


def solve_damped(
    hessian: Hessian, design: Stack | None, reduced: Reduced, rhs: Tensor
) -> tuple[Tensor, Tensor]:
    """The solutions, and which of them hold. `design` is `A`, if `Q` is `A' A`."""
    reduced, levels = reduced.with_ridge(hessian.ridge), precision(rhs.dtype)
    root, P = reduced.metric.sqrt(), reduced.coupling
    shift = levels.damping * inf_norm(reduced.metric * reduced.free).clamp_(min=levels.tiny**0.5)
    damped = reduced.replace(extra=reduced.extra + shift)
    system = factor(Hessian(hessian.matrix), damped, reuse=True)
    on_face = reduced.root() if P is None else P.map_eigenvalues(torch.sign)

    def product(v: Tensor) -> Tensor:
        image = design.rmv(design.mv(v)) if design else hessian.matrix.symmetric_mv(v)
        return on_face(image + reduced.penalty_product(v))

    def inverse(v: Tensor) -> Tensor:
        return on_face(system.solve(v)[0])

    def null_part(v: Tensor, rounds: int = _ROUNDS) -> Tensor:
        for _ in range(rounds):
            v = shift * inverse(v)
        return v

    def onto_range(v: Tensor) -> Tensor:
        for _ in range(2 * _ROUNDS):  # The factor's rounding leaves a little of each null part.
            v = v - (null := null_part(v))
            if not (inf_norm(null) > levels.half / 16 * inf_norm(v)).any():
                break
        return v

    # The last round in a form that keeps the factor's rounding out of the range.
    null = null_part(on_face(probe(1, rhs.shape[1], rhs) / root), _ROUNDS - 1)
    null = null - inverse(product(null))
    curvature = two_norm(product(null) / root)
    if design:  # It shows curvature that is below the rounding of `A' A`.
        curvature += two_norm(design.mv(null)) + two_norm(reduced.extra.sqrt() * null)
    if not (flat := curvature <= 4 * levels.noise * two_norm(null * root)).any():
        return torch.zeros_like(rhs), flat

    rhs, y = on_face(onto_range(on_face(rhs))), torch.zeros_like(rhs)
    for _ in range(_ROUNDS):
        y = y + inverse(rhs - product(y))
    y = onto_range(y)
    error = inf_norm((rhs - product(y)) / root)
    return y, flat & (error <= levels.flat * inf_norm(y * root))
