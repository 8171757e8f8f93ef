"""For singular problems with any penalty: GDNM inside a proximal-point method.

Each subproblem adds `|x - centre|^2 / (2 s)` to the objective. Minus its envelope with `gamma = s`
is convex, has `v = prox(centre - s grad f(x))` and the gradient `-Q r`, and its Newton matrix is
regularized by `1 / s`. For the Lasso this is the semismooth Newton augmented Lagrangian method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import any_entry, dot, inf_norm, safe_norm
from ..methods.loop import State, mark
from ..penalties import ProxJacobian
from ..problems import FitProblem, Iterate, Point, Problem
from ..solution import Status
from ..termination.farkas import is_ray, recession
from ..termination.least_squares import is_fit_ray
from ..tolerances import precision

# The first subproblem moves the point by about this share of its size, and is this easy at most.
_FIRST_TRAVEL, _LARGEST_SHIFT = 1e-3, 1e-2
# A later one should move it by about this share, and take few Newton steps.
_TRAVEL = 0.1
# The least and the most by which `s` grows after a subproblem.
_GROWTH = (1.5, 100.0)
# After this many Newton steps on a subproblem, full steps are no longer trusted on a curved face.
# After the second number, the subproblem is made so many times easier.
_TRUSTED_STEPS, _MOST_STEPS, _EASING = 8, 15, 10
# The shift stays this many times above the rounding of the gradient, which `s` magnifies.
_LEAST_SHIFT = 200
# An inexact direction costs a few more steps, each far cheaper.
_DIRECTION_TOL = 1e-3
# The step may be as short as this, where a prox step of cond(A) squared meets a kink.
_SHORTEST = 1e-32
# The number of rounds is fixed, so that none waits for the device.
_BISECTIONS, _SECANTS = 12, 4


@dataclass(frozen=True, eq=False)
class ProximalPoint(State):
    """`shift` is `1 / s` on a unit diagonal, and `inner` counts the steps on this `centre`."""

    problem: Problem
    iterate: Point
    proposal: Point
    centre: Tensor
    shift: Tensor
    inner: Tensor

    @staticmethod
    def start(problem: Problem, point: Point) -> "ProximalPoint":
        """The state with its centre at a feasible point."""
        point, scaling = problem.at(point), problem.scaling
        r = problem.iterate(point.x, point.gradient).r
        violation = inf_norm(r / (scaling.step * scaling.root)) / problem.sizes(point).data
        shift = (violation / _FIRST_TRAVEL).clamp(precision(r.dtype).regularization, _LARGEST_SHIFT)
        return ProximalPoint(problem, point, point, point.x, shift, torch.zeros_like(shift))

    def advance(self) -> "ProximalPoint":
        problem = self.problem
        root = self.problem.scaling.root
        eps = precision(self.shift.dtype).eps
        sizes = problem.sizes(self.iterate)
        rounding = 4 * eps * sizes.gradient  # Of the gradient, and then of the prox.
        noise = rounding / self.shift + 4 * eps * sizes.data
        d, failed = self._direction()
        point = problem.moved(self.iterate, d, self._step_length(d, rounding, noise))

        end, sizes = self._forward_backward(point), problem.sizes(point)
        travel = safe_norm((end.v - self.centre) * root)
        solved = problem.energy(end.r) <= travel * self.shift.sqrt() / 2
        solved |= (inf_norm(end.r * root) <= noise) & (self.inner >= _TRUSTED_STEPS // 2)
        wanted = _TRAVEL * safe_norm(point.x * root)
        growth = (wanted / travel).nan_to_num(_GROWTH[1]).clamp(*_GROWTH)
        longer = (self.shift / growth).maximum(_LEAST_SHIFT * eps * sizes.gradient / sizes.data)
        hard, solved = (self.inner + 1 >= _MOST_STEPS) | failed, solved & ~failed
        return self.replace(
            iterate=point,
            proposal=problem.feasible(point),
            centre=torch.where(solved, end.v, self.centre),
            shift=torch.where(solved, longer, torch.where(hard, _EASING * self.shift, self.shift)),
            inner=(self.inner + 1).masked_fill_(solved | hard, 0),
            status=None if problem.has_minimum else self._unbounded(point.x - self.centre),
        )

    @property
    def _subproblem(self) -> Problem:
        return self.problem.with_lipschitz(self.shift)

    def _forward_backward(self, point: Point) -> Iterate:
        """That of the subproblem."""
        iterate = self._subproblem.iterate(self.centre, point.gradient)
        return iterate.replace(x=point.x, r=iterate.v - point.x)

    def _direction(self) -> tuple[Point, Tensor]:
        """GDNM's, which is `r` on the active coordinates; and where there is none."""
        sub, start = self._subproblem, self._forward_backward(self.iterate)
        reduced = [sub.reduced(start)]
        solve = self.problem.newton_system(self.iterate, reduced, self.shift, tol=_DIRECTION_TOL)
        d, pivot, _ = solve([start.r / sub.scaling.step], [start.r - sub.jacobian(start)(start.r)])
        failed = ~(pivot > 0)
        return sub.change(d.x.masked_fill(failed, 0)) if d.gradient is None else d, failed

    def _step_length(self, d: Point, rounding: Tensor, noise: Tensor) -> Tensor:
        point, root, sub = self.iterate, self.problem.scaling.root, self._subproblem

        def along(t: Tensor | float) -> Iterate:
            ahead = Point(point.x + t * d.x, gradient=point.gradient + t * d.gradient)
            return self._forward_backward(ahead)

        start, full, one = along(0.0), along(1.0), torch.ones_like(noise)
        P, accepted = sub.jacobian(start), inf_norm(full.r * root) <= noise
        if not isinstance(P, ProxJacobian) or P.direction is not None:
            # On a curved face a search would crawl, where short full steps converge.
            same = ~any_entry((sub.jacobian(full).diagonal > 0) != (P.diagonal > 0))
            short = safe_norm(d.x * root) <= _TRAVEL * safe_norm(point.x * root)
            accepted |= same & short & (self.inner < _TRUSTED_STEPS)
        if accepted.all():
            return one
        t = exact_search(lambda t: -dot(along(t).r, d.gradient), -dot(start.r, d.gradient))
        # It must pass a kink by more than rounding, or the next step would meet the same one.
        t = (t + rounding / inf_norm(d.gradient / root)).clamp(max=1)
        return torch.where(accepted, one, t.nan_to_num(1.0))

    def _unbounded(self, drift: Tensor) -> Tensor:
        problem = self.problem
        if isinstance(problem, FitProblem):
            direction = recession(problem, drift)
            return mark(is_fit_ray(problem, problem.data, direction), Status.UNBOUNDED)
        return mark(is_ray(problem, drift), Status.UNBOUNDED)


def exact_search(slope: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """Where in `(0, 1]` an increasing `slope`, which starts at `first`, reaches zero."""
    one = torch.ones_like(first)
    low = torch.cat([_SHORTEST * one, first], 1)  # Each of the three holds a step and its slope.
    beyond = high = torch.cat([one, slope(one)], 1)
    for round_ in range(_BISECTIONS + _SECANTS):
        least, most = low[:, :1], high[:, :1]
        tau = least.sqrt() * most.sqrt()
        if round_ >= _BISECTIONS:
            # The slope is flat up to a kink and steep after it. A line through two points past
            # the root lands beyond the kink, where the next step needs to start.
            guess = _crossing(high, beyond)
            tau = torch.where((guess > least) & (guess < most), guess, tau)
        found = torch.cat([tau, slope(tau)], 1)
        below = found[:, 1:] < 0
        low, beyond = torch.where(below, found, low), torch.where(below, beyond, high)
        high = torch.where(below, high, found)
    tau = _crossing(low, high).nan_to_num_(1, 1, 1).clamp_(low[:, :1], high[:, :1])
    return torch.where(high[:, 1:] > 0, tau, high[:, :1])


def _crossing(a: Tensor, b: Tensor) -> Tensor:
    """Where the line through two points, each a step and a slope, crosses zero."""
    return torch.lerp(a[:, :1], b[:, :1], a[:, 1:] / (a[:, 1:] - b[:, 1:]))
