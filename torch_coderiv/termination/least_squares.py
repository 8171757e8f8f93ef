"""The certificate of least squares: a backward error in `A` and `b`, and not in `A' A`.

A small gradient proves little along a flat direction. So, with unit columns, `x` is certified if
there is a vector `rho` for which

    |A x - b - rho| <= tol * size,           size = |A| |x| + |b|,
    |violation| <= tol * |rho|

where `violation` is that of the optimality condition with `A' rho` as the gradient. Then `x` is
the exact solution for data within about `tol` of `A` and `b`. The computed misfit will not do for
`rho`, as its rounding is too large: `rho` is that misfit after a Newton step's correction.
"""

from typing import Any

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, probe, ratio, safe_norm
from ..linalg import factor
from ..linalg.blocks import inverse_factor
from ..losses import Fit
from ..operators import Hessian
from ..penalties import Polyhedral
from ..problems import FitProblem, Point, Problem, Statement
from ..problems.fit import data_size
from ..tolerances import (
    DEFINITE_SLACK,
    DUAL_WEIGHT,
    MOST_CONDITION,
    OBJECTIVE_TOL,
    POOLED_SLACK,
    PRIMAL_WEIGHT,
    Tolerances,
    precision,
)

# The most columns of a wide design that are multiplied out to judge its conditioning.
_LARGEST_FORMED = 1024


def certificate(problem: FitProblem, point: Point) -> tuple[Point, Tensor]:
    """The larger of the two backward errors, weighted, with the point's misfit as `rho`."""
    fit, sizes, root = problem.data, problem.sizes(point), problem.scaling.root
    sharp, x, levels = problem.sharpened(point), point.x, precision(point.x.dtype)
    iterate = sharp.iterate(x, point.gradient)
    dual, own = inf_norm(iterate.r * root), sizes.data
    if problem.polyhedral:  # What only rounding keeps off a kink goes on it.
        close = dual <= sizes.data / levels.growth
        x = torch.where(close & ~sharp.jacobian(iterate).diagonal, iterate.v, x)
    misfit = fit.misfit(x)
    primal = safe_norm(misfit - point.misfit)
    found = torch.maximum(PRIMAL_WEIGHT * primal, DUAL_WEIGHT * dual) / sizes.data
    if (least := problem.unpooled_violation(x, point.gradient)) is not None:
        # Pooling hides small columns from `r`, so each is also judged in its own units.
        own = data_size(problem.replace(scaling=(units := problem.scaling.unpooled())), x)
        dual = inf_norm(least / units.root * (POOLED_SLACK * units.root < root)) / sizes.gradient
        found = found.maximum(PRIMAL_WEIGHT * primal / own)
        found = found.maximum(DUAL_WEIGHT * dual / POOLED_SLACK)
    # An exact fit has zero for rho. Its rounding would free every coordinate that is on a tie.
    primal, dual = fit.norm(x, misfit), inf_norm(sharp.iterate(x, torch.zeros_like(x)).r * root)
    fitted = torch.maximum(PRIMAL_WEIGHT * primal / own, DUAL_WEIGHT * dual / sizes.data)
    exact = fitted <= found.clamp(min=levels.noise)
    too_high = ~(relative_objective(problem, fit, x) <= problem.ceiling)
    return Point(x, misfit=point.misfit * ~exact), torch.where(exact, fitted, found) + too_high


def fit_error(given: Statement, point: Point, tolerances: Tolerances) -> Tensor:
    """For a fit with terms or a cost: the same two errors where they are too large, and else zero.

    Even a small error in the gradient of `A'A` can hide a large one in `x`. `rho` is the point's
    misfit, or where it has none that of its `x`, or zero.
    """
    f, x, fit, accepted = given.f, point.x, given.f.whole_fit(), tolerances.acceptable_tol
    allowed: Any = max(DEFINITE_SLACK * tolerances.strict.tol, accepted * tolerances.chosen)
    rho = own = fit.misfit(x)
    if point.misfit is not None:
        rho = torch.where(point.misfit.isnan(), own, point.misfit)
        allowed = torch.where(point.misfit[:, :1].isnan(), allowed, accepted)
    norms, error = f.hessian.diagonal(x).sqrt(), torch.full_like(x[:, :1], torch.inf)
    size = safe_norm(norms * x) + f.b_norm
    trials = [point.replace(misfit=rho), point.replace(misfit=0 * rho)]
    if given.C is not None:  # Where `h` is least, an exact fit needs no multipliers at all.
        trials.append(trials[1].replace(y=point.y * (given.h.value(point.z) > 0)[:, None]))
    for tried in trials:
        dual = _dual_error(given, fit, tried, norms, size)
        error = error.fmin(dual.maximum(ratio(safe_norm(own - tried.misfit), size)))
        if (passes := error <= allowed).all():
            return 0 * error
    return error.masked_fill(passes | _is_well_conditioned(f.hessian, x), 0)


def _dual_error(given: Statement, fit: Fit, point: Point, norms: Tensor, size: Tensor) -> Tensor:
    x, rho, cost = point.x, point.misfit, given.f.cost
    # What an exact fit leaves of its misfit and its multipliers is far below any rounding.
    gradient, floor = fit.gradient(x, rho), precision(x.dtype).eps ** 2 * size
    terms = norms * (fit.norm(x, rho) + floor)
    if cost is not None:
        gradient, terms = gradient + cost, terms + cost.abs()
    if given.C is not None:
        gradient = gradient + given.C.rmv(point.y)
        terms = terms + given.C.magnitudes.rmv(given.h.pooled_diagonal(point.y.abs()))
    if given.C is not None and not isinstance(given.h, Polyhedral):
        terms = terms.masked_fill(norms == 0, torch.inf)  # These have had the cones' own rule.
    return inf_norm(ratio(given.g.least_subgradient(x, gradient, x).abs(), terms))


def _is_well_conditioned(Q: Hessian, x: Tensor) -> bool:
    """Whether `A'A` keeps so many digits that no certificate on `A` is needed."""
    if not Q.matrix.dense or (Q.design and Q.matrix.shape[1] > _LARGEST_FORMED):
        return False
    if (outside := Q.diagonal(x) == 0).any():  # A variable that is not in the fit loses nothing.
        Q = Q.replace(ridge=outside + (0 * x[:1] if Q.ridge is None else Q.ridge))
    (R, definite), root = inverse_factor(Q, x), Q.diagonal(x).sqrt()
    y = R.rmv(R.mv(probe(1, x.shape[1], x) * root)) * root
    return bool((definite & (inf_norm(y) <= MOST_CONDITION[x.dtype] / 100)).all())


def relative_objective(problem: Problem, fit: Fit, x: Tensor) -> Tensor:
    """`f + g` at a feasible point, in units of about `|b|^2`."""
    unit = problem.scaling.q_norm + problem.f.b_norm
    penalty = problem.g.value(x)[:, None] / unit / unit
    return (fit.norm(x, fit.misfit(x)) / unit).square() / 2 + penalty


def objective_ceiling(problem: Problem, fit: Fit, x: Tensor) -> Tensor:
    """The relative objective at `x`, and what rounding may add to that of a better point."""
    value, unit = relative_objective(problem, fit, x), problem.scaling.q_norm + problem.f.b_norm
    noise = 16 * precision(x.dtype).noise * data_size(problem, x) / unit
    return value + OBJECTIVE_TOL * value.abs() + noise * (noise + value.abs().sqrt())


def bound_on_residual(problem: Problem, x: Tensor, definite: Tensor) -> Tensor:
    """The certificate's residual with the true misfit as `rho`, bounded without a product with `A`.

    It is small enough unless the misfit is far below `b`, so most problems need nothing more.
    """
    f, scaling, levels = problem.f, problem.scaling, precision(x.dtype)
    point, size = problem.iterate(x), data_size(problem, x)
    share = (f.b_norm / size).square() + dot(x / size, (point.gradient + f.q) / size)
    misfit = (share - levels.noise).clamp_(min=levels.tiny).sqrt_() * size
    violation = point.r / (scaling.step * scaling.root)
    if (least := problem.unpooled_violation(x, point.gradient)) is not None:
        violation = violation.abs().maximum((least / scaling.unpooled().root).abs() / POOLED_SLACK)
    # A copy of a free column has the same violation.
    inside = inf_norm(violation * definite)
    worst = torch.maximum(inside / DEFINITE_SLACK, inf_norm(violation).sub_(inside, alpha=2))
    # A free block that was factorised is not flat enough for the last few roundings to matter.
    unfactorised = any_entry(x != 0) > any_entry(definite)
    rounding = torch.where(unfactorised, size, size / DEFINITE_SLACK)
    return DUAL_WEIGHT * worst.add_(rounding, alpha=levels.eps) / misfit


def is_fit_ray(problem: Problem, fit: Fit, d: Tensor) -> Tensor:
    """Whether `A d` is zero to rounding for the unit direction `d`, and the penalty falls."""
    flat = 4 * precision(d.dtype).noise * problem.scaling.lipschitz.sqrt()
    falls = problem.g.value(d)[:, None] < -flat * problem.f.b_norm
    return (fit.norm(d, fit.design.mv(d)) <= flat) & falls


def is_determined(problem: Problem, x: Tensor) -> Tensor:
    """Whether the backward error of float32 bounds the error in the objective too.

    It does if the fit is exact, if weights or bounds limit how far off the solution can be, or if
    the Hessian is well-conditioned on the coordinates that are free or nearly so.
    """
    fit, scaling, levels = problem.fit(), problem.scaling, precision(x.dtype)
    misfit, point = fit.norm(x, fit.misfit(x)), problem.iterate(x)
    size = data_size(problem, x)
    error = levels.noise * (misfit + size / DEFINITE_SLACK) * scaling.root
    reduced = problem.reduced(point)
    unpenalised = problem.g.value(x)[:, None] == 0
    determined = (misfit <= 8 * levels.noise * problem.f.b_norm) & unpenalised
    if isinstance(g := problem.g, Polyhedral):
        lower, upper = g.bounds()
        if g.mu is not None:
            determined |= inf_norm(error / g.mu) <= OBJECTIVE_TOL
        determined |= (error / misfit * (upper - lower) / misfit).sum(1, True) <= OBJECTIVE_TOL
        free = g.free_at(x)
        for gradient in (point.gradient + error, point.gradient - error):
            free = free | (g.least_subgradient(x, gradient, scaling.scale) != 0)
        reduced = reduced.replace(free=free)
    if determined.all():
        return determined
    test = reduced.root()(probe(1, x.shape[1], x).sign() * scaling.root)
    y, pivot = factor(problem.f.hessian, reduced, tol=levels.half).solve(test)
    left = reduced.root()(test - problem.f.hessian(y) - reduced.penalty_product(y))
    solved = (pivot > 0) & (inf_norm(left / scaling.root) < 0.1)
    return determined | (solved & (inf_norm(y * scaling.root) * levels.eps < 0.1))
