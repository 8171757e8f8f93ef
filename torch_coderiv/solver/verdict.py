"""The exit of the torch path: whatever was solved, its answer is judged on the caller's data.

It can only take `CONVERGED` away. A kernel that passes a point has done so on those very data.
"""

from typing import Any

import torch
from torch import Tensor

from ..methods.loop import mark
from ..methods.results import Results
from ..problems import Point, Statement
from ..problems.equilibration import constraint_scale
from ..problems.setup import set_up_constrained
from ..solution import Status
from ..termination.farkas import Domain
from ..termination.gap import interior_error, within_cones
from ..termination.least_squares import fit_error, is_well_conditioned
from ..termination.optimality import backward_error, cancellation, equations, largest_error
from ..tolerances import DEFINITE_SLACK, WIDENING, Tolerances, precision
from .rewriting import Leeway


def judged(
    given: Statement, results: Results, tolerances: Tolerances, leeway: Leeway | None = None
) -> Results:
    """The `results`, whose points have been restored, with the statuses that those bear out."""
    if given.C is None and given.f.cost is None:  # Nothing rewrites these: `finish` has judged.
        return results
    n, accepted = given.f.q.shape[1], tolerances.acceptable_tol
    results.step = Point(results.step.x[:, :n])
    error = torch.zeros_like(results.residual)
    if given.C is not None:
        error = _under_constraints(given, results, tolerances, leeway)
    passes = error <= accepted
    if given.f.fit is not None:
        of_fit = fit_error(given, results.best)
        # Even a small error in the gradient of `A'A` can hide a large one in `x`.
        allowed: Any = max(DEFINITE_SLACK * tolerances.strict.tol, accepted * tolerances.chosen)
        if results.best.misfit is not None:
            allowed = torch.where(results.best.misfit[:, :1].isnan(), allowed, accepted)
        doubtful = passes & ~(of_fit <= allowed)
        if doubtful.any() and not is_well_conditioned(given.f.hessian, given.f.q):
            passes, error = passes & ~doubtful, error.maximum(of_fit)
    spoilt = (results.status == Status.CONVERGED) & ~passes
    results.status = mark(spoilt, Status.STALLED, results.status)
    results.residual = torch.where(spoilt, error, results.residual)
    results.best, results.converged = results.best.replace(misfit=None), False
    return results


def _under_constraints(
    given: Statement, results: Results, tolerances: Tolerances, leeway: Leeway | None
) -> Tensor:
    """The certificate's residual, at the point made feasible. Also fills in the steps of `z`."""
    best, scale = results.best, results.step.x.reciprocal().expand_as(results.best.x)
    # With the misfit as a variable, `x` had no curvature. Its units would not suit the derivative.
    scales = (scale, constraint_scale(given, scale)) if best.misfit is None else None
    problem: Any = set_up_constrained(given, scales).problem
    x, z = (v.clamp(*Domain.of(g, v)) for g, v in ((given.g, best.x), (given.h, best.z)))
    results.best = best.replace(x=x, z=z)
    results.step = Point(*[block.step for block in problem.blocks(best)])
    if results.u is not None:
        results.u = results.u.combined(best, lambda u, v: u[:, : v.shape[1]])

    found = equations(problem, point := problem.tidied(results.best))
    if leeway is not None:
        # What is forgiven shows in the residual, as at most the rounding that it stands for.
        whole = largest_error(problem, found, precision(x.dtype).negligible)
        results.residual = results.residual.maximum(whole.clamp(max=2 * WIDENING))
        found = [v.less(forgiven) for v, forgiven in zip(found, leeway(point), strict=True)]
    # A fit's gradient has a rule of its own, and so has that of a `Q` that had to be made convex.
    if given.f.fit is not None or results.uncertainty is not None:
        error = largest_error(problem, found[1:], precision(x.dtype).negligible)
    else:
        lost_slopes = cancellation(problem, point, found[0])
        error = backward_error(problem, point, found, lost_slopes, tolerances.tol)
    if problem.polyhedral or (error <= tolerances.acceptable_tol).all():
        return error
    return error.minimum(interior_error(problem, within_cones(problem, results.best))[1])
