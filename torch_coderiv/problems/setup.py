"""From a `Statement` to a scaled `Problem`, with a status for each that cannot be solved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import inf_norm, not_finite, probe
from ..losses import QuadraticForm
from ..penalties import Conic, Penalty, Polyhedral
from ..penalties.base import parameters_of
from ..solution import OPEN, Status
from ..tolerances import UNEVEN_DIAGONAL, Tolerances, precision
from .composite import Problem
from .constrained import Constrained
from .point import Point, Statement
from .scaling import Scaling, equilibrate, typical

Faults = list[tuple[Status, Tensor]]


class SetUp(NamedTuple):
    """The problems with a unit step, a cold start, and their statuses if any has a fault."""

    problem: Problem
    origin: Point
    status: Tensor | None


def set_up(given: Statement, tolerances: Tolerances, pin: bool = True) -> SetUp:
    """Check the data's values, and choose units. Valid data cost one synchronisation.

    With `pin`, coordinates without curvature or constraints are solved at once and pinned.
    """
    if given.C is not None:
        return set_up_constrained(given)
    f, g = given.f, given.g
    diagonal, q_size, faults = f.hessian.diagonal(f.q), f.q.abs(), _parameter_faults(given)
    summary = torch.stack([*diagonal.aminmax(), q_size.amax(), *([_any(faults)] if faults else [])])
    least, most, largest_q, *faulty = summary.tolist()
    pooled = scale = g.pooled_diagonal(diagonal)
    status = None
    if any(faulty) or not (least > 0 and most + largest_q < math.inf):
        finite = [(Status.NOT_FINITE, ~v.isfinite()) for v in (diagonal, f.q)] + _nans([g])
        pinned, scale, flat = _flat_coordinates(f, g, diagonal)
        g = pinned if pin else g
        status = _first_fault([*finite, *faults, (Status.NOT_CONVEX, diagonal < 0), *flat], f.q)
    origin = _nearest_to_zero(g, f.q, step := scale.reciprocal())
    if isinstance(g, Conic):  # A projection spreads the rounding of `q` over a block, and on.
        usual = typical([q_size * step.sqrt()]).nan_to_num(0)
        q_size = g.pooled_diagonal(q_size).maximum(usual * scale.sqrt())
    scaling = _scaling(f, q_size, scale, pooled, step, origin, tolerances)
    if not g.separable and most > UNEVEN_DIAGONAL * least:
        scaling = scaling.replace(diagonal=diagonal)
    problem = Problem(torch.arange(len(f.q), device=f.q.device), f, g, scaling)
    return SetUp(problem, Point(origin), status)


def _scaling(
    f: QuadraticForm,
    q_size: Tensor,
    scale: Tensor,
    curvature: Tensor,
    step: Tensor,
    origin: Tensor,
    tolerances: Tolerances,
) -> Scaling:
    root, levels = scale.sqrt(), precision(f.q.dtype)
    forced = [q_size.div_(root), origin * root]
    x_weight = root if curvature is scale else curvature.sqrt()
    q_size = q_size + levels.tiny
    q_norm = (q_size.add_(f.b_norm, alpha=tolerances.b_share) if f.fit else q_size).amax(1, True)
    x_norm = inf_norm(forced[1] if curvature is scale else origin * x_weight)
    bound = levels.growth * x_norm.maximum(q_norm + f.b_norm if f.fit else q_norm)
    ones, forcing = f.q.new_ones(1, 1), None if f.fit else forced
    return Scaling(scale, root, x_weight, q_size, q_norm, bound, ones, step, forcing)


def _nearest_to_zero(g: Penalty, like: Tensor, step: Tensor) -> Tensor:
    zero = torch.zeros_like(like)
    return g.clip(zero) if isinstance(g, Polyhedral) else g.prox(zero, step)


def set_up_constrained(given: Statement, scales: tuple[Tensor, Tensor] | None = None) -> SetUp:
    """The same with constraints, equilibrated unless the `scales` of `x` and `z` are given."""
    f, g, C, h = given.f, given.g, given.C, given.h
    ones, diagonal = torch.ones_like(f.q), f.hessian.diagonal(f.q)
    sums = inf_norm(f.hessian(ones)) + inf_norm(image := C.mv(ones)) + inf_norm(f.q)
    faults = [(Status.NOT_FINITE, not_finite(sums)), *_parameter_faults(given)]
    faults.append((Status.NOT_CONVEX, diagonal < 0))
    scale, z_scale = scales or equilibrate(given, diagonal)
    root, step, zero = scale.sqrt(), scale.reciprocal(), torch.zeros_like(image)
    origin = Point(_nearest_to_zero(g, f.q, step), h.prox(zero, z_scale.reciprocal()), zero)
    # The bounds can force `x` away from zero, as `q` does.
    sizes = [f.q / root, origin.x * root, origin.z * z_scale.sqrt()]
    weights = [(g, root), (h, z_scale.sqrt())]
    sizes += [v.mu / unit for v, unit in weights if v.mu is not None]
    sizes += [] if given.d is None else [given.d * z_scale.sqrt()]
    size = typical(sizes).nan_to_num(1.0)
    scaling = Scaling(scale, root, root, sizes[0].abs(), size, size, ones[:1, :1], step)
    index, q_terms = torch.arange(len(f.q), device=f.q.device), linear_terms(f)
    rest = given.d, given.constraint_eps, given.by_qr
    problem = Constrained(index, f, g, scaling, C, h, z_scale, q_terms, *rest)
    status = _first_fault(_nans([g, h]) + faults, f.q) if _any(faults) else None
    return SetUp(problem, origin, status)


def linear_terms(f: QuadraticForm) -> Tensor:
    """`|q|`, or for least squares `|A|'|b|` and any cost, from which that was summed."""
    if f.fit is None:
        return f.q.abs()
    fit = f.whole_fit()
    return fit.design.magnitudes.rmv(fit.b.abs()) + (0 if f.cost is None else f.cost.abs())


def _parameter_faults(given: Statement) -> Faults:
    f, penalties = given.f, [given.g] if given.h is None else [given.g, given.h]
    # A sparse design's empty row would keep a NaN in b out of q.
    others = [v for v in (given.x0, given.d, f.b_norm) if isinstance(v, Tensor)]
    faults = [(Status.NOT_FINITE, not_finite(v)) for v in others]
    faults += _nans([g for g in penalties if not isinstance(g, Polyhedral)])
    if f.hessian.ridge is not None:
        faults.append((Status.NOT_CONVEX, f.hessian.ridge < 0))
    return [*faults, *[fault for g in penalties for fault in g.faults().items()]]


def _nans(penalties: list[Penalty]) -> Faults:
    """A polyhedral penalty's own faults show them too, under another name."""
    values = [v for g in penalties for v in parameters_of(g) if v is not None]
    return [(Status.NOT_FINITE, v != v) for v in values]


def _any(faults: Faults) -> Tensor:
    masks = [mask.reshape(-1) for _, mask in faults]
    return (torch.cat(masks) if len(masks) > 1 else masks[0]).any()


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
        linear = typical([q]) / torch.where(extent > tiny**0.5, extent, 1)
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
