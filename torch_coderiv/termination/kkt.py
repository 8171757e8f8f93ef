"""The stopping rule of a problem with constraints: a backward error, in each equation by itself.

`x` and `z` are feasible, and `y` is made a subgradient at `z`, so complementarity is exact. What
remains are the equations `C x = z` and `grad f(x) + C'y + subgradient = 0`. Each must hold to `tol`
times the sum of the magnitudes of its own terms, so that no choice of units can hide one. As in
`optimality.py`, terms beyond the size of the data count only for their rounding.
"""

import torch
from torch import Tensor

from ..batch import inf_norm
from ..problems import Constrained, Point
from ..tolerances import CONSTRAINED_SLACK, KKT_FLOOR, precision


def kkt_residual(problem: Constrained, point: Point, tol: float, eps: float | None) -> Tensor:
    """The residual at a feasible point that is known to `eps`, by default the arithmetic's own."""
    f, C, scaling, levels = problem.f, problem.C, problem.scaling, precision(point.x.dtype)
    size, point = problem.norm(point), problem.with_subgradient(point)
    x, z, root, z_root = point.x, point.z, scaling.root, problem.z_scale.sqrt()
    imbalance = problem.blocks(point)[0].least_subgradient() / root

    lengths = (C.magnitudes.mv(x.abs()) + z.abs()) * z_root
    gap = ((C.mv(x) - z).abs() * z_root - 2 * problem.constraint_eps * lengths).clamp_(min=0)
    lengths = _with_floor(lengths, KKT_FLOOR**3 * scaling.q_norm)

    own, slope = f.hessian.terms(x) / root + scaling.q_size, inf_norm(scaling.q_size)
    for g, value, unit in ((problem.g, x, root), (problem.h, z, z_root)):
        if (mu := getattr(g, "mu", None)) is not None:
            slope = slope + inf_norm((mu / unit).expand_as(value).masked_fill(value == 0, 0))
    reach = inf_norm(f.hessian(x) / root) + slope
    most = inf_norm(own) + reach + (slope == 0) * size * KKT_FLOOR * (f.fit is None)
    pulls = (C.magnitudes.rmv(point.y.abs()) / root).minimum(most * levels.growth**0.5)
    forces = _with_floor(own + pulls + KKT_FLOOR * most, levels.flat * size)

    rounding = 8 * (eps or levels.eps) / max(tol / CONSTRAINED_SLACK, levels.finest)
    dual = inf_norm(imbalance / (forces.minimum(reach) + rounding * forces))
    found = torch.maximum(dual, inf_norm(gap / lengths) / (1 + rounding))
    return found.add_(size > scaling.divergence_bound).nan_to_num_(torch.inf, torch.inf)


def _with_floor(terms: Tensor, least: Tensor) -> Tensor:
    """An equation whose terms all vanish is judged by the others of its kind, or the `least`."""
    floor = least.add(inf_norm(terms), alpha=KKT_FLOOR)
    return terms.add_(floor.add_(precision(terms.dtype).tiny))
