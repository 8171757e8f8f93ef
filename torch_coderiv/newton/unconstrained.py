"""GDNM and GRNM on any C^{1,1} function: Algorithms 1 and 2 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, peak, probe, take
from ..precision import tiny
from ..solution import Status
from .curvature import Map, balance, curves_down, solve_shifted, uniform_weight
from .loop import OPEN, Ledger, State, mark_failed, run
from .options import GDNM, GRNM, Accuracy
from .search import backtrack

# By default GRNM's steps may be this many times the problem's own scale of length.
_REACH = 100.0
# When a full step is cut short by the default c and not by curvature, c shrinks by this factor.
_RELAXATION = 10.0


@dataclass(frozen=True)
class Jet:
    """The function's value and gradient at `x`, and the product with a generalized Hessian."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Map


@dataclass(frozen=True)
class Model:
    """A function of `(problems, n)`, always evaluated for all of them, and its Newton direction."""

    jet: Callable[[Tensor], Jet]
    direction: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    method: GDNM | GRNM
    accuracy: Accuracy
    start: Tensor


@dataclass(frozen=True)
class Gauge:
    """The scales against which a gradient counts as small.

    Attributes:
        weight: Turns `x` into units in which the Hessian's rows have about unit norm.
        pull: The largest that the gradient has been, or that the start was, in those units.
        recent: How large each entry of the gradient has lately been.
    """

    weight: Tensor
    pull: Tensor
    recent: Tensor

    def at(self, model: Model, jet: Jet) -> "Gauge":
        """The scales at the next point."""
        if model.direction is None:
            weight = balance(jet.hessian, self.weight)
        else:  # The user has gone to some trouble to avoid products.
            weight = uniform_weight(jet.hessian, jet.x)
        size = jet.gradient.abs()
        scaled = torch.where(weight > 0, size / weight, 0) + (weight * model.start).abs()
        return Gauge(weight, self.pull.maximum(peak(scaled)), size.maximum(self.recent / 2))

    def residual(self, model: Model, jet: Jet) -> Tensor:
        """The largest entry of the gradient, relative to the terms that make it up.

        Those are hidden inside the function, but `x` and the value bound them. `x` counts in full
        only as far as `pull`, or a point far out in a flat direction would pass. Beyond that it
        adds just what rounding must cost, and so does the value, which may hold any constant.
        """
        accuracy, size = model.accuracy, jet.gradient.abs()
        rounding = 4 * accuracy.eps / max(accuracy.accept, accuracy.finest)
        # The distance travelled gives a scale to a minimiser at the origin.
        extent = jet.x.abs() + accuracy.eps**0.25 * (jet.x - model.start).abs()
        reach = peak(self.weight * extent)
        if model.direction is None:  # A large coordinate excuses only those that it acts on.
            felt = [jet.hessian(test * extent).abs() for test in probe(2, size.shape[1], size)]
            reach = reach.minimum(self.weight * extent + sum(felt) / self.weight)
        reach = reach.minimum(self.pull * (1e-2 / accuracy.eps))
        scale = reach.minimum(self.pull) + rounding * (reach + jet.value.abs().sqrt())
        terms = torch.where(self.weight > 0, self.weight * scale, self.recent)
        return peak(size / (size + terms).clamp(min=tiny(size.dtype)))


@dataclass(frozen=True, eq=False)
class _Running(Batched):
    rows: Tensor


@dataclass(frozen=True, eq=False)
class Unconstrained(State):
    """The function takes the whole batch, so only the last three fields drop finished problems."""

    problem: _Running
    model: Model
    jet: Jet
    gauge: Gauge
    c: Tensor
    answer: Tensor
    residual: Tensor
    status: Tensor

    @staticmethod
    def start(model: Model, status: Tensor) -> "Unconstrained":
        """The state at the model's start, with the default of `c` worked out."""
        x, method = model.start, model.method
        jet, zero = model.jet(x), torch.zeros_like(x[:, :1])
        running = _Running(torch.arange(len(x), device=x.device))
        gauge = Gauge(torch.ones_like(x), zero, zero)
        state = Unconstrained(running, model, jet, gauge, zero, x, zero, status)._at(jet, status)
        if not isinstance(method, GRNM):
            return state
        return state.replace(c=state._default_c() if method.c is None else zero + method.c)

    def take(self, rows: Tensor) -> "Unconstrained":
        names = ("problem", "answer", "residual", "status")
        return self.replace(**{name: take(getattr(self, name), rows) for name in names})

    def advance(self) -> "Unconstrained":
        jet, method = self.jet, self.model.method
        residual = torch.zeros_like(self.c).index_copy_(0, self.problem.rows, self.residual)
        d, status = self._direction(residual)
        slope = dot(jet.gradient, d)
        status = mark_failed(~slope.isfinite() & (status == OPEN), Status.NOT_FINITE, status)
        d = torch.where((residual > 0) & (status == OPEN) & (slope < 0), d, 0)
        end = self._search(d, residual)
        stuck = (end.x == jet.x).all(1, keepdim=True) & (status == OPEN)
        status = mark_failed(stuck, Status.STALLED, status)
        c, step = self.c, end.x - jet.x
        held_back = (_length(c * step) > 0.5) & (residual > self.model.accuracy.floor)
        if held_back.any():
            status = mark_failed(held_back & self._is_ray(end, step), Status.UNBOUNDED, status)
            if isinstance(method, GRNM) and method.c is None:
                c = torch.where(held_back, c / _RELAXATION, c)
        return self.replace(c=c)._at(end, status)

    def _direction(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The solution of `(H + c |gradient|) d = -gradient`, and any failure met on the way."""
        model, jet, eps = self.model, self.jet, self.model.accuracy.eps
        shift = self.c * _length(jet.gradient)
        if model.direction is not None:
            d = model.direction(jet.x, jet.gradient, shift)
            return d, torch.full_like(shift, OPEN, dtype=torch.int64)
        rhs = torch.where(residual > 0, -jet.gradient, 0)
        d, pivot, concave, _ = solve_shifted(jet.hessian, self.gauge.weight, shift, rhs, residual)
        status = mark_failed((pivot <= eps) & isinstance(model.method, GDNM), Status.SINGULAR)
        return d, mark_failed(concave, Status.NOT_CONVEX, status)

    def _search(self, d: Tensor, residual: Tensor) -> Jet:
        """Armijo's rule. Where values cancel, the mean of two slopes stands in for their change."""
        model, jet, eps = self.model, self.jet, self.model.accuracy.eps
        close, rounding, end = residual < eps**0.3, 16 * eps * jet.value.abs(), jet

        def excess(t: Tensor) -> Tensor:
            nonlocal end
            end = model.jet(jet.x + t * d)
            change, by_slopes = end.value - jet.value, t * dot(jet.gradient + end.gradient, d) / 2
            best = torch.where(close, torch.minimum(by_slopes, change), change)
            return torch.where(change.abs() <= rounding, by_slopes, best)

        t = backtrack(excess, dot(jet.gradient, d), model.method.sigma, model.method.beta, eps)
        return end if (t > 0).all() else model.jet(jet.x + t * d)

    def _is_ray(self, end: Jet, step: Tensor) -> Tensor:
        """Whether the function has no curvature along `step`, and still falls very far out."""
        eps, scaled = self.model.accuracy.eps, self.gauge.weight * step
        flat = dot(step, self.jet.hessian(step)) <= 4 * eps * dot(scaled, scaled)
        if not flat.any():
            return flat
        far = self.model.jet(end.x + flat * step * eps**-0.6)
        falling = dot(far.gradient, step) < dot(end.gradient, step).clamp(max=0) / 2
        return flat & falling & (far.value < -end.value.abs())

    def _at(self, jet: Jet, status: Tensor) -> "Unconstrained":
        gauge = self.gauge.at(self.model, jet)
        undefined = ~peak(gauge.weight).isfinite() & peak(jet.gradient).isfinite()
        if undefined.any():
            # Autograd has no second derivative of `norm(x) ** 2` at zero, for example. A
            # generalized Hessian is a limit of those nearby, so one of these will do.
            nudge = 4 * self.model.accuracy.eps * jet.x.abs() + tiny(jet.x.dtype) ** 0.2
            nearby = self.model.jet(jet.x + undefined * nudge)
            jet = Jet(jet.x, jet.value, jet.gradient, nearby.hessian)
            gauge = self.gauge.at(self.model, jet)
        residual = gauge.residual(self.model, jet)
        finite = (jet.value + peak(jet.gradient) + peak(gauge.weight)).isfinite()
        status = mark_failed(~finite, Status.NOT_FINITE, status)
        moved = (jet.x != self.model.start).any(1, keepdim=True)
        status = mark_failed(jet.value.isneginf() & moved, Status.UNBOUNDED, status)
        answer, residual, status = (take(v, self.problem.rows) for v in (jet.x, residual, status))
        return self.replace(jet=jet, gauge=gauge, answer=answer, residual=residual, status=status)

    def _default_c(self) -> Tensor:
        """The scale of length is that of `x` or of a Newton step, or else where `fn` meets zero."""
        jet, weight = self.jet, self.gauge.weight
        newton = _length(torch.where(weight > 0, jet.gradient / weight / weight, 0))
        linear = (jet.value.abs() / _length(jet.gradient)).nan_to_num(0, 0)
        length = _length(jet.x).maximum(torch.where(newton > 0, newton, linear))
        return 1 / (_REACH * torch.where(length > 0, length, 1))


def minimize_batch(model: Model, ledger: Ledger) -> Tensor:
    """Fill in the ledger, and return an estimate of the Hessian's norm at each answer."""
    state = Unconstrained.start(model, ledger.status.clone())
    run(state, ledger, ledger.max_iter, ledger.max_iter)
    jet = model.jet(ledger.x)
    weight = state.gauge.at(model, jet).weight
    if model.direction is None:  # A stationary point must not be a saddle.
        ledger.fail(state.problem.rows, curves_down(jet.hessian, weight), Status.NOT_CONVEX)
    return peak(weight).square()


def _length(v: Tensor) -> Tensor:
    """The Euclidean norm of each row, safe from overflow and underflow in the squares."""
    scale = peak(v).clamp(min=tiny(v.dtype))
    return scale * torch.linalg.vector_norm(v / scale, dim=1, keepdim=True)
