"""What happens between the last step and the answer: exact ties, last checks, and rounding."""

import torch
from torch import Tensor

from ..batch import any_entry, rows_where, select
from ..methods.loop import Loop, mark
from ..methods.results import Results
from ..penalties import Polyhedral
from ..problem import Problem
from ..solution import Status
from ..termination.certificate import Sizes, magnified, on_face
from ..termination.convexity import is_saddle
from ..termination.kkt import with_subgradient
from ..termination.rays import lies_on_ray
from ..termination.rule import residual
from ..tolerances import ROWS_ROUNDINGS, WIDEST_DIAGONAL, precision


def finish(problem: Problem, loop: Loop, result: torch.dtype) -> None:
    """Check the answers against the problem as it was given, and round them to `result`."""
    rows, results, work = problem.rows, loop.results, problem.f.q.dtype
    if results.uncertainty is not None:
        problem = problem.replace(
            f=problem.f.replace(uncertainty=select(results.uncertainty, rows))
        )
    if results.certified is None:
        results.fail(rows, lies_on_ray(problem, loop.latest(problem)), Status.UNBOUNDED)
    if problem.polyhedral:
        _snap(problem, problem.polyhedral, loop)
    if problem.kkt:
        results.update(rows, x=with_subgradient(problem, select(results.x, rows)))
    x, diagonal = select(results.x, rows), problem.scaling.diagonal
    if results.definite is not None and not problem.f.convex:
        results.fail(rows, is_saddle(problem, x, select(results.definite, rows)), Status.NOT_CONVEX)
    if diagonal is not None and problem.least_subgradient(problem.iterate(x)) is None:
        # A prox with one step cannot tell the error in columns that are far below the others.
        spread = torch.where(diagonal > 0, problem.scaling.metric / diagonal, 1).amax(1, True)
        unseen = (
            (spread > WIDEST_DIAGONAL[results.certified is not None]) * spread * precision(work).eps
        )
        results.update(rows, residual=select(results.residual, rows).maximum(unseen))
    loop.conclude(rows)
    if results.u is not None:
        x = _fix_face(problem, results)
    if (eps := max(precision(result).eps, problem.f.data_eps)) > precision(work).eps:
        _round(problem, loop, x.to(result).to(work), eps)


def _fix_face(problem: Problem, results: Results) -> Tensor:
    """Give the derivative a `u` whose prox is `x`. It could not find one from a rounded `x`."""
    rows = problem.rows
    x, converged = select(results.x, rows), select(results.status, rows) == Status.CONVERGED
    gradient = problem.f.gradient(x)
    if problem.kkt:
        least, step = problem.violation(x, gradient), problem.scaling.step
        results.update(rows, u=x - step * (gradient - least), step=step.expand_as(x))
        return x
    if results.misfit is not None:
        fit, rho, scaling = problem.fit(), select(results.misfit, rows), problem.scaling
        refined = ~rho[:, :1].isnan() & converged
        gradient = torch.where(refined, fit.gradient(x, rho), gradient)
        long = magnified(problem, Sizes.at(problem, x, fit.norm(x, rho))).scaling
        problem = problem.with_lipschitz(torch.where(refined, long.lipschitz, scaling.lipschitz))
    u, fixed = on_face(problem, problem.iterate(x, gradient))
    x = torch.where(converged, fixed, x)
    results.update(rows, x=x, u=u, step=problem.scaling.step.expand_as(x))
    return x


def _snap(problem: Problem, g: Polyhedral, loop: Loop) -> None:
    """Put on a bound or a kink each coordinate that only rounding keeps off it."""
    targets = [bound for bound in (g.lower, g.upper) if bound is not None]
    if g.mu is not None:
        targets.append(g.clip(torch.zeros_like(g.mu).masked_fill_(g.mu == 0, torch.inf)))
    if not targets:
        return
    results, tol = loop.results, loop.tolerances.tol
    x = snapped = select(results.x, problem.rows)
    rounding = torch.addcdiv(x.abs(), problem.f.q.abs(), problem.scaling.metric)
    if problem.kkt:  # The rows carry the rounding of each coordinate to the others.
        rounding = rounding + ROWS_ROUNDINGS * problem.scaling.x_norm(x) / problem.scaling.root
    rounding *= 4 * precision(x.dtype).eps
    for target in targets:
        snapped = torch.where((x - target).abs_() <= rounding, target, snapped)
    if not len(moved := rows_where(any_entry(snapped != x))):
        return
    problem, x, snapped = problem.take(moved), x[moved], snapped[moved]
    before, after = results.residual[problem.rows], residual(problem, problem.iterate(snapped), tol)
    harmless = after <= before.clamp(min=tol)
    results.update(problem.rows, x=torch.where(harmless, snapped, x))


def _round(problem: Problem, loop: Loop, x: Tensor, eps: float) -> None:
    """Measure the residual at the point that is returned, against what its precision allows."""
    tol, status = loop.tolerances.after_rounding(eps), select(loop.results.status, problem.rows)
    # Rounding takes x off a curved boundary, which only the prox's residual forgives.
    problem = problem.replace(scaling=problem.scaling.replace(diagonal=None))
    found = residual(problem, problem.iterate(x), max(tol, 8 * eps), eps)
    if (spoilt := (status == Status.CONVERGED) > (found <= tol)).any():
        status = mark(spoilt, Status.STALLED, status)
        if not loop.tolerances.chosen:  # The ridge that made it convex has changed the answer.
            mended = problem.f.uncertainty > precision(x.dtype).eps
            status = mark(spoilt & mended, Status.NOT_CONVEX, status)
        status = mark(spoilt & ~found.isfinite(), Status.NOT_FINITE, status)
    loop.results.update(problem.rows, x=x, residual=found, status=status)
