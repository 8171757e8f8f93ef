"""Line searches. Once `Q d` is known, neither needs a matrix product."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot
from ..penalties import Penalty
from .envelope import Point, Problem

# The rounds of a search along the slope. Their number is fixed, so that none waits for the device.
_BISECTIONS, _SECANTS = 10, 4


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
        slope = -dot(self.start.r, self.weight)
        low, one = torch.cat([torch.zeros_like(slope), slope], 1), torch.ones_like(slope)
        beyond = high = torch.cat([one, self(one)], 1)  # Each of the three holds t and its slope.
        for round_ in range(_BISECTIONS + _SECANTS):
            least, most = low[:, :1], high[:, :1]
            # The root may be tiny, so the bracket shrinks by ratio while its lower end is zero.
            t = torch.where(least > 0, (least * most).sqrt(), most * most.clamp(1e-3, 0.25))
            if round_ >= _BISECTIONS:
                # The slope is flat up to a kink and steep after it. A line through two points
                # past the root lands beyond the kink, where the next step needs to start.
                guess = _crossing(high, beyond)
                t = torch.where((guess > least) & (guess < most), guess, t)
            found = torch.cat([t, self(t)], 1)
            below = found[:, 1:] < 0
            low, beyond = torch.where(below, found, low), torch.where(below, beyond, high)
            high = torch.where(below, high, found)
        t = _crossing(low, high).nan_to_num_(1, 1, 1).clamp_(low[:, :1], high[:, :1])
        return torch.where(high[:, 1:] > 0, t, high[:, :1])


def _crossing(a: Tensor, b: Tensor) -> Tensor:
    """Where the line through two points, each a `t` and a slope, crosses zero."""
    return torch.lerp(a[:, :1], b[:, :1], a[:, 1:] / (a[:, 1:] - b[:, 1:]))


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
