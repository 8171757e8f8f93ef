"""Line searches. Once `Q d` is known, neither needs a matrix product."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot
from ..penalties import Penalty
from .envelope import Point, Problem

# Each round narrows the bracket; what is left after these is closed by a secant step.
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Ray(Batched):
    """The points `x + t d` of an envelope, given `Qd`."""

    problem: Problem
    start: Point
    d: Tensor
    Qd: Tensor

    def point(self, t: Tensor | None = None) -> Point:
        """The point at `t`, or at the full step."""
        x, gradient = self.start.x, self.start.gradient
        if t is None:
            return self.problem.point(x + self.d, gradient + self.Qd)
        return self.problem.point(torch.addcmul(x, t, self.d), torch.addcmul(gradient, t, self.Qd))

    def excess(self, end: Point) -> Tensor:
        """How much the envelope rises from the start to `end`, beyond what rounding explains."""
        problem, start = self.problem, self.start
        before, after = (problem.penalty.value(p.v)[:, None] for p in (start, end))
        # f is quadratic, so the mean of its two gradients gives its change without cancellation.
        terms = (start.gradient + end.gradient).mul_(end.x - start.x)
        for point, sign in ((end, 1), (start, -1)):
            slope = torch.addcdiv(2 * point.gradient, point.r, problem.step)
            terms.addcmul_(slope, point.r, value=sign)
        magnitude = before.abs() + (start.gradient * start.v).abs_().sum(1, keepdim=True)
        change = torch.add(after - before, terms.sum(1, keepdim=True), alpha=0.5)
        return change.sub_(magnitude, alpha=16 * problem.accuracy.eps)

    def slope(self) -> "Slope":
        """The envelope's slope along the ray, `(x + t d - v(t)) . B d / step`."""
        step = self.problem.step
        Bd = torch.addcmul(self.d, step, self.Qd, value=-1)
        return Slope(self.problem.penalty, step, self.start, self.d, Bd, Bd / step)


@dataclass(frozen=True, eq=False)
class Slope(Batched):
    """The increasing function `(x + t d - prox(u + t du)) . weight` of `t`."""

    penalty: Penalty
    step: Tensor
    start: Point
    d: Tensor
    du: Tensor
    weight: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        v = self.penalty.prox(torch.addcmul(self.start.u, t, self.du), self.step)
        return dot(torch.addcmul(self.start.x, t, self.d).sub_(v), self.weight)

    def root(self) -> Tensor:
        """Where in `(0, 1]` the slope reaches zero. Slopes do not cancel as values do."""
        low_slope = -dot(self.start.r, self.weight)
        high = torch.ones_like(low_slope)
        low, high_slope = torch.zeros_like(high), self(high)
        for _ in range(_ROUNDS):
            # The root may be tiny, so the bracket shrinks by ratio while its lower end is zero.
            t = torch.where(low > 0, (low * high).sqrt(), high * high.clamp(min=1e-3, max=0.25))
            slope = self(t)
            below = slope < 0
            low, low_slope = torch.where(below, t, low), torch.where(below, slope, low_slope)
            high, high_slope = torch.where(below, high, t), torch.where(below, high_slope, slope)
        share = (low_slope / (low_slope - high_slope)).nan_to_num_(1, 1, 1).clamp_(0, 1)
        return torch.where(high_slope > 0, torch.lerp(low, high, share), high)


def backtrack(
    excess: Callable[[Tensor], Tensor], slope: Tensor, sigma: float, beta: float, eps: float
) -> Tensor:
    """Armijo's rule: the first `t` of `1, beta, ...` with `excess(t) <= sigma t slope`.

    It is 0 for a problem that finds none above the rounding level.
    """
    t, length = torch.ones_like(slope), 1.0
    searching = slope.isfinite()
    failed = ~searching
    while length > eps**1.5:
        searching = searching & ~(excess(t) <= sigma * t * slope)
        if not searching.any():
            break
        t, length = torch.where(searching, beta * t, t), beta * length
    return t.masked_fill(searching | failed, 0)
