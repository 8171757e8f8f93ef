"""Runs `newton_step` on a user's function, and guards it: no direction, a ray, a saddle."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, inf_norm, probe, put, safe_norm, take
from ..operators.base import equilibrate
from ..problems import Point
from ..solution import Status
from ..termination.optimality import Verdict, relative_violation
from ..tolerances import Tolerances, precision
from .loop import Budget, Loop, State, mark
from .newton import Method, newton_step
from .options import GDNM, GRNM
from .smooth import Jet, SmoothFunction

# By default GRNM's steps may be this many times the problem's own scale of length.
_LONGEST_STEP = 100.0
# When a full step is cut short by the default c and not by curvature, c shrinks by this factor.
_RELAXATION = 10.0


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
            return equilibrate(point.hessian, self.phi.weight)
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
