"""From checked inputs to a flat `Problem`, with a status for each that cannot be solved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Shape, flatten, peak, probe
from ..linear import Hessian
from ..penalties import Penalty, Polyhedral
from ..precision import tiny
from ..smooth import Smooth
from ..solution import Status
from .envelope import Problem
from .loop import OPEN
from .options import Accuracy

Faults = list[tuple[Status, Tensor]]

# Data between this and its inverse can be multiplied in float32 with room to spare.
_SINGLE_RANGE = 1e12
# A diagonal with a wider spread than this is not fairly represented by its pooled value.
_UNEVEN = 100.0


class Setup(NamedTuple):
    """The problems with a unit step, a cold start, and the statuses if any is a failure."""

    problem: Problem
    origin: Tensor
    status: Tensor | None


def set_up(
    smooth: Smooth,
    penalty: Penalty,
    x0: Tensor | None,
    batch: Shape,
    like: Tensor,
    accuracy: Accuracy,
    pin: bool,
) -> Setup:
    """Flatten the batch, in `like`'s dtype. Sound data cost one synchronisation.

    With `pin`, coordinates without curvature are solved at once and pinned.
    """
    dtype, count, n = like.dtype, math.prod(batch), smooth.matrix.shape[1]
    hessian = Hessian.of(smooth.matrix, smooth.squared, smooth.l2, batch, dtype)
    penalty = penalty._map(lambda v: flatten(v, batch))._cast(dtype)
    vector = flatten(smooth.vector, batch).to(dtype)
    q = _linear_term(smooth, batch, dtype) if smooth.squared else vector
    q, diagonal = q.expand(count, n), hessian.diagonal(like)
    faults = _parameter_faults(penalty, hessian, x0)
    faulty = (
        torch.cat([mask.reshape(-1) for _, mask in faults]).any() if faults else q.new_zeros(())
    )
    size = q.abs()
    # A sparse design's empty row would keep a NaN in b out of q.
    largest = size.amax() + 0 * vector.sum() if smooth.squared else size.amax()
    summary = torch.stack([*diagonal.aminmax(), largest, faulty.to(dtype)])
    least, most, largest_q, any_fault = summary.tolist()
    metric = weight = penalty._pool(diagonal)
    status = None
    if any_fault or not (least > 0 and most + largest_q < math.inf):
        finite = [(Status.NOT_FINITE, ~v.isfinite()) for v in (diagonal, q, vector)]
        pinned, metric, flat = _flat_coordinates(hessian, q, penalty, diagonal, accuracy)
        penalty = pinned if pin else penalty
        status = _first_fault([*finite, *faults, (Status.NOT_CONVEX, diagonal < 0), *flat], q)
    size /= (root := metric.sqrt())
    if smooth.squared:  # q = -A'b is no more accurate than b is large.
        size += torch.linalg.vector_norm(vector, dim=1, keepdim=True) * (
            accuracy.eps / max(accuracy.accept, accuracy.floor)
        )
    pull, step, weight = (
        size.add_(tiny(dtype)).amax(1, True),
        metric.reciprocal(),
        root if weight is metric else weight.sqrt(),
    )
    origin = penalty.prox(torch.zeros_like(q), step)
    horizon = torch.maximum(pull, peak(origin * weight)).mul_(1e-4 / accuracy.eps)
    rows, unit = torch.arange(count, device=q.device), q.new_ones(1, 1)
    ranged = [most, largest_q or 1, least if least > 0 else 1]
    single = all(1 / _SINGLE_RANGE < v < _SINGLE_RANGE for v in ranged)
    scales = metric, root, weight, size, pull, horizon, unit, step
    flags = smooth.squared, not smooth.squared, single
    problem = Problem(rows, hessian, q, penalty, *scales, accuracy, *flags)
    if not penalty.separable and most > _UNEVEN * least:
        problem = problem.replace(diagonal=diagonal)
    return Setup(problem, origin, status)


def _linear_term(smooth: Smooth, batch: Shape, dtype: torch.dtype) -> Tensor:
    stack = smooth.matrix.cast(dtype)
    return flatten(-stack.rmv(smooth.vector.to(dtype)), batch)


def _parameter_faults(penalty: Penalty, hessian: Hessian, x0: Tensor | None) -> Faults:
    faults = [(Status.NOT_FINITE, v != v) for v in penalty._values() if v is not None]
    if x0 is not None:
        faults.append((Status.NOT_FINITE, ~x0.isfinite()))
    if hessian.ridge is not None:
        faults.append((Status.NOT_CONVEX, hessian.ridge < 0))
    return [*faults, *penalty.faults().items()]


def _first_fault(faults: Faults, like: Tensor) -> Tensor:
    status = torch.full((len(like), 1), OPEN, device=like.device)
    for fault, mask in reversed(faults):
        status.masked_fill_(mask.any(1, keepdim=True), fault)
    return status


def _flat_coordinates(
    hessian: Hessian, q: Tensor, penalty: Penalty, diagonal: Tensor, accuracy: Accuracy
) -> tuple[Penalty, Tensor, Faults]:
    """Deal with zeros on the diagonal, which give no scale and, in a convex `f`, no coupling."""
    flat, largest = diagonal == 0, diagonal.amax(1, keepdim=True)
    row = hessian(probe(1, q.shape[1], q).expand_as(q))
    faults = [
        (Status.NOT_FINITE, ~row.isfinite()),
        (Status.NOT_CONVEX, flat & (row.abs() > 16 * accuracy.data_eps * largest)),
    ]
    pooled = penalty._pool(diagonal)
    if not isinstance(penalty, Polyhedral):
        # With no curvature at all, a step should move x by about its own size.
        extent = peak(penalty.prox(torch.zeros_like(q), torch.full_like(q, tiny(q.dtype))))
        linear = peak(q) / torch.where(extent > tiny(q.dtype) ** 0.5, extent, 1)
        fill = torch.where(largest > 0, largest, torch.where(linear > 0, linear, 1))
        return penalty, torch.where(pooled > 0, pooled, fill), faults
    # Each such coordinate is a problem of its own, linear on either side of zero: pin its answer.
    lower, upper = (q.new_full((1, 1), v) if isinstance(v, float) else v for v in penalty._bounds())
    # A column whose squares underflow counts as zero, so its entry of q does too.
    pushed = (q.abs() > (0 if penalty.mu is None else penalty.mu)) & (not hessian.squared)
    best = torch.where(pushed, -q.sign() * torch.inf, 0).clamp(lower, upper)
    faults.append((Status.UNBOUNDED, flat & best.isinf()))
    pinned = penalty.replace(
        lower=torch.where(flat, best, lower), upper=torch.where(flat, best, upper)
    )
    return pinned, torch.where(pooled > 0, pooled, torch.where(largest > 0, largest, 1)), faults
