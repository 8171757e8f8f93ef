"""From the last step to the answer: exact ties, last checks, rounding, and the one exit.

That exit is `judged`: whatever was solved, its answer is judged on the caller's data. It can only
take `CONVERGED` away. A kernel that passes a point has done so on those very data.
"""

from typing import Any

import torch
from torch import Tensor

from ..batch import any_entry, indices_where, select
from ..methods.loop import Loop, mark
from ..methods.results import Results
from ..penalties.base import map_parameters
from ..problems import Block, Constrained, Point, Problem, Statement
from ..problems.fit import fit_sizes
from ..problems.scaling import constraint_scale
from ..problems.setup import set_up_constrained
from ..solution import Status
from ..termination import optimality
from ..termination.convexity import is_saddle
from ..termination.farkas import Domain, lies_on_ray, recession
from ..termination.least_squares import fit_error, is_fit_ray
from ..tolerances import CONSTRAINED_ROUNDINGS, WIDENING, WIDEST_DIAGONAL, Tolerances, precision
from .rewriting import Leeway

# A coordinate within so many roundings of a bound or a kink is a tie.
_TIE_ROUNDINGS = 4


def finish(original: Problem, loop: Loop, result: torch.dtype, length: int) -> None:
    """Check the answers against the problem as it was given, in chunks of this `length`, and round
    them to `result`."""
    results, best = loop.results, loop.results.best
    results.step = Point(*[block.step for block in original.blocks(best)])
    if not original.polyhedral:
        results.u = Point(best.x)
        results.step = results.step.combined(best, Tensor.expand_as)
    if results.uncertainty is not None:
        original = original.replace(f=original.f.replace(uncertainty=results.uncertainty))
    for chunk in original.index.split(length):
        problem = original.select(chunk)
        if problem.polyhedral:
            _snap(problem, loop)
        if problem.entrywise:
            _measure(problem, loop)
        if not isinstance(problem, Constrained):
            _check(problem, loop)
        loop.conclude(chunk)
        if not (problem.polyhedral or isinstance(problem, Constrained)):
            _fix_face(problem, loop)
        _round(problem, loop, result)


def _measure(problem: Problem, loop: Loop) -> None:
    """The loop ranks the points that fail in its own way. Give them their true residuals."""
    known = select(loop.results.residual, problem.index)
    if len(failed := indices_where(known > loop.tolerances.acceptable_tol)):
        part = problem.take(failed)
        found = optimality.residual(part, loop.best(part), loop.tolerances.tol)
        loop.results.update(part.index, residual=found.maximum(known[failed]))


def _check(problem: Problem, loop: Loop) -> None:
    """What a small residual does not rule out: a ray, a saddle, or an error that it cannot see."""
    results, index, x = loop.results, problem.index, loop.best(problem).x
    # Far enough along a ray, any point has a small backward error.
    if results.certified is None:
        results.fail(index, lies_on_ray(problem, loop.latest(problem).x), Status.UNBOUNDED)
    elif results.certified is not None and not problem.has_minimum:
        on_ray = is_fit_ray(problem, problem.fit(), recession(problem, x))
        results.fail(index, on_ray, Status.UNBOUNDED)
    if results.definite is not None and not problem.f.convex:
        saddle = is_saddle(problem, x, select(results.definite, index))
        results.fail(index, saddle, Status.NOT_CONVEX)
    diagonal = problem.scaling.diagonal
    if diagonal is not None and problem.unpooled_violation(x, x) is None:
        # A prox with one step cannot tell the error in columns that are far below the others.
        spread = torch.where(diagonal > 0, problem.scaling.scale / diagonal, 1).amax(1, True)
        too_wide = spread > WIDEST_DIAGONAL[results.certified is not None]
        unseen = too_wide * spread * precision(x.dtype).eps
        results.update(index, residual=select(results.residual, index).maximum(unseen))


def _fix_face(problem: Problem, loop: Loop) -> None:
    """Give the derivative a `u` whose prox is the point. It could not find one after rounding."""
    results, index, best = loop.results, problem.index, loop.best(problem)
    point = problem.at(best)
    converged = select(results.status, index) == Status.CONVERGED
    if best.misfit is not None:
        fit, refined = problem.fit(), ~best.misfit[:, :1].isnan() & converged
        gradient = torch.where(refined, fit.gradient(best.x, best.misfit), point.gradient)
        sizes = fit_sizes(problem, best.x, fit.norm(best.x, best.misfit))
        lipschitz = torch.where(refined, sizes.gradient / sizes.data, problem.scaling.lipschitz)
        problem, point = problem.with_lipschitz(lipschitz), point.replace(gradient=gradient)
    u, fixed = problem.blocks(point)[0].on_face()
    x, step = torch.where(converged, fixed, best.x), problem.scaling.step.expand_as(u)
    results.update(index, best=Point(x), u=Point(u), step=Point(step))


def _snap(problem: Problem, loop: Loop) -> None:
    """Put on a bound or a kink each coordinate that only rounding keeps off it."""
    results, tol, best = loop.results, loop.tolerances.tol, loop.best(problem)
    blocks = problem.blocks(best)
    sizes = [
        problem.scaling.q_size.minimum(problem.norm(best) + 100 * problem.scaling.typical)
        / problem.scaling.root
    ]
    if isinstance(problem, Constrained):
        # Constraints carry the rounding of each coordinate to the others.
        carried = CONSTRAINED_ROUNDINGS * problem.norm(best).minimum(100 * problem.scaling.typical)
        sizes = [carried * block.scale.rsqrt() for block in blocks]
    values = [_snapped(block, size) for block, size in zip(blocks, sizes, strict=True)]
    changed = torch.cat([any_entry(v != b.value) for v, b in zip(values, blocks, strict=True)], 1)
    if not len(moved := indices_where(any_entry(changed))):
        return
    if isinstance(problem, Constrained):  # A tie's multiplier may be zero but for rounding too.
        rounding = _TIE_ROUNDINGS * precision(best.x.dtype).eps * carried * problem.z_scale.sqrt()
        values.append(best.y * (best.y.abs() > rounding))
    snapped = best.combined(Point(*values), lambda _, value: value).take(moved)
    problem, best = problem.take(moved), best.take(moved)
    allowed = results.residual[problem.index].clamp(min=tol)
    harmless = optimality.residual(problem, snapped, tol) <= allowed
    results.update(problem.index, best=problem.tidied(snapped).where(harmless, best))


def _snapped(block: Block, size: Tensor | float) -> Tensor:
    g = block.penalty
    x = snapped = block.value
    targets = [bound for bound in (g.lower, g.upper) if bound is not None]
    if g.mu is not None:
        targets.append(g.clip(torch.zeros_like(g.mu).masked_fill_(g.mu == 0, torch.inf)))
    rounding = _TIE_ROUNDINGS * precision(x.dtype).eps * (x.abs() + size)
    for target in targets:
        snapped = torch.where((x - target).abs() <= rounding, target, snapped)
    return snapped


def _round(problem: Problem, loop: Loop, result: torch.dtype) -> None:
    """Judge the point that is returned, against what its precision allows."""
    results, f = loop.results, problem.f
    # The ridge that made a problem convex has changed its answer as much as that rounding.
    rounded = 0.0 if results.uncertainty is None else float(f.uncertainty.max())  # type: ignore[union-attr]
    eps = max(precision(result).eps, f.data_eps, rounded)
    if eps <= precision(f.q.dtype).eps:
        return
    best, status = loop.best(problem), select(results.status, problem.index)
    known = select(results.residual, problem.index)
    x, tol = best.x.to(result).to(best.x.dtype), loop.tolerances.after_rounding(eps)
    if isinstance(problem, Constrained):
        # What the dtype cannot tell from zero keeps its value, as no ratio would forgive its loss.
        x = torch.where(x.abs() < precision(result).tiny, best.x, x)
        # A bound that presolve has made has more digits than the `x` that is on it.
        g = map_parameters(problem.g, lambda v: torch.where(v == best.x, x, v))
        parts = optimality.equations(problem.replace(g=g), problem.at(best.replace(x=x)))
        floor = precision(x.dtype).negligible if problem.polyhedral else 1.0
        found = optimality.largest_error(problem, parts, floor)
    else:  # Rounding takes x off a curved boundary, which only the prox's residual forgives.
        pooled = problem.replace(scaling=problem.scaling.replace(diagonal=None))
        found = optimality.normwise_residual(pooled, Point(x), max(tol, 8 * eps), eps)
        # A loss that is constant, as where every sample is masked, has no size to measure by.
        constant = ~any_entry((problem.scaling.x_weight != 0) | (problem.f.q != 0))
        found = found.masked_fill(constant & x.isfinite().all(1, keepdim=True), 0)
    if (spoilt := (status == Status.CONVERGED) > (found <= tol)).any():
        status = mark(spoilt, Status.STALLED, status)
        if not loop.tolerances.chosen:  # The ridge that made it convex has changed the answer.
            convexified = problem.f.uncertainty > precision(found.dtype).eps
            status = mark(spoilt & convexified, Status.NOT_CONVEX, status)
        status = mark(spoilt & ~found.isfinite(), Status.NOT_FINITE, status)
    results.update(problem.index, residual=found.maximum(known), status=status)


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
        of_fit = fit_error(given, results.best, tolerances)
        passes, error = passes & (of_fit == 0), error.maximum(of_fit)
    spoilt = (results.status == Status.CONVERGED) & ~passes
    results.status = mark(spoilt, Status.STALLED, results.status)
    results.residual = torch.where(spoilt, error, results.residual)
    results.best = results.best.replace(misfit=None)
    return results


def _under_constraints(
    given: Statement, results: Results, tolerances: Tolerances, leeway: Leeway | None
) -> Tensor:
    """The certificate's residual, at the point made feasible. Also fills in what the derivative
    needs of `z`: its steps, and a `u` whose prox it is with those."""
    best, scale = results.best, results.step.x.reciprocal().expand_as(results.best.x)
    # With the misfit as a variable, `x` had no curvature. Its units would not suit the derivative.
    scales = (scale, constraint_scale(given, scale)) if best.misfit is None else None
    problem: Any = set_up_constrained(given, scales).problem
    x, z = (v.clamp(*Domain.of(g, v)) for g, v in ((given.g, best.x), (given.h, best.z)))
    results.best = best.replace(x=x, z=z)
    results.step = Point(*[block.step for block in problem.blocks(best)])
    results.u = None if problem.polyhedral else Point(x.clone(), z + best.y * results.step.z)

    found = optimality.equations(problem, point := problem.tidied(results.best))
    if leeway is not None:
        # What is forgiven shows in the residual, as at most the rounding that it stands for.
        whole = optimality.largest_error(problem, found, precision(x.dtype).negligible)
        results.residual = results.residual.maximum(whole.clamp(max=2 * WIDENING))
        found = [v.less(forgiven) for v, forgiven in zip(found, leeway(point), strict=True)]
    # A fit's gradient has a rule of its own, and so has that of a `Q` that had to be made convex.
    if given.f.fit is not None or results.uncertainty is not None:
        error = optimality.largest_error(problem, found[1:], precision(x.dtype).negligible)
    else:
        # The stages have tested for cancellation. Where presolve made a bound of a row, that test
        # would reject an exact answer here.
        none = torch.zeros_like(results.residual)
        lost = none if problem.polyhedral else optimality.cancellation(problem, point, found[0])
        error = optimality.backward_error(problem, point, found, lost, tolerances.tol)
    if problem.polyhedral or (error <= tolerances.acceptable_tol).all():
        return error
    inside = optimality.within_cones(problem, results.best)
    return error.minimum(optimality.interior_error(problem, inside)[1])
