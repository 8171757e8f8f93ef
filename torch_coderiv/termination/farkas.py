"""The proofs that a lifted problem has no solution.

A method's iterates run away along one of two kinds of direction. Both are null vectors of the
Newton matrix on the face where that happens, so a projection turns the drift into a certificate
that holds to rounding.
"""

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, rows_where
from ..linalg import Reduced, SaddleSystem
from ..penalties import BoundedGroups, Polyhedral
from ..problem import Problem
from ..solution import Status
from ..tolerances import FAR_OUT, KKT_FLOOR, RAY_MARGIN, precision

# A projection may turn a coordinate towards its bound. The next one holds it.
_MOST_PROJECTIONS = 4


def diagnosis(problem: Problem, w: Tensor, drift: Tensor) -> Tensor:
    """`INFEASIBLE` or `UNBOUNDED` where the `drift` towards the feasible point `w` proves it.

    The latter is a ray, which counts only once the rows have been shown to be feasible.
    """
    (lower, upper), metric = _bounds(problem, w), problem.scaling.metric
    assert problem.kkt
    status = torch.full_like(w[:, :1], Status.MAX_ITER, dtype=torch.int64)
    if problem.f.inner_fit is None:
        status.masked_fill_(_shows_ray(problem, w, drift), Status.UNBOUNDED)
    free = (w > lower) & (w < upper)
    d = SaddleSystem.of(problem.kkt, Reduced(free, 0 * metric, metric)).null_part(drift)
    return status.masked_fill_(_separates(problem, d, lower, upper), Status.INFEASIBLE)


def far_out_on_ray(problem: Problem, w: Tensor) -> Tensor | None:
    """Which points lie on a ray, if any is so far out that rounding could hide its slope."""
    assert problem.kkt
    if problem.has_minimum or problem.f.inner_fit:
        return None
    x, slope = (problem.kkt.split(v)[0] for v in (w * problem.scaling.root, problem.scaling.q_size))
    far = (inf_norm(x) > FAR_OUT * inf_norm(slope)) & any_entry(problem.f.q.bool())
    if not len(rows := rows_where(far)):
        return None
    return far.index_copy_(0, rows, _shows_ray(problem.take(rows), w[rows], w[rows]))


def _bounds(problem: Problem, w: Tensor) -> tuple[Tensor, Tensor]:
    g = problem.g.by_coordinates() if isinstance(problem.g, BoundedGroups) else problem.g
    assert isinstance(g, Polyhedral)
    lower, upper = (torch.zeros_like(w) + bound for bound in g.bounds())
    if g.mu is not None:
        lower, upper = (v.masked_fill(g.mu.isinf(), 0) for v in (lower, upper))
    return lower, upper


def _shows_ray(problem: Problem, w: Tensor, drift: Tensor) -> Tensor:
    (lower, upper), metric = _bounds(problem, w), problem.scaling.metric
    assert problem.kkt
    endless = torch.where(drift > 0, upper, -lower).isinf() & (w > lower) & (w < upper)
    endless |= torch.arange(w.shape[1], device=w.device) >= sum(problem.kkt.C.shape)
    found = torch.zeros_like(endless[:, :1])
    for _ in range(_MOST_PROJECTIONS):
        d = SaddleSystem.of(problem.kkt, Reduced(endless, 0 * metric, metric)).null_part(drift)
        found |= _is_ray(problem, d, lower, upper)
        blocked = endless & (d != 0) & torch.where(d > 0, upper, lower).isfinite() & ~found
        if not blocked.any():
            break
        endless &= ~blocked
    return found


def _separates(problem: Problem, d: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Farkas: `y'(C x - z)` is zero wherever the rows hold, but positive throughout the bounds."""
    kkt, root, noise = problem.kkt, problem.scaling.root, precision(d.dtype).noise
    assert kkt
    y = kkt.split(d)[2]
    y = y * torch.where(y > 0, kkt.split(upper)[1], kkt.split(lower)[1]).isfinite()
    y = _without_noise(y, kkt.split(root)[2])
    slope = torch.cat([kkt.C.rmv(y), -y, 0 * y], 1)
    terms = torch.cat([kkt.magnitudes.C.rmv(y.abs()), y.abs(), 0 * y], 1) / root
    level = _vanishes(slope / root, terms, noise)
    worst = torch.where(slope > 0, lower, upper).masked_fill_(level, 0)
    rounding = max(RAY_MARGIN * noise, 2 * problem.f.row_eps)
    return dot(slope, worst) > rounding * dot(terms * root, worst.abs())


def _is_ray(problem: Problem, d: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Whether `x` can go on along `d`, without curvature, while the objective falls."""
    kkt, f, root = problem.kkt, problem.f, problem.scaling.root
    assert kkt
    noise, (x_root, z_root, _) = precision(d.dtype).noise, kkt.split(root)
    x = kkt.split(d * torch.where(d > 0, upper, lower).isinf())[0]
    x = _without_noise(x, x_root)
    z, terms = kkt.C.mv(x), kkt.magnitudes.C.mv(x.abs())
    z = z.masked_fill(_vanishes(z * z_root, terms * z_root, noise), 0)
    d = torch.cat([x, z, 0 * z], 1)
    blocked = ((d != 0) & torch.where(d > 0, upper, lower).isfinite()).any(1, keepdim=True)
    terms = kkt.magnitudes.Q(x.abs()) / x_root
    flat = _vanishes(kkt.Q(x) / x_root, terms, noise + f.uncertainty).all(1, keepdim=True)
    penalty = problem.g.value(d)[:, None]
    rounding = RAY_MARGIN * (noise + f.uncertainty) * (dot(d.abs(), f.q.abs()) + penalty)
    return flat & ~blocked & (dot(d, f.q) + penalty < -rounding)


def _without_noise(v: Tensor, root: Tensor) -> Tensor:
    """`v` at unit length, without the entries that the projection's rounding has left."""
    v = v / inf_norm(v * root)
    return v.masked_fill((v * root).abs() < precision(v.dtype).noise, 0)


def _vanishes(sums: Tensor, terms: Tensor, noise: Tensor | float) -> Tensor:
    return sums.abs() <= 16 * noise * torch.add(terms, inf_norm(terms), alpha=KKT_FLOOR)
