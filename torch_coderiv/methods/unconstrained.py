"""A user's convex function with a Lipschitz gradient, as `newton_step` needs it; and the guards on
those steps: no direction, a ray, a saddle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, dot, inf_norm, probe, put, safe_norm, take
from ..linalg.cg import conjugate_gradients
from ..operators.base import row_weights
from ..problems import Point
from ..solution import Status
from ..termination.optimality import Verdict, relative_violation
from ..tolerances import Tolerances, precision
from .loop import Budget, Loop, State, mark
from .newton import Method, newton_step
from .options import GDNM, GRNM

# Up to this order a Newton system is cheap enough to solve to the last digits at every step.
_SMALL = 64
# The products allowed for a larger one: first unscaled, then scaled. Any iterate is a descent.
_UNSCALED_LIMIT, _SCALED_LIMIT = 400, 2000
# By default GRNM's steps may be this many times the problem's own scale of length.
_LONGEST_STEP = 100.0
# When a full step is cut short by the default c and not by curvature, c shrinks by this factor.
_RELAXATION = 10.0


class Jet(NamedTuple):
    """The function's value and gradient at `x`, and the product with a generalized Hessian."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class SmoothFunction(Batched):
    """A function of `(problems, n)`, which is always evaluated for all of them.

    Attributes:
        direction: The user's own solver of the Newton system, if there is one.
        weight: Turns `x` into units in which the Hessian's rows have about unit norm.
        residual: How far each problem is from solved. One at zero stays where it is.
    """

    jet: Callable[[Tensor], Jet]
    direction: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    weight: Tensor
    residual: Tensor

    def gradient(self, point: Jet) -> Tensor:
        """`grad phi(x)`."""
        return point.gradient

    def newton_direction(self, point: Jet, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """Step 3 of Algorithm 1, or with `mu` of Algorithm 2."""
        shift = torch.zeros_like(self.residual) if mu is None else mu
        if self.direction is not None:
            d = self.direction(point.x, gradient, shift)
        else:
            d, pivot = self._solve(point, shift, torch.where(self.residual > 0, -gradient, 0))
            singular = pivot <= (precision(d.dtype).eps if mu is None else 0)
            d = d.masked_fill(singular, torch.nan)
        return d.masked_fill((dot(gradient, d) >= 0) | ~(self.residual > 0), 0)

    def change(self, point: Jet, d: Tensor) -> Callable[[Tensor], Tensor]:
        """Where two values cancel, the mean of two slopes stands in for their difference."""
        levels = precision(d.dtype)
        close, rounding = self.residual < levels.half**0.5, levels.noise * point.value.abs()

        def change(tau: Tensor) -> Tensor:
            end = self.jet(point.x + tau * d.nan_to_num())
            by_values = end.value - point.value
            by_slopes = tau * dot(point.gradient + end.gradient, d) / 2
            best = torch.where(close, torch.minimum(by_slopes, by_values), by_values)
            return torch.where(by_values.abs() <= rounding, by_slopes, best)

        return change

    def curves_down(self, point: Jet) -> Tensor:
        """Whether a short Krylov search finds negative curvature."""
        n, levels = self.weight.shape[1], precision(self.weight.dtype)
        shift, rhs = levels.half * self.weight.square(), probe(1, n, self.weight) * self.weight
        return (
            _scaled_solve(point, self.weight, shift, rhs, levels.regularization, min(2 * n, 100))[1]
            < 0
        )

    def _solve(self, point: Jet, shift: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Solve `(H + shift) d = rhs`, closely enough for a superlinear rate."""
        n, levels, weight = rhs.shape[1], precision(rhs.dtype), self.weight
        # Solving for the rounding error in rhs would send d far along any flat direction.
        tol = (4 * levels.eps / self.residual).clamp(levels.regularization, 0.1)
        if n <= _SMALL:
            return _scaled_solve(point, weight, shift, rhs, tol, 10 * n + 20)[:2]
        tol = tol.maximum(self.residual.clamp(max=1e-4))
        # Scaling would spread the one repeated eigenvalue of a ridge plus a matrix of low rank.
        limit = min(2 * n, _UNSCALED_LIMIT)
        plain, pivot, enough = _scaled_solve(point, inf_norm(weight), shift, rhs, tol, limit)
        if (enough := enough & (pivot > levels.eps)).all():
            return plain, pivot
        d, pivot, solved = _scaled_solve(point, weight, shift, rhs, tol, min(10 * n, _SCALED_LIMIT))
        better = enough | (~solved & (dot(rhs, plain) > dot(rhs, d)))
        return torch.where(better, plain, d), torch.where(enough, 1, pivot)


def _scaled_solve(
    point: Jet, weight: Tensor, shift: Tensor, rhs: Tensor, tol: Tensor | float, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Conjugate gradients, scaled on both sides so that no product leaves the dtype's range."""
    diagonal = weight.square() + shift
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()

    def product(y: Tensor) -> Tensor:
        return torch.addcmul(point.hessian(y * scale), shift, y * scale).mul_(scale)

    flat = precision(rhs.dtype).eps ** 2
    y, pivot, solved = conjugate_gradients(product, rhs * scale, None, tol, limit, flat)
    return y * scale, pivot, solved


@dataclass(frozen=True, eq=False)
class _Running(Batched):
    index: Tensor


@dataclass(frozen=True, eq=False)
class UnconstrainedNewton(State):
    """The function takes the whole batch, so only the last four fields drop finished problems.

    Attributes:
        relaxes: Whether `c` is the default, which may shrink.
        q_norm: The largest that the gradient has been, or that the start was, in `phi`'s units.
        recent: How large each entry of the gradient has lately been.
    """

    phi: SmoothFunction
    method: Method
    relaxes: bool
    tolerances: Tolerances
    start: Tensor
    point: Jet
    q_norm: Tensor
    recent: Tensor
    problem: _Running
    proposal: Point
    residual: Tensor
    status: Tensor

    def take(self, problems: Tensor) -> "UnconstrainedNewton":
        names = ("problem", "proposal", "residual", "status")
        return self.replace(**{name: take(getattr(self, name), problems) for name in names})

    def judged(self, tolerances: Tolerances) -> Verdict:
        """Only the state knows the scales."""
        return Verdict(self.proposal, self.residual)

    def advance(self) -> "UnconstrainedNewton":
        start, method = self.point, self.method
        residual = put(torch.zeros_like(self.q_norm), self.problem.index, self.residual)
        x = newton_step(self.phi.replace(residual=residual), start, method)

        failed = ~inf_norm(x).isfinite()
        singular = method.c is None and self.phi.direction is None
        end = self.phi.jet(torch.where(failed, start.x, x))
        status = mark((end.x == start.x).all(1, keepdim=True), Status.STALLED)
        if failed.any():
            status = mark(failed, Status.SINGULAR if singular else Status.STALLED, status)
            status = mark(failed & self.phi.curves_down(start), Status.NOT_CONVEX, status)
        if method.c is not None:
            step = end.x - start.x
            held_back = (safe_norm(method.c * step) > 0.5) & (residual > self.tolerances.stall_tol)
            if held_back.any():
                status = mark(held_back & self._is_ray(end, step), Status.UNBOUNDED, status)
                c = torch.where(held_back & self.relaxes, method.c / _RELAXATION, method.c)
                method = method.replace(c=c)
        return self.replace(method=method).at(end, status)

    def at(self, point: Jet, status: Tensor) -> "UnconstrainedNewton":
        """The state at a new point, with its scales and its residual."""
        levels, size = precision(point.x.dtype), point.gradient.abs()
        weight = self._weight(point)
        if (undefined := ~inf_norm(weight).isfinite() & inf_norm(size).isfinite()).any():
            # Autograd has no second derivative of `norm(x) ** 2` at zero, for example. A
            # generalized Hessian is a limit of those nearby, so one of these will do.
            nudge = levels.noise * point.x.abs() + levels.tiny**0.2
            point = point._replace(hessian=self.phi.jet(point.x + undefined * nudge).hessian)
            weight = self._weight(point)
        scaled = torch.where(weight > 0, size / weight, 0) + (weight * self.start).abs()
        state = self.replace(
            phi=self.phi.replace(weight=weight),
            point=point,
            q_norm=self.q_norm.maximum(inf_norm(scaled)),
            recent=size.maximum(self.recent / 2),
        )
        finite = (point.value + inf_norm(size) + inf_norm(weight)).isfinite()
        status = mark(~finite, Status.NOT_FINITE, status)
        moved = (point.x != self.start).any(1, keepdim=True)
        status = mark(point.value.isneginf() & moved, Status.UNBOUNDED, status)
        found = {"proposal": Point(point.x), "residual": state._residual(), "status": status}
        return state.replace(**{name: take(v, self.problem.index) for name, v in found.items()})

    def _weight(self, point: Jet) -> Tensor:
        if self.phi.direction is None:
            return row_weights(point.hessian, self.phi.weight)
        # The user has gone to some trouble to avoid products: one gives all the same weight.
        signs = probe(1, point.x.shape[1], point.x).sign().expand_as(point.x)
        return inf_norm(point.hessian(signs)).sqrt().expand_as(point.x)

    def _residual(self) -> Tensor:
        """The stopping rule. The terms of the gradient are hidden inside the function, but `x`
        and the value, which may hold any constant, bound them."""
        point, weight, levels = self.point, self.phi.weight, precision(self.start.dtype)
        # The distance travelled gives a scale to a minimiser at the origin.
        extent = point.x.abs() + levels.half**0.5 * (point.x - self.start).abs()
        x_norm = inf_norm(weight * extent)
        if self.phi.direction is None:  # A large coordinate excuses only those that it acts on.
            felt = sum(point.hessian(v * extent).abs() for v in probe(2, extent.shape[1], extent))
            x_norm = x_norm.minimum(weight * extent + felt / weight)
        x_norm = x_norm.minimum(100 * levels.growth * self.q_norm)
        share = 4 * levels.eps / max(self.tolerances.acceptable_tol, levels.finest)
        rounding = share * (x_norm + point.value.abs().sqrt())
        # A coordinate without curvature is judged against its own recent past.
        size = point.gradient.abs() / torch.where(weight > 0, weight, 1)
        own = size + torch.where(weight > 0, 0, self.recent) + levels.tiny
        x_norm, rounding = (torch.where(weight > 0, v, 0) for v in (x_norm, rounding))
        return relative_violation(size, own, x_norm, self.q_norm, rounding)

    def _is_ray(self, end: Jet, step: Tensor) -> Tensor:
        """Whether the function has no curvature along `step`, and still falls very far out."""
        levels, scaled = precision(step.dtype), self.phi.weight * step
        flat = dot(step, self.point.hessian(step)) <= 4 * levels.eps * dot(scaled, scaled)
        if not flat.any():
            return flat
        far = self.phi.jet(end.x + flat * step / levels.regularization)
        falling = dot(far.gradient, step) < dot(end.gradient, step).clamp(max=0) / 2
        return flat & falling & (far.value < -end.value.abs())


def minimize_batch(
    jet: Callable[[Tensor], Jet],
    direction: Callable[..., Tensor] | None,
    given: GDNM | GRNM,
    loop: Loop,
) -> Tensor:
    """Solve from the loop's points, and return an estimate of the Hessian's norm at each answer."""
    x, status = loop.results.best.x, loop.results.status
    zero, problems = torch.zeros_like(x[:, :1]), torch.arange(len(x), device=x.device)
    phi = SmoothFunction(jet, direction, torch.ones_like(x), zero)
    method = Method(given.sigma, given.beta)
    relaxes, point = isinstance(given, GRNM) and given.c is None, jet(x)
    state = UnconstrainedNewton(
        phi,
        method,
        relaxes,
        loop.tolerances,
        x,
        point,
        zero,
        zero,
        _Running(problems),
        Point(x),
        zero,
        status,
    ).at(point, status)
    if isinstance(given, GRNM):
        c = _default_c(state.point, state.phi.weight) if given.c is None else zero + given.c
        state = state.replace(method=method.replace(c=c))
    loop.run(state, Budget(loop.max_iter))
    state = state.at(jet(loop.results.best.x), status)
    if direction is None:  # A stationary point must not be a saddle.
        loop.results.fail(problems, state.phi.curves_down(state.point), Status.NOT_CONVEX)
    loop.conclude(problems)
    return inf_norm(state.phi.weight).square()


def _default_c(point: Jet, weight: Tensor) -> Tensor:
    """The scale of length is that of `x` or of a Newton step, or else where `fn` meets zero."""
    newton = safe_norm(torch.where(weight > 0, point.gradient / weight / weight, 0))
    linear = (point.value.abs() / safe_norm(point.gradient)).nan_to_num(0, 0)
    length = safe_norm(point.x).maximum(torch.where(newton > 0, newton, linear))
    return 1 / (_LONGEST_STEP * torch.where(length > 0, length, 1))
