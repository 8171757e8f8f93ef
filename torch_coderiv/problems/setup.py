"""From a `Statement` to a scaled `Problem`, with a status for each that cannot be solved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import inf_norm, probe
from ..losses import QuadraticForm
from ..penalties import Penalty, Polyhedral
from ..penalties.base import parameters_of
from ..solution import OPEN, Status
from ..tolerances import UNEVEN_DIAGONAL, Tolerances, precision
from .composite import Problem, Statement
from .constrained import Constrained
from .equilibration import equilibrate, typical
from .point import Point
from .scaling import Scaling

Faults = list[tuple[Status, Tensor]]

# Data between this and its inverse can be multiplied in float32 with room to spare.
_FLOAT32_RANGE = 1e12


class SetUp(NamedTuple):
    """The problems with a unit step, a cold start, and their statuses if any has a fault."""

    problem: Problem
    origin: Point
    status: Tensor | None


def set_up(given: Statement, x0: Tensor | None, tolerances: Tolerances, pin: bool = True) -> SetUp:
    """Check the data's values, and choose units. Valid data cost one synchronisation.

    With `pin`, coordinates without curvature or constraints are solved at once and pinned.
    """
    if given.C is not None:
        return set_up_constrained(given, x0, tolerances)
    f, g = given.f, given.g
    dtype, levels = f.q.dtype, precision(f.q.dtype)
    diagonal, q_size, faults = f.hessian.diagonal(f.q), f.q.abs(), _parameter_faults(given, x0)
    faulty = _any(faults) if faults else f.q.new_zeros(())
    summary = torch.stack([*diagonal.aminmax(), q_size.amax(), faulty.to(dtype)])
    least, most, largest_q, any_fault = summary.tolist()
    pooled = scale = g.pooled_diagonal(diagonal)
    status = None
    if any_fault or not (least > 0 and most + largest_q < math.inf):
        finite = [(Status.NOT_FINITE, ~v.isfinite()) for v in (diagonal, f.q)]
        pinned, scale, flat = _flat_coordinates(f, g, diagonal)
        g = pinned if pin else g
        status = _first_fault([*finite, *faults, (Status.NOT_CONVEX, diagonal < 0), *flat], f.q)
    q_size /= (root := scale.sqrt())
    if f.fit is not None:
        q_size += f.b_norm * tolerances.b_share
    q_norm, step = q_size.add_(levels.tiny).amax(1, True), scale.reciprocal()
    origin = g.prox(torch.zeros_like(f.q), step)
    x_weight = root if pooled is scale else pooled.sqrt()
    sizes = most, largest_q or 1, least if least > 0 else 1
    largest = torch.maximum(q_norm + f.b_norm, inf_norm(origin * x_weight))
    scaling = Scaling(
        scale=scale,
        root=root,
        x_weight=x_weight,
        q_size=q_size,
        q_norm=q_norm,
        divergence_bound=levels.growth * largest,
        lipschitz=f.q.new_ones(1, 1),
        step=step,
        fits_float32=all(1 / _FLOAT32_RANGE < size < _FLOAT32_RANGE for size in sizes),
        typical=_typical_size([f.q / root, origin * root]) if f.fit is None else q_norm,
        diagonal=diagonal if not g.separable and most > UNEVEN_DIAGONAL * least else None,
    )
    problem = Problem(torch.arange(len(f.q), device=f.q.device), f, g, scaling)
    return SetUp(problem, Point(origin), status)


def set_up_constrained(
    given: Statement,
    x0: Tensor | None,
    tolerances: Tolerances,
    scales: tuple[Tensor, Tensor] | None = None,
) -> SetUp:
    """The same with constraints, equilibrated unless the `scales` of `x` and `z` are given."""
    f, g, C, h = given.f, given.g, given.C, given.h
    ones, diagonal = torch.ones_like(f.q), f.hessian.diagonal(f.q)
    sums = inf_norm(f.hessian(ones)) + inf_norm(image := C.mv(ones)) + inf_norm(f.q)
    faults = [(Status.NOT_FINITE, ~sums.isfinite()), *_parameter_faults(given, x0)]
    faults.append((Status.NOT_CONVEX, diagonal < 0))
    scale, z_scale = scales or equilibrate(given, diagonal)
    root, step, zero = scale.sqrt(), scale.reciprocal(), torch.zeros_like(image)
    origin = Point(g.prox(torch.zeros_like(f.q), step), h.prox(zero, z_scale.reciprocal()), zero)
    # The bounds can force `x` away from zero, as `q` does.
    sizes = [f.q / root, origin.x * root, origin.z * z_scale.sqrt()]
    weights = [(g, root), (h, z_scale.sqrt())]
    size = _typical_size([*sizes, *[v.mu / unit for v, unit in weights if v.mu is not None]])
    scaling = Scaling(
        scale, root, root, sizes[0].abs(), size, size, ones[:1, :1], step, False, size
    )
    index, q_terms = torch.arange(len(f.q), device=f.q.device), linear_terms(f)
    problem = Constrained(index, f, g, scaling, C, h, z_scale, q_terms, given.constraint_eps)
    return SetUp(problem, origin, _first_fault(faults, f.q) if _any(faults) else None)


def linear_terms(f: QuadraticForm) -> Tensor:
    """`|q|`, or for least squares `|A|'|b|`, from which that was summed."""
    if f.fit is None:
        return f.q.abs()
    fit = f.fit(torch.arange(len(f.q), device=f.q.device))
    return fit.design.magnitudes.rmv(fit.b.abs())


def _typical_size(parts: list[Tensor]) -> Tensor:
    return typical(parts).nan_to_num(1.0)


def _parameter_faults(given: Statement, x0: Tensor | None) -> Faults:
    f, penalties = given.f, [given.g] if given.h is None else [given.g, given.h]
    values = [v for g in penalties for v in parameters_of(g) if v is not None]
    faults = [(Status.NOT_FINITE, v != v) for v in values]
    # A sparse design's empty row would keep a NaN in b out of q.
    faults += [(Status.NOT_FINITE, ~v.isfinite()) for v in (x0, f.b_norm) if isinstance(v, Tensor)]
    if f.hessian.ridge is not None:
        faults.append((Status.NOT_CONVEX, f.hessian.ridge < 0))
    return [*faults, *[fault for g in penalties for fault in g.faults().items()]]


def _any(faults: Faults) -> Tensor:
    return torch.cat([mask.reshape(-1) for _, mask in faults]).any()


def _first_fault(faults: Faults, like: Tensor) -> Tensor:
    status = torch.full((len(like), 1), OPEN, device=like.device)
    for fault, mask in reversed(faults):
        status.masked_fill_(mask.any(1, keepdim=True), fault)
    return status


def _flat_coordinates(
    f: QuadraticForm, g: Penalty, diagonal: Tensor
) -> tuple[Penalty, Tensor, Faults]:
    """Deal with zeros on the diagonal, which give no scale and, in a convex `f`, no coupling."""
    q, tiny = f.q, precision(f.q.dtype).tiny
    flat, largest = diagonal == 0, diagonal.amax(1, keepdim=True)
    row = f.hessian(probe(1, q.shape[1], q).expand_as(q))
    faults = [
        (Status.NOT_FINITE, ~row.isfinite()),
        (Status.NOT_CONVEX, flat & (row.abs() > 16 * f.data_eps * largest)),
    ]
    pooled = g.pooled_diagonal(diagonal)
    if not isinstance(g, Polyhedral):
        # With no curvature at all, a step should move x by about its own size.
        extent = inf_norm(g.prox(torch.zeros_like(q), torch.full_like(q, tiny)))
        linear = inf_norm(q) / torch.where(extent > tiny**0.5, extent, 1)
        fill = torch.where(largest > 0, largest, torch.where(linear > 0, linear, 1))
        return g, torch.where(pooled > 0, pooled, fill), faults
    # Each such coordinate is a problem of its own, linear on either side of zero: pin its answer.
    lower, upper = (q.new_full((1, 1), v) if isinstance(v, float) else v for v in g.bounds())
    # A column whose squares underflow counts as zero, so its entry of q does too.
    pushed = (q.abs() > (0 if g.mu is None else g.mu)) & (f.fit is None)
    best = torch.where(pushed, -q.sign() * torch.inf, 0).clamp(lower, upper)
    faults.append((Status.UNBOUNDED, flat & best.isinf()))
    pinned = g.replace(lower=torch.where(flat, best, lower), upper=torch.where(flat, best, upper))
    return pinned, torch.where(pooled > 0, pooled, torch.where(largest > 0, largest, 1)), faults
