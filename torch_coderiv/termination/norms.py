"""The rule in norms, for problems whose entries cannot be told apart: a matrix that is known only
by its products, a penalty that couples coordinates, and least squares before its own certificate.

With `Q` scaled to a unit diagonal, `x` is optimal if for every coordinate

    |violation| <= tol * (|q| + min(x_norm, q_norm)) + rounding

where `violation` is the least subgradient or else the prox-gradient step `r / step`, and `rounding`
is what computing `Q x` must cost. `x` counts in full only as far as `q` reaches, or a point far out
in a flat direction would pass. The residual is the left side over the right, times `tol`.
"""

import torch
from torch import Tensor

from ..batch import inf_norm
from ..problems import Point, Problem
from ..tolerances import POOLED_SLACK, precision


def relative_violation(
    violation: Tensor, q_size: Tensor, x_norm: Tensor, q_norm: Tensor, rounding: Tensor
) -> Tensor:
    """The rule itself, for each problem. `rounding` is given in units of `tol`."""
    return inf_norm(violation / (q_size + (torch.minimum(x_norm, q_norm) + rounding)))


def normwise_residual(
    problem: Problem, point: Point, tol: float, eps: float | None = None
) -> Tensor:
    """The residual at a feasible point that is known to `eps`, by default the arithmetic's own."""
    scaling, levels = problem.scaling, precision(point.x.dtype)
    point = problem.at(point) if point.gradient is None else point
    (block,) = problem.blocks(point)
    # A box would clip the step, and so hide a coordinate on the wrong bound. Once `x` is rounded
    # only the step will do, as rounding may have taken it off a bound.
    r = (
        block.step * block.least_subgradient()
        if problem.polyhedral and not eps
        else block.iterate().r
    )
    # Q x sums `lipschitz` terms of the size of x, and the step and the prox round a few more.
    per_x = (scaling.lipschitz + 4) * ((eps or levels.eps) / max(tol, levels.finest))
    violation, x_norm = r / (scaling.step * scaling.root), scaling.x_norm(point.x)
    found = relative_violation(violation, scaling.q_size, x_norm, scaling.q_norm, per_x * x_norm)
    found.add_(x_norm > scaling.divergence_bound)
    if (least := problem.unpooled_violation(point.x, point.gradient)) is None:
        return found
    # Pooling hides small columns from `r`, so each is also judged in its own units.
    root, x_norm = scaling.unpooled().root, scaling.unpooled().x_norm(point.x)
    q_size = problem.f.q.abs() / root + levels.tiny
    own = relative_violation(least / root, q_size, x_norm, x_norm, scaling.lipschitz * x_norm)
    return torch.maximum(found, own / POOLED_SLACK)
