"""The certificate of least squares: a backward error in `A` and `b`, and not in `A' A`.

A small gradient proves little along a flat direction. So, with unit columns, `x` is certified if
there is a vector `rho` for which

    |A x - b - rho| <= tol * size,           size = |A| |x| + |b|,
    |violation| <= tol * |rho|

where `violation` is that of the optimality condition with `A' rho` as the gradient. Then `x` is
the exact solution for data within about `tol` of `A` and `b`. The computed misfit will not do for
`rho`, as its rounding is too large: `rho` is that misfit after a Newton step's correction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, probe, safe_norm
from ..linalg import factor
from ..losses import Fit
from ..problem import Iterate, Problem
from ..tolerances import (
    DEFINITE_SLACK,
    DUAL_WEIGHT,
    OBJECTIVE_TOL,
    POOLED_SLACK,
    PRIMAL_WEIGHT,
    precision,
)


class Sizes(NamedTuple):
    """`|A| |x| + |b|` and `|rho|`. The latter has a floor, as an exact fit has no misfit."""

    data: Tensor
    misfit: Tensor

    @staticmethod
    def at(problem: Problem, x: Tensor, misfit_norm: Tensor | float) -> "Sizes":
        """The sizes at `x`."""
        scaling, levels = problem.scaling, precision(x.dtype)
        data = scaling.lipschitz.sqrt() * safe_norm(x * scaling.x_weight) + problem.f.b_norm
        data = data.clamp_(min=levels.tiny**0.5)
        return Sizes(data, misfit_norm + (problem.f.b_norm + levels.eps * data) / levels.growth)


def magnified(problem: Problem, sizes: Sizes) -> Problem:
    """The problem with a step so long that the prox shows a violation of `eps * |rho|`."""
    return problem.with_lipschitz(sizes.misfit / sizes.data)


def on_face(problem: Problem, point: Iterate) -> tuple[Tensor, Tensor]:
    """A `u`, and its prox: a feasible point on the face of `point.v`, and else near `point.x`."""
    u = point.u - problem.jacobian(point)(point.r)
    return u, problem.g.prox(u, problem.scaling.step)


class Certificate(NamedTuple):
    """A feasible point, its `rho`, and the larger of the two backward errors, weighted."""

    x: Tensor
    misfit: Tensor
    residual: Tensor


def certificate(
    problem: Problem, fit: Fit, z: Tensor, rho: Tensor, gradient: Tensor, feasible: bool
) -> Certificate:
    """Judge `z` if it is `feasible`, or else a point near it. `rho` gives this gradient."""
    sizes, root = Sizes.at(problem, z, fit.norm(z, rho)), problem.scaling.root
    long = magnified(problem, sizes)
    point = long.iterate(z, gradient)
    dual = inf_norm(point.r * root)
    if not feasible:
        x = on_face(long, point)[1]
    elif problem.polyhedral:  # What only rounding keeps off a kink goes on it.
        close = dual <= sizes.data / precision(z.dtype).growth
        x = torch.where(close & ~long.jacobian(point).diagonal, point.v, z)
    else:
        x = z
    misfit = fit.misfit(x)
    primal = safe_norm(misfit - rho)
    found = torch.maximum(PRIMAL_WEIGHT * primal, DUAL_WEIGHT * dual) / sizes.data
    own = sizes.data
    if (least := problem.least_subgradient(point.replace(x=x))) is not None:
        # Pooling hides small columns from `r`, so each is also judged in its own units.
        own, own_root = Sizes.at(problem.unpooled(), z, 0.0).data, problem.unpooled().scaling.root
        dual = inf_norm(least / own_root * (POOLED_SLACK * own_root < root)) / sizes.misfit
        primal = safe_norm(fit.misfit(z) - rho) / own
        found = found.maximum(PRIMAL_WEIGHT * primal).maximum(DUAL_WEIGHT * dual / POOLED_SLACK)
    # An exact fit has zero for rho. Its rounding would free every coordinate that is on a tie.
    exact = long.iterate(z, torch.zeros_like(z))
    fitted_x, misfit = (x, misfit) if feasible else (exact.v, fit.misfit(exact.v))
    primal, dual = fit.norm(fitted_x, misfit), inf_norm(exact.r * root)
    fitted = torch.maximum(PRIMAL_WEIGHT * primal / own, DUAL_WEIGHT * dual / sizes.data)
    better = fitted <= found.clamp(min=precision(z.dtype).noise)
    return Certificate(
        torch.where(better, fitted_x, x), rho * ~better, torch.where(better, fitted, found)
    )


def relative_objective(problem: Problem, fit: Fit, x: Tensor) -> Tensor:
    """`f + g` at a feasible point, in units of about `|b|^2`."""
    unit = problem.scaling.q_norm + problem.f.b_norm
    penalty = problem.g.value(x)[:, None] / unit / unit
    return (fit.norm(x, fit.misfit(x)) / unit).square() / 2 + penalty


def objective_ceiling(problem: Problem, fit: Fit, x: Tensor) -> Tensor:
    """The relative objective at `x`, and what rounding may add to that of a better point."""
    value, unit = relative_objective(problem, fit, x), problem.scaling.q_norm + problem.f.b_norm
    noise = 16 * precision(x.dtype).noise * Sizes.at(problem, x, 0.0).data / unit
    return value + OBJECTIVE_TOL * value.abs() + noise * (noise + value.abs().sqrt())


def bound_on_residual(problem: Problem, x: Tensor, definite: Tensor) -> Tensor:
    """The certificate's residual with the true misfit as `rho`, bounded without a product with `A`.

    It is small enough unless the misfit is far below `b`, so most problems need nothing more.
    """
    f, scaling, levels = problem.f, problem.scaling, precision(x.dtype)
    point, size = problem.iterate(x), Sizes.at(problem, x, 0.0).data
    share = (f.b_norm / size).square() + dot(x / size, (point.gradient + f.q) / size)
    misfit = (share - levels.noise).clamp_(min=levels.tiny).sqrt_() * size
    violation = (point.r / (scaling.step * scaling.root)).abs_()
    if (least := problem.least_subgradient(point)) is not None:
        violation = violation.maximum((least / scaling.unpooled().root).abs_() / POOLED_SLACK)
    # A free block that was factorised is not flat enough for the last few roundings to matter.
    inside, slack = inf_norm(violation * definite), DEFINITE_SLACK
    rounding = levels.eps * size / torch.where(any_entry(definite) | ~any_entry(x != 0), slack, 1)
    # A copy of a free column has the same violation.
    worst = torch.maximum(inside / slack, inf_norm(violation) - 2 * inside)
    return DUAL_WEIGHT * (worst + rounding) / misfit


def is_fit_ray(problem: Problem, fit: Fit, d: Tensor) -> Tensor:
    """Whether `A d` is zero to rounding for the unit direction `d`, and the penalty falls."""
    flat = 4 * precision(d.dtype).noise * problem.scaling.lipschitz.sqrt()
    return (fit.norm(d, fit.design.mv(d)) <= flat) & (
        problem.g.value(d)[:, None] < -flat * problem.f.b_norm
    )


def is_determined(problem: Problem, x: Tensor) -> Tensor:
    """Whether the backward error of float32 bounds the error in the objective too.

    It does if the fit is exact, if weights or bounds limit how far off the solution can be, or if
    the Hessian is well-conditioned on the coordinates that are free or nearly so.
    """
    fit, scaling, levels = problem.fit(), problem.scaling, precision(x.dtype)
    misfit, point = fit.norm(x, fit.misfit(x)), problem.iterate(x)
    size = Sizes.at(problem, x, misfit).data
    error = levels.noise * (misfit + size / DEFINITE_SLACK) * scaling.root
    reduced = problem.reduced(point)
    unpenalised = problem.g.value(x)[:, None] == 0
    determined = (misfit <= 8 * levels.noise * problem.f.b_norm) & unpenalised
    if g := problem.polyhedral:
        lower, upper = g.bounds()
        if g.mu is not None:
            determined |= inf_norm(error / g.mu) <= OBJECTIVE_TOL
        determined |= (error / misfit * (upper - lower) / misfit).sum(1, True) <= OBJECTIVE_TOL
        free = g.free_at(x)
        for gradient in (point.gradient + error, point.gradient - error):
            free = free | (g.least_subgradient(x, gradient, scaling.metric) != 0)
        reduced = reduced.replace(free=free)
    if determined.all():
        return determined
    test = reduced.root()(probe(1, x.shape[1], x).sign() * scaling.root)
    y, pivot = factor(problem.f.hessian, reduced, tol=levels.half).solve(test)
    left = reduced.root()(test - problem.f.hessian(y) - reduced.penalty_product(y))
    solved = (pivot > 0) & (inf_norm(left / scaling.root) < 0.1)
    return determined | (solved & (inf_norm(y * scaling.root) * levels.eps < 0.1))
