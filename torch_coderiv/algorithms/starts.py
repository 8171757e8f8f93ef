"""How each stage of the table in `stages.py` prepares its problems, and starts its algorithm."""

from typing import Any

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, inf_norm, joined, not_finite, select
from ..linalg import factorisable, orthogonal
from ..linalg.choice import EXPLICIT_ORDER
from ..linalg.qr import Orthogonal
from ..methods.envelope import SemismoothNewton
from ..methods.loop import Loop, State
from ..methods.results import Results
from ..problems import Constrained, Point, Problem
from ..solution import Status
from ..termination.convexity import convexified
from ..tolerances import precision
from . import centring
from .active_set import ActiveSet
from .centring import Spacing
from .interior import Interior
from .interior_point import Embedded, ForFit, InteriorPoint, WithinCones
from .projected_newton import ProjectedNewton
from .proximal_point import ProximalPoint
from .warm_up import warm_up

# The share of its size that an interior point starts from the boundary: near a point that is almost
# right, on the embedding, and without it, where a start that is too near would crawl.
_NEAR_DEPTH, _DEPTH, _GREAT_DEPTH = 0.1, 1.0, 10.0


def newton(
    problem: Problem, loop: Loop, point: Point, warm_up_steps: int = 0, **settings: Any
) -> State:
    """GDNM, after some first-order steps. The `settings` are those of `ProjectedNewton`."""
    x = warm_up(problem, point.x, warm_up_steps) if warm_up_steps else point.x
    if problem.polyhedral:
        return ProjectedNewton.start(problem, loop, x, **settings)
    return SemismoothNewton.start(problem, x)


def resumed_newton(problem: Problem, loop: Loop, point: Point) -> State:
    """GDNM from the user's start, which need not be feasible."""
    if problem.polyhedral:
        return ProjectedNewton.resume(problem, loop, point.x)
    return SemismoothNewton.start(problem, point.x)


def newton_on_design(
    problem: Problem, loop: Loop, point: Point, regularized: bool = False
) -> State:
    """Newton's method on `A` itself. Cholesky's factor of `A' A` must be `regularized`."""
    shift = 2 * Problem.least_regularization(problem) * regularized
    if not problem.polyhedral:
        return ActiveSet.start(problem, point, keeps_face=True, shift=shift)
    shifts = point.x.new_full((1, 1), shift)
    return ProjectedNewton.start(problem, loop, point.x, shift=shifts, needs_step=False)


def active_set(problem: Problem, loop: Loop, point: Point) -> State:
    """From a start on the right face, one step finds the multipliers too."""
    shift = 0.0 if isinstance(problem, Constrained) else problem.least_regularization()
    return ActiveSet.start(problem, point, keeps_face=True, shift=shift)


def least_on_face(problem: Constrained, loop: Loop, point: Point) -> State:
    """Active-set steps from zero in `y`, and in each free `x` whose face holds zero. If those are
    not unique, a barrier can end on huge ones, whose rounding hides the objective's slope."""
    g, zero = problem.g, torch.zeros_like(point.x)
    x = point.x.masked_fill(g.free_at(point.x) & g.free_at(zero), 0)
    return active_set(problem, loop, Point(x, point.z, 0 * point.y))


def resolving(problem: Problem, loop: Loop, point: Point) -> State | None:
    """Active-set steps where a point is right in norm, and must be so entry by entry."""
    near = select(loop.results.residual, problem.index) <= 5 * loop.tolerances.unresolved
    if not (problem.entrywise and len(chosen := indices_where(near))):
        return None
    return active_set(problem.select(chosen), loop, select(point, chosen))


def at_origin(problem: Constrained, loop: Loop, point: Point) -> State | None:
    """For the problems without a cost whose origin is feasible. All their terms vanish there, so
    no step would come near enough."""
    trivial = indices_where(~any_entry(joined(problem.f.q, point.x, problem.gap(point)) != 0))
    return ActiveSet.start(problem.take(trivial), point.take(trivial)) if len(trivial) else None


def interior_point(problem: Problem, loop: Loop, point: Point) -> State:
    """From near the point. A prohibitive cost may be paid if its variable is off its bound."""
    pinned, costs = centring.without_forbidden(problem, point.x)
    spacing = centring.spacing_near(pinned, point, _NEAR_DEPTH, problem.norm(point))
    spacing = centring.forbidding(problem, costs, spacing)
    interior = centring.centred(problem, point, spacing, precision(point.x.dtype).half)
    if problem.has_minimum:  # Where its solutions have no end, the embedding would follow them.
        return _following(problem, interior, 0.0, ForFit)
    return _following(problem, Embedded.around(interior), 0.0)


def embedded_interior_point(problem: Constrained, loop: Loop, point: Point) -> State:
    """From a start of its own, where no prohibitive cost is paid."""
    levels = precision(point.x.dtype)
    interior = centring.centred(problem, *_from_scratch(problem, None, _DEPTH), levels.half)
    return _following(problem, Embedded.around(interior), levels.eps**2)


def deep_interior_point(problem: Constrained, loop: Loop, point: Point) -> State:
    """Again, and on until even the smallest equations hold. The embedding would take the least
    conflict for a sign that there is no solution."""
    levels = precision(point.x.dtype)
    near, spacing = centring.confined(problem, *_from_scratch(problem, point, _GREAT_DEPTH))
    interior = centring.centred(problem, near, spacing, levels.eps)
    return _following(problem, interior, levels.eps * levels.negligible)


def _from_scratch(problem: Constrained, last: Point | None, depth: float) -> tuple[Point, Spacing]:
    pinned, costs = centring.without_forbidden(problem, last.x if last else None)
    size = problem.norm(near := centring.least_squares_point(pinned))
    if last:  # From a start that is far smaller than the bounds that it meets, steps would crawl.
        g, value, _, scale, _ = centring.joined_block(problem, problem.at(last))
        size = size.fmax(inf_norm(value * ~g.free_at(value) * scale.sqrt()))
    spacing = centring.spacing_near(pinned, near, depth, size)
    return near, centring.forbidding(problem, costs, spacing)


def _following(problem: Problem, interior: Interior, least: float, method: Any = None) -> State:
    least_weight = least * problem.scaling.typical.square()
    method = method or (InteriorPoint if problem.polyhedral else WithinCones)
    return method(problem, interior, least_weight, interior.point).replace(needs_step=True)


def proximal_point(problem: Problem, loop: Loop, point: Point) -> State:
    """With its first centre at the point."""
    return ProximalPoint.start(problem, point)


def factorised(problem: Problem, loop: Loop, products: float) -> Problem:
    """The problem with a direct solver, if a step with that costs at most so many products."""
    hessian = factorisable(problem.f.hessian, problem.f.q, problem.g.separable, products)
    return problem if hessian in (None, problem.f.hessian) else problem.with_hessian(hessian)


def is_dear_to_factorise(problem: Problem, loop: Loop, products: float) -> bool:
    """Whether no direct solver is that cheap."""
    return factorisable(problem.f.hessian, problem.f.q, problem.g.separable, products) is None


def has_qr(problem: Problem, loop: Loop) -> bool:
    """Whether the design is dense, or small enough to be made so."""
    return Orthogonal.fits(problem.fit().design, problem.f.q, EXPLICIT_ORDER**2)


def by_qr(problem: Problem, loop: Loop) -> Problem:
    """Least squares whose Newton systems are factorised through `A` itself."""
    hessian = orthogonal(problem.fit().design, problem.f.hessian.ridge, problem.f.q)
    return problem.with_hessian(hessian or problem.f.hessian)


def convex(problem: Problem, loop: Loop) -> Problem:
    """The problem with a dense `Q` that has been proved convex, or made so."""
    unproved = problem.f.hessian.matrix.dense and not problem.f.convex
    return loop.pending(convexify(problem, loop.results)) or problem if unproved else problem


def convexify(problem: Problem, results: Results) -> Problem:
    """Fail the problems that are not convex. Those that rounding left indefinite get a ridge."""
    problem, concave = convexified(problem)
    if concave is not None:
        results.fail(problem.index, not_finite(problem.scaling.lipschitz), Status.NOT_FINITE)
        results.fail(problem.index, concave, Status.NOT_CONVEX)
    if isinstance(uncertainty := problem.f.uncertainty, Tensor):
        if results.uncertainty is None:
            eps = precision(uncertainty.dtype).eps
            results.uncertainty = torch.full_like(results.residual, eps)
        results.update(problem.index, uncertainty=uncertainty.expand(len(problem.index), 1))
    return problem
