"""The stopping rule of a lifted problem: a backward error, in each equation by itself.

`x` and `z` are feasible, and `y` is made a subgradient at `z`, so complementarity is exact. What
remains are the equations `C x = z` and `grad f(x) + C'y + subgradient = 0`. Each must hold to `tol`
times the sum of the magnitudes of its own terms, so that no choice of units can hide one. As in
`rule.py`, terms beyond the size of the data count only for their rounding.
"""

import torch
from torch import Tensor

from ..batch import inf_norm
from ..problem import Iterate, Problem
from ..tolerances import KKT_FLOOR, ROWS_SLACK, precision


def with_subgradient(problem: Problem, w: Tensor) -> Tensor:
    """`w`, with the subgradient at `z` that is nearest to `y` in its place."""
    assert problem.kkt
    x, z, y = problem.kkt.split(w)
    return torch.cat(
        [x, z, y + problem.kkt.split(problem.violation(w, torch.cat([x, -y, y], 1)))[1]], 1
    )


def kkt_residual(problem: Problem, point: Iterate, tol: float, eps: float | None = None) -> Tensor:
    """The residual at a feasible point that is known to `eps`, by default the arithmetic's own."""
    kkt, f, scaling, levels = problem.kkt, problem.f, problem.scaling, precision(point.x.dtype)
    assert kkt
    (x, z, y), (gradient, _, gap) = kkt.split(point.x), kkt.split(point.gradient)
    (root, _, row_root), q_size = kkt.split(scaling.root), kkt.split(scaling.q_size)[0]
    change = kkt.split(problem.violation(point.x, point.gradient))[1]
    moved = torch.cat([gradient + kkt.C.rmv(change), -y, gap], 1)
    imbalance = kkt.split(problem.violation(point.x, moved))[0].div_(root)

    sizes, size = kkt.magnitudes, scaling.x_norm(point.x)
    lengths = sizes.C.mv(x.abs()).add_(z.abs()).div_(row_root)
    gap = (gap.abs() / row_root).sub_(lengths, alpha=2 * f.row_eps).clamp_(min=0)
    lengths = _with_floor(lengths, KKT_FLOOR**3 * scaling.q_norm)

    own, slope = sizes.Q(x.abs()).div_(root).add_(q_size), inf_norm(q_size)
    if (mu := getattr(problem.g, "mu", None)) is not None:
        slope += inf_norm((mu / scaling.root).masked_fill(point.x == 0, 0))
    reach = inf_norm(kkt.Q(x) / root).add_(slope)
    # Without a linear term the forces may all vanish, and then only the rows give a scale.
    most = inf_norm(own).add_(reach).addcmul_(slope == 0, size, value=KKT_FLOOR * (not f.inner_fit))
    pulls = sizes.C.rmv((y + change).abs_()).div_(root).minimum(most * levels.growth**0.5)
    forces = _with_floor(own.add_(pulls).add_(most, alpha=KKT_FLOOR), levels.flat * size)

    rounding = 8 * (eps or levels.eps) / max(tol / ROWS_SLACK, levels.finest)
    dual = inf_norm(imbalance.div_(forces.minimum(reach).add_(forces, alpha=rounding)))
    found = torch.maximum(dual, inf_norm(gap.div_(lengths)) / (1 + rounding))
    return found.add_(size > scaling.divergence_bound).nan_to_num_(torch.inf, torch.inf)


def _with_floor(terms: Tensor, least: Tensor) -> Tensor:
    """An equation whose terms all vanish is judged by the others of its kind, or the `least`."""
    floor = least.add(inf_norm(terms), alpha=KKT_FLOOR)
    return terms.add_(floor.add_(precision(terms.dtype).tiny))
