"""From checked inputs to a flat `Problem`, with a status for each that cannot be solved."""

import math

import torch
from torch import Tensor

from ..batch import Shape, cast, flatten, inf_norm, probe
from ..losses import QuadraticForm
from ..methods.results import OPEN, Results
from ..operators import KKT
from ..penalties import Penalty, Polyhedral
from ..penalties.base import map_parameters, parameters_of
from ..problem import Problem, Scaling
from ..solution import Status
from ..tolerances import UNEVEN_DIAGONAL, Tolerances, precision
from .balance import balanced_metric

Faults = list[tuple[Status, Tensor]]

# Data between this and its inverse can be multiplied in float32 with room to spare.
_FLOAT32_RANGE = 1e12


def flat_penalty(g: Penalty, batch: Shape, dtype: torch.dtype) -> Penalty:
    """The penalty of the flat batch."""
    return map_parameters(
        g, lambda v: flatten(cast(v, dtype) if v.is_floating_point() else v, batch)
    )


def set_up(
    f: QuadraticForm, g: Penalty, x0: Tensor | None, tolerances: Tolerances, pin: bool = True
) -> tuple[Problem, Results]:
    """The problems with a unit step, and a cold start. Valid data cost one synchronisation.

    With `pin`, coordinates without curvature are solved at once and pinned.
    """
    if isinstance(f.hessian.matrix, KKT):
        return set_up_lifted(f, g, x0, tolerances)
    dtype, levels = f.q.dtype, precision(f.q.dtype)
    diagonal, q_size, faults = f.hessian.diagonal(f.q), f.q.abs(), _parameter_faults(f, g, x0)
    faulty = (
        torch.cat([mask.reshape(-1) for _, mask in faults]).any() if faults else f.q.new_zeros(())
    )
    summary = torch.stack([*diagonal.aminmax(), q_size.amax(), faulty.to(dtype)])
    least, most, largest_q, any_fault = summary.tolist()
    pooled = metric = g.pooled_diagonal(diagonal)
    status = None
    if any_fault or not (least > 0 and most + largest_q < math.inf):
        finite = [(Status.NOT_FINITE, ~v.isfinite()) for v in (diagonal, f.q)]
        pinned, metric, flat = _flat_coordinates(f, g, diagonal)
        g = pinned if pin else g
        status = _first_fault([*finite, *faults, (Status.NOT_CONVEX, diagonal < 0), *flat], f.q)
    q_size /= (root := metric.sqrt())
    if f.fit is not None:
        q_size += f.b_norm * tolerances.b_share
    q_norm, step = q_size.add_(levels.tiny).amax(1, True), metric.reciprocal()
    origin = g.prox(torch.zeros_like(f.q), step)
    x_weight = root if pooled is metric else pooled.sqrt()
    sizes = most, largest_q or 1, least if least > 0 else 1
    scaling = Scaling(
        metric=metric,
        root=root,
        x_weight=x_weight,
        q_size=q_size,
        q_norm=q_norm,
        divergence_bound=torch.maximum(q_norm + f.b_norm, inf_norm(origin * x_weight)).mul_(
            levels.growth
        ),
        lipschitz=f.q.new_ones(1, 1),
        step=step,
        fits_float32=all(1 / _FLOAT32_RANGE < size < _FLOAT32_RANGE for size in sizes),
        diagonal=diagonal if not g.separable and most > UNEVEN_DIAGONAL * least else None,
    )
    results = Results.starting_at(origin)
    results.status = results.status if status is None else status
    return Problem(torch.arange(len(f.q), device=f.q.device), f, g, scaling), results


def set_up_lifted(
    f: QuadraticForm,
    g: Penalty,
    x0: Tensor | None,
    tolerances: Tolerances,
    metric: Tensor | None = None,
) -> tuple[Problem, Results]:
    """The same for a lifted problem, in balanced units unless a `metric` is given."""
    kkt = f.hessian.matrix
    assert isinstance(kkt, KKT)
    levels, ones = precision(f.q.dtype), torch.ones_like(f.q[:1] if kkt.shared else f.q)
    diagonal, sums = kkt.Q.diagonal(kkt.split(ones)[0]), inf_norm(kkt.mv(ones)) + inf_norm(f.q)
    faults = [(Status.NOT_FINITE, ~sums.isfinite()), *_parameter_faults(f, g, x0)]
    faults += [(Status.NOT_CONVEX, v < 0) for v in (diagonal, kkt.Q.ridge) if v is not None]
    metric = balanced_metric(kkt, f.q, g, diagonal) if metric is None else metric
    root, step = metric.sqrt(), metric.reciprocal()
    origin, q_size = g.prox(torch.zeros_like(f.q), step), f.q.abs() / root
    q_size += f.b_norm * tolerances.b_share
    # The bounds can force `x` away from zero, as `q` does.
    q_norm = (inf_norm(q_size) + inf_norm(origin * root)).add_(levels.tiny)
    bound = q_norm * levels.growth
    scaling = Scaling(metric, root, root, q_size, q_norm, bound, ones[:1, :1], step, False)
    results = Results.starting_at(origin)
    if torch.cat([mask.reshape(-1) for _, mask in faults]).any():
        results.status = _first_fault(faults, f.q)
    return Problem(torch.arange(len(f.q), device=f.q.device), f, g, scaling), results


def _parameter_faults(f: QuadraticForm, g: Penalty, x0: Tensor | None) -> Faults:
    faults = [(Status.NOT_FINITE, v != v) for v in parameters_of(g) if v is not None]
    # A sparse design's empty row would keep a NaN in b out of q.
    faults += [(Status.NOT_FINITE, ~v.isfinite()) for v in (x0, f.b_norm) if isinstance(v, Tensor)]
    if f.hessian.ridge is not None:
        faults.append((Status.NOT_CONVEX, f.hessian.ridge < 0))
    return [*faults, *g.faults().items()]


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
    pushed = (q.abs() > (0 if g.mu is None else g.mu)) & (not f.bounded_below)
    best = torch.where(pushed, -q.sign() * torch.inf, 0).clamp(lower, upper)
    faults.append((Status.UNBOUNDED, flat & best.isinf()))
    pinned = g.replace(lower=torch.where(flat, best, lower), upper=torch.where(flat, best, upper))
    return pinned, torch.where(pooled > 0, pooled, torch.where(largest > 0, largest, 1)), faults
