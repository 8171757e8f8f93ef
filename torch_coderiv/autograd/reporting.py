"""What the forward pass hands on: an `Outcome` to the derivative, and a `Solution` to a user, a
callback or an error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..losses import Loss
from ..messages import describe_failures, report
from ..methods.results import Results
from ..operators import MatrixFree
from ..penalties import GroupL1, Penalty, Polyhedral
from ..penalties.base import map_parameters
from ..problems import Point, Statement
from ..solution import Status, as_solution, has_answer
from .causes import causes
from .guards import beyond_autocast, full_precision
from .spec import Spec


class Outcome(NamedTuple):
    """In the caller's shapes and the working dtype. Without terms, all that concerns `z` is `None`.

    Attributes:
        x: With `z` and `y`, the solution before it is rounded; zero for a problem with no answer.
        status: It is `(..., 1)`, and so are the next three.
        untied: Whether a force is known to hold each active coordinate.
        x_step: With `z_step`, the steps of the proxes at which the derivative is taken.
        x_u: With `z_u`, the arguments of those proxes, unless the face can be read from the
            solution, as under `L1` and `Box`. For a barrier problem, how far each bound moved.
    """

    x: Tensor
    z: Any
    y: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor
    untied: Tensor
    x_step: Tensor
    z_step: Any
    x_u: Any
    z_u: Any


def complete_solution(
    spec: Spec, flat: Sequence[Any], point: Point, counts: Sequence[Tensor], all_valid: bool = False
) -> tuple[Tensor, ...]:
    """The fields of the `Solution` and then any multipliers, with NaN where there is no answer.

    `counts` are the status, the steps and the residual, each `(..., 1)`.
    """
    (status, steps, residual), x = counts, point.x
    by_function = any(part and part.kind is MatrixFree for part in spec.parts)
    like = x.new_zeros((), dtype=torch.promote_types(spec.dtype, torch.float32))
    dtype = (like if by_function else beyond_autocast(like)).dtype  # A user's products get theirs.
    given = spec.build(flat, dtype, None if all_valid else has_answer(status))
    point = point.combined(point, lambda v, _: v.to(spec.dtype).to(dtype))
    with full_precision(x.device, dtype, convolutions=by_function):
        objective, dual = _objective_and_dual(masked_penalties(given), point)
    sizes = [rows for rows, *_ in spec.terms]
    parts = point.y[..., : sum(sizes)].split_with_sizes(sizes, -1) if sizes else ()
    multipliers = [y for y, (_, *names) in zip(parts, spec.terms, strict=True) if names]
    # Results must not be views of each other, nor under constraints of what backward reads.
    x, *multipliers = (v if point.y is None else v.clone() for v in (point.x, *multipliers))
    x, dual, objective, *others = (
        given.f.masked(v.to(spec.dtype), torch.nan) for v in (x, dual, objective, *multipliers)
    )
    columns = objective, status, status == int(Status.CONVERGED), steps, residual.to(spec.dtype)
    return x, dual, *[v[..., 0] for v in columns], *others


def _objective_and_dual(given: Statement[Loss], point: Point) -> tuple[Tensor, Tensor]:
    """With terms the objective is the Lagrangian, which has the same value and the true slopes."""
    value, gradient = given.f.evaluate(x := point.x)
    dual = of_g = -gradient
    if given.C is not None:
        gap = given.f.masked(given.image(given.f.masked(x))) - point.z
        value = value + (point.y * gap).sum(-1) + _value(given.h, point.z, point.y)
        of_g = dual - given.f.masked(given.C.rmv(point.y))
    return (value + _value(given.g, x, of_g) if x.shape[-1] else value)[..., None], dual


def _value(g: Penalty, x: Tensor, dual: Tensor) -> Tensor:
    """`g(x)`. At a kink its slope is that of the `dual` and not zero, as a tie may move off it."""
    if not isinstance(g, Polyhedral | GroupL1) or g.mu is None:
        return g.value(x)
    mu = g.mu.nan_to_num(posinf=0.0)
    sign = (dual / mu).detach().nan_to_num(0.0).clamp(-1, 1) * (x == 0)
    return g.value(x) + (mu * sign * (x - x.detach())).sum(-1)


def masked_penalties(given: Statement[Loss]) -> Statement[Loss]:
    """With harmless parameters for the problems that have no answer."""
    if given.f.valid is None:
        return given

    def harmless(v: Tensor) -> Tensor:
        return given.f.masked(v, 1.0) if v.is_floating_point() else v

    g, h = (v and map_parameters(v, harmless) for v in (given.g, given.h))
    return given.replace(g=g, h=h)


def show_to_callback(spec: Spec, flat: Sequence[Any], results: Results) -> None:
    """Call the user's callback with the latest points."""
    assert spec.options.callback is not None
    batch, (point, *counts) = spec.batch(flat), results.snapshot(spec.job.tolerances.tol)
    point = Point(*[v if v is None else v.reshape(*batch, -1) for v in (point.x, point.z, point.y)])
    counts = [v.view(*batch, 1) for v in counts]
    spec.options.callback(as_solution(complete_solution(spec, flat, point, counts)))


def report_failures(spec: Spec, flat: Sequence[Any], found: Outcome, prefix: str = "") -> None:
    """Raise or warn, as the options say."""
    counts, tolerances = (found.status, found.iterations, found.residual), spec.job.tolerances
    solution = as_solution(complete_solution(spec, flat, Point(found.x, found.z, found.y), counts))
    given = spec.build(flat, spec.work)
    if given.f.quadratic and given.f.A and given.f.q is None and not (given.C or tolerances.chosen):
        tolerances = tolerances.strict
    message = describe_failures(solution, tolerances.acceptable_tol, causes(given, spec))
    report(prefix + message, spec.options.on_failure, solution)
