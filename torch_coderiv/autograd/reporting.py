"""What the forward pass hands on: an `Outcome` to the derivative, a `Solution` to a user or a
callback, and after a failure the arguments to blame or the remedy that fits."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..losses import Loss
from ..messages import describe_failures, report
from ..methods.results import Results
from ..operators import Dense, MatrixFree, Operator
from ..operators.base import is_real
from ..penalties import GroupL1, Penalty, Polyhedral
from ..penalties.base import map_parameters, parameters_of
from ..problems import Point, Statement
from ..solution import Status, as_solution, has_answer
from .guards import beyond_autocast, full_precision
from .spec import Spec

# An argument's name, its values, and whether they may be infinite.
Named = Iterator[tuple[str, Tensor | None, bool]]

_NO_MINIMISER = (
    "The loss may have no minimiser, as when the classes are separable or a count is always zero. "
    "Add a penalty, bounds or a ridge."
)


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
    fields = x, dual, objective, *multipliers
    x, dual, objective, *others = (given.f.masked(v.to(spec.dtype), torch.nan) for v in fields)
    columns = objective, status, status == int(Status.CONVERGED), steps, residual.to(spec.dtype)
    return x, dual, *[v[..., 0] for v in columns], *others


def _objective_and_dual(given: Statement[Loss], point: Point) -> tuple[Tensor, Tensor]:
    """With terms the objective has the slopes of the Lagrangian, but not its value: a multiplier
    that is not unique can be large enough to show the rounding of the gap."""
    value, gradient = given.f.evaluate(x := point.x)
    dual = of_g = -gradient
    if given.C is not None:
        gap = given.f.masked(given.image(given.f.masked(x))) - point.z
        value = value + (point.y * (gap - gap.detach())).sum(-1) + _value(given.h, point.z, point.y)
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


def causes(given: Statement[Loss], spec: Spec) -> dict[Status, str]:
    """For each status that can have several, a sentence with the cause or the remedy."""
    loss, options = given.f, spec.options
    by_hand = (
        ', or use method="auto", which needs the fewest steps' if options.method else " or tol"
    )
    return _faulty_arguments(given, spec) | {
        Status.MAX_ITER: f"Raise max_iter{by_hand}."
        if loss.quadratic or options.max_iter is not None
        else _NO_MINIMISER,
        Status.STALLED: _remedy_for_stall(given, spec),
        Status.INFEASIBLE: _conflict(given, spec),
    }


def _remedy_for_stall(given: Statement[Loss], spec: Spec) -> str:
    loss, options = given.f, spec.options
    if not loss.quadratic:
        return _NO_MINIMISER
    if options.method:
        return 'Raise tol, or use method="auto", which is made for ill-conditioned data.'
    if options.tol is not None:
        return "Raise tol: rounding may allow no less. The default suits the dtype."
    if spec.work != torch.float64:
        return "Raise tol, or use float64 arithmetic, which a LinearOperator must accept too."
    if given.C and spec.cones:
        return (
            "The optimum may not be attained, as that of log(x) is not; the cones may leave no "
            "interior; or the entries of one block may be over six digits apart. Add bounds, "
            "loosen the constraints, change units, or raise tol."
        )
    if given.C:
        return (
            "The constraints may be nearly dependent, or barely feasible. Loosen them a little, "
            "add a small ridge, or raise tol."
        )
    dense = "" if isinstance(loss.A or loss.Q, Dense | None) else " pass a dense matrix,"
    return f"The data are ill-conditioned. Add a small ridge,{dense} or raise tol."


def _conflict(given: Statement[Loss], spec: Spec) -> str:
    for name, v, _ in _arguments(given, spec):
        if name.startswith("radius") and v is not None and (v < 0).any():
            return f"{name} must not be negative."
    own = [g.faults().get(Status.INFEASIBLE) for g in (given.g, given.h) if g]
    if given.C and not any(mask is not None and mask.any() for mask in own):
        return (
            "no x within the bounds meets all the constraints. Check that totals agree, or make "
            "a constraint soft, with a slack variable or an L1 term."
        )
    if hasattr(given.g, "lower"):
        return "check that lower <= upper, and that they admit zero wherever mu is infinite."
    return "check that the total is not negative, and that any caps can meet it."


def _faulty_arguments(problem: Statement[Loss], spec: Spec) -> dict[Status, str]:
    loss, g = problem.f, problem.g
    given = [(name, v, endless) for name, v, endless in _arguments(problem, spec) if v is not None]
    holding = {
        f"{name} holds {'NaN' if v.isnan().any() else 'inf'}": None
        for name, v, endless in given
        if (v.isnan() if endless else ~v.isfinite()).any()
    }
    weights = ("mu", "l2", "weight", "weights")
    negative = [name for name, v, _ in given if name.split()[0] in weights and (v < 0).any()]
    alphas = [name for name, v, _ in given if name.startswith("alpha") and (v * v >= v).any()]
    if alphas and not negative:
        concave = f"{' and '.join(alphas)} must lie strictly between 0 and 1."
    elif negative:
        concave = f"{' and '.join(negative)} must not be negative."
    elif (mask := g.faults().get(Status.NOT_CONVEX)) is not None and mask.any():
        concave = f"the parameters of {type(g).__name__} are not those of a convex penalty."
    elif not loss.traceable:
        concave = "function has negative curvature at a point on the way."
    else:
        concave = "Q must be positive semidefinite. Build a learned Q as L @ L.mT."
    overflow = "the inputs are finite, but their products overflow. Scale them down."
    if not loss.traceable:
        overflow = "function or a derivative is NaN or inf. Start from an x0 inside its domain."
    own = "bounds, mu" if problem.C else "bounds, mu, a radius"
    endless = f". Only {own}, and the masked entries of q on a Simplex may be infinite."
    return {
        Status.NOT_CONVEX: concave,
        Status.NOT_FINITE: ", and ".join(holding) + endless if holding else overflow,
    }


def _arguments(given: Statement[Loss], spec: Spec) -> Named:
    f, g = given.f, given.g
    like = f.q if f.b is None else f.b
    if f.traceable:
        yield from ((name, M and _row_sums(M, like), False) for name, M in (("A", f.A), ("Q", f.Q)))
        named = {"b" if f.quadratic else "y": f.b, "q": f.q, "l2": f.l2, "weights": f.weights}
        named["offset"] = f.offset
        yield from ((name, v, False) for name, v in named.items())
    yield "x0", given.x0, False
    for name, v in zip(g.parameters, parameters_of(g), strict=True):
        yield name, v if is_real(v) else None, name not in ("total", "weight")
    if given.C is None:
        return
    h, first, m, alpha = given.h, 0, given.C.shape[0], getattr(given.h, "alpha", None)
    for (size, *names), (_, *after) in itertools.pairwise([*spec.terms, (m,), (0,)]):
        rows, first = slice(first, first + size), first + size
        vectors = [_row_sums(given.C, like), given.d, h.mu, h.lower, h.upper]
        if not names:  # These rows hold the radius of the next term, or else `g`.
            names = after[2:] or ["mu", "alpha", "radius"]
            vectors = [given.d] if after else [h.mu, alpha, given.d]
        elif len(names) == 3:
            vectors[2] = alpha
        for name, v in zip(names, vectors, strict=False):
            own = None if v is None else v.expand(*v.shape[:-1], m)[..., rows]
            yield name, own, any(v is endless for endless in (h.mu, h.lower, h.upper))


def _row_sums(matrix: Operator, like: Tensor) -> Tensor:
    """They are NaN or infinite where a row is. The small factor keeps them from overflowing."""
    return matrix.mv(like.new_full((1, matrix.shape[1]), 2**-30))
