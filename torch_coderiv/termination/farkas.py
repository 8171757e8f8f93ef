"""The proofs that a problem has no solution: a ray, or a conflict of its constraints.

A method's iterates run away along one of those two kinds of direction. Both are null vectors of the
Newton matrix on the face where that happens, so a projection turns the drift into a certificate
that holds to rounding.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, dot, indices_where, inf_norm, joined, take, two_norm
from ..linalg import Reduced, factor, is_direct
from ..penalties import Conic
from ..problems import Constrained, Point, Problem
from ..solution import OPEN, Status
from ..tolerances import FAR_OUT, RAY_MARGIN, precision

# A projection may turn a coordinate towards its bound. The next one keeps it there.
_MOST_PROJECTIONS = 8
# It spreads this share of the rounding of the largest entry to the others.
_SPREAD = 1e-2
# An entry of a point that has run away is no part of the direction under this share.
_LEFT_BEHIND = 1e-8
# A ray's projection sees the constraints squared. If they gave way more, they would lose digits.
_GIVE = 1e-4


class Domain(NamedTuple):
    """The bounds within which a penalty is finite."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of(g: Any, like: Tensor) -> "Domain":
        """For a polyhedral penalty, or one with groups. An infinite weight leaves only zero."""
        g = g.flat()
        room = torch.inf if g.mu is None else torch.where(g.mu.isinf(), 0, torch.inf).to(like)
        lower, upper = (torch.zeros_like(like) + bound for bound in g.bounds())
        return Domain(lower.clamp(min=-room), upper.clamp(max=room))

    def inside(self, v: Tensor) -> Tensor:
        """Which entries are on no bound."""
        return (v > self.lower) & (v < self.upper)

    def ahead(self, d: Tensor) -> Tensor:
        """The bound that each entry of a direction moves towards."""
        return torch.where(d > 0, self.upper, self.lower)

    def blocks(self, d: Tensor) -> Tensor:
        """Which entries of a direction would meet a bound."""
        return (d != 0) & self.ahead(d).isfinite()


def diagnosis(problem: Constrained, latest: Point, best: Point) -> Tensor:
    """`INFEASIBLE` or `UNBOUNDED` where the `latest` point has run away in a direction that proves
    it. A conflict that is too slight for that shows in what the `best` point leaves of the gap.

    `UNBOUNDED` is a ray, which counts only once the constraints have been shown to be feasible.
    """
    status = torch.full_like(best.x[:, :1], OPEN, dtype=torch.int64)
    if not problem.has_minimum:
        status.masked_fill_(_has_ray(problem, latest, best), Status.UNBOUNDED)
    of_x, of_z = Domain.of(problem.g, best.x), Domain.of(problem.h, best.z)
    found = _separates(problem, latest.y, *_face_of(problem, latest.y))
    if not found.all():
        face = of_x.inside(best.x), of_z.inside(best.z) & (best.y == 0)
        found |= _separates(problem, problem.gap(best) * problem.z_scale, *face)
    return status.masked_fill_(found, Status.INFEASIBLE)


def _face_of(problem: Constrained, y: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of `C'y` and of `y` that have not run away with the rest."""
    sizes = problem.h.pooled_diagonal(y.abs()) * problem.z_scale.rsqrt()
    z_free = sizes < _LEFT_BEHIND * inf_norm(sizes)
    y = y.masked_fill(z_free, 0)
    return problem.C.rmv(y).abs() < _LEFT_BEHIND * problem.C.magnitudes.rmv(y.abs()), z_free


def _separates(problem: Constrained, y: Tensor, x_free: Tensor, z_free: Tensor) -> Tensor:
    """Whether `y` proves a conflict, once it is projected for this face. Coordinates that it would
    take ever further are freed too."""
    of_x, of_z = Domain.of(problem.g, problem.f.q), Domain.of(problem.h, y)
    if conic := isinstance(problem.h, Conic):  # Their part of the proof is zero.
        of_z = Domain(*[v.masked_fill(problem.h.in_cones(), 0) for v in of_z])
    (found, _), drift = _is_farkas_vector(problem, y, of_x, of_z), y
    for done in range(_MOST_PROJECTIONS):
        y = _null_part(problem, x_free, z_free, None, drift)
        proves, endless = _is_farkas_vector(problem, y, of_x, of_z)
        found, x_open = found | proves, of_x.ahead(-problem.C.rmv(y)).isinf() & ~x_free
        z_open = of_z.ahead(y).isinf() & ~z_free
        if conic and done > _MOST_PROJECTIONS // 2:  # A cone that still spoils it is no part of it.
            spoilt = problem.C.magnitudes.mv((endless & x_free).to(y.dtype))
            z_open |= problem.h.in_cones() & (problem.h.pooled_diagonal(spoilt) > 0)
        if not ((any_entry(x_open) | any_entry(z_open) | conic) & ~found).any():
            break
        x_free, z_free = x_free | x_open, z_free | z_open
        drift = problem.h.polar(y) if conic else drift
    return found


def hidden_ray(problem: Constrained, point: Point, inexact: Tensor) -> Tensor | None:
    """Which points lie on a ray, if any is so far out or so `inexact` as to hide its slope."""
    if problem.has_minimum:
        return None
    scaling, q = problem.scaling, problem.f.q
    may_fall = any_entry((q != 0) & Domain.of(problem.g, point.x).ahead(-q).isinf())
    suspect = may_fall & (inexact | (scaling.x_norm(point.x) > FAR_OUT * scaling.typical))
    if not len(problems := indices_where(suspect)):
        return None
    point = point.take(problems)
    return suspect.index_copy_(0, problems, _has_ray(problem.take(problems), point, point))


def _has_ray(problem: Constrained, latest: Point, best: Point) -> Tensor:
    """Along a whole line the point may run either way. There the slope that is left shows it."""
    if (found := _shows_ray(problem, latest, latest.x)).all():
        return found
    slope = problem.blocks(problem.at(best))[0].least_subgradient()
    return found | _shows_ray(problem, best, -slope / problem.scaling.scale)


def _null_part(problem: Constrained, x_free: Tensor, z_free: Tensor, x: Any, y: Any) -> Tensor:
    """Projects the one of `x` and `y` that is given. The other is held by a curvature, as a
    matrix that is singular in both has no stable factor."""
    scale, zero = problem.scaling.scale, problem.z_scale.new_zeros(1, 1)
    if y is None:  # In these units a small `Q` is not lost in the rounding of `C`.
        size = inf_norm(problem.f.hessian.diagonal(x) / scale)
        size = torch.where(size > 0, size, 1)
        scale, problem = size * scale, problem.replace(z_scale=size * problem.z_scale)
    on_x = Reduced(x_free, scale if x is None else zero, scale)
    on_z, step = Reduced(z_free, zero, problem.z_scale), problem.z_scale.reciprocal()
    if x is None and isinstance(problem.h, Conic):  # It must also keep to the polar cones' faces.
        P = problem.h.jacobian(y.nan_to_num(0, 0, 0), step)
        free = z_free | (problem.h.in_cones() & (P.diagonal == 1))
        on_z = Reduced.of(P.replace(diagonal=free.to(y.dtype)), step, problem.z_scale)
    system = problem.saddle_system([on_x, on_z], _GIVE * (y is None))
    if y is None:
        return system.null_part(x, torch.zeros_like(z_free, dtype=x.dtype))[0]
    # As a correction, it does not move `y` within the null space, and so out of a cone.
    y, rest = y.masked_fill(z_free, 0), torch.zeros_like(y)
    return y - system.solve((problem.C.rmv(y), rest, rest), None)[0][2]


def _shows_ray(problem: Constrained, point: Point, drift: Tensor) -> Tensor:
    """Whether the `drift` is one, once it is projected for the face of the point."""
    of_x, of_z = Domain.of(problem.g, point.x), Domain.of(problem.h, point.z)
    x_free = of_x.inside(point.x) & of_x.ahead(drift).isinf()
    z_free = of_z.inside(point.z) & of_z.ahead(problem.C.mv(drift)).isinf()
    found = torch.zeros_like(x_free[:, :1])
    for _ in range(_MOST_PROJECTIONS):
        drift = dx = _null_part(problem, x_free, z_free, drift, None)
        found |= _is_ray(problem, dx, of_x, of_z)
        sizes = dx.abs() * problem.scaling.root
        x_blocked = x_free & (of_x.blocks(dx) | (sizes < _LEFT_BEHIND * inf_norm(sizes)))
        z_blocked = z_free & _leaves(problem, dx, of_z)
        if problem.h.mu is not None:  # If nothing blocks it, its penalty may be what spoils it.
            z_blocked |= z_free & (problem.h.mu > 0) & ~any_entry(joined(x_blocked, z_blocked))
        if not ((any_entry(x_blocked) | any_entry(z_blocked)) & ~found).any():
            break
        x_free, z_free = x_free & ~x_blocked, z_free & ~z_blocked
    return found


def _is_farkas_vector(
    problem: Constrained, y: Tensor, of_x: Domain, of_z: Domain
) -> tuple[Tensor, Tensor]:
    """Farkas: `y'(C x + d - z)` is zero under the constraints, but positive within the bounds. Also
    returns the coordinates along which it falls without end."""
    root, noise = problem.scaling.root, precision(y.dtype).noise
    y = _without_noise(y * of_z.ahead(y).isfinite(), problem.z_scale.rsqrt())
    y = problem.h.polar(y) if isinstance(problem.h, Conic) else y
    slope, terms = problem.C.rmv(y), problem.C.magnitudes.rmv(y.abs())
    x = of_x.ahead(-slope).masked_fill(flat := _vanishes(slope / root, terms / root, noise), 0)
    z = of_z.ahead(y).masked_fill(y == 0, 0)
    d = torch.zeros_like(z) if problem.d is None else problem.d
    size = dot(terms, x.abs()) + dot(y.abs(), z.abs() + d.abs())
    # A slope that is small only beside the terms of other coordinates must not make the proof.
    doubt = dot((slope.abs() - 16 * noise * terms).relu() * flat, problem.scaling.typical / root)
    return dot(slope, x) + dot(y, d - z) > RAY_MARGIN * (noise * size + doubt), x.isinf()


def _is_ray(problem: Constrained, dx: Tensor, of_x: Domain, of_z: Domain) -> Tensor:
    """Whether `x` can go on along `dx`, without curvature, while the objective falls."""
    f, root, noise = problem.f, problem.scaling.root, precision(dx.dtype).noise
    dx = _without_noise(dx * of_x.ahead(dx).isinf(), root)
    flat = _vanishes(f.hessian(dx) / root, f.hessian.terms(dx) / root, noise + f.uncertainty)
    penalty = (problem.g.value(dx) + problem.h.value(problem.C.mv(dx)))[:, None]
    rounding = RAY_MARGIN * (noise + f.uncertainty) * (dot(dx.abs(), f.q.abs()) + penalty)
    falls = dot(dx, f.q) + penalty < -rounding
    return flat.all(1, keepdim=True) & ~any_entry(_leaves(problem, dx, of_z)) & falls


def _leaves(problem: Constrained, dx: Tensor, of_z: Domain) -> Tensor:
    """Which constraints a direction would break, by more than rounding."""
    dz, terms, root = problem.C.mv(dx), problem.C.magnitudes.mv(dx.abs()), problem.z_scale.sqrt()
    excess = dz * of_z.blocks(dz)
    if isinstance(h := problem.h, Conic):
        excess = h.pooled_diagonal((excess + h.polar(dz) * h.in_cones()).abs())
        terms = h.pooled_diagonal(terms)
    return ~_vanishes(excess * root, terms * root, precision(dx.dtype).noise)


def _without_noise(v: Tensor, root: Tensor) -> Tensor:
    """`v` at unit length, without the entries that the projection's rounding has left."""
    v = v / inf_norm(v * root)
    return v.masked_fill((v * root).abs() < precision(v.dtype).noise, 0)


def _vanishes(sums: Tensor, terms: Tensor, noise: Tensor | float) -> Tensor:
    return sums.abs() <= 16 * noise * torch.add(terms, inf_norm(terms), alpha=_SPREAD)


def is_ray(problem: Problem, x: Tensor, rest: Tensor | float = 0.0) -> Tensor:
    """Whether the objective falls without limit along the direction `x`.

    If there were a solution, `q` would be `-Q` times it, and the slope along a unit vector `d`
    would be at most its norm times `|Q d|`, or times `sqrt(d'Q d)` in `Q`'s own norm. The norm of
    `q`, plus `rest`, stands in for the solution's.
    """
    f, scaling, d = problem.f, problem.scaling, recession(problem, x)
    Qd, rounding = f.hessian(d), f.uncertainty * scaling.lipschitz
    slope, curvature = dot(d, f.q) + problem.g.value(d)[:, None], dot(d, Qd)
    leak = torch.minimum(two_norm(Qd / scaling.root), (curvature.abs() / RAY_MARGIN).sqrt())
    explained = (leak + rounding) * (two_norm(scaling.q_size * (d != 0)) + rest)
    return (curvature <= 4 * rounding) & (slope < -RAY_MARGIN * explained)


def lies_on_ray(problem: Problem, x: Tensor) -> Tensor | None:
    """Which points are far out on a ray, or `None` if there is no reason to look."""
    if problem.has_minimum:
        return None
    far = inf_norm(x * problem.scaling.root) > FAR_OUT * problem.scaling.q_norm
    if not len(problems := indices_where(far)):
        return None
    problem, x = problem.take(problems), take(x, problems)
    found, scaling = is_ray(problem, x), problem.scaling
    if is_direct(problem.f.hessian) and problem.g.separable:
        # Inverse iteration filters the null direction out, which reveals the gentlest slopes.
        moving, shift = recession(problem, x) != 0, 16 * problem.f.uncertainty / scaling.step
        system = factor(problem.f.hessian, Reduced(moving, shift, scaling.scale), reuse=True)
        rest = x
        for _ in range(4):
            rest = rest - system.solve(rest * shift)[0]
        d = system.solve((x - rest) * shift)[0]
        found |= is_ray(problem, d, two_norm(rest * scaling.root))
    return far.index_copy_(0, problems, found)


def recession(problem: Problem, x: Tensor) -> Tensor:
    """The part of `x` along which the domain has no end, of unit length; NaN if there is none."""
    far = torch.finfo(x.dtype).max ** (1 / 3)
    d = problem.g.prox(x / inf_norm(x) * far, problem.scaling.step) / far  # Only that part is left.
    d.masked_fill_((d.abs() < far**-0.5) | (inf_norm(d) < 1e-6), 0)
    return d / two_norm(d * problem.scaling.root)
