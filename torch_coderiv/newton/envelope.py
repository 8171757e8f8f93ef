"""A batch of problems, and the forward-backward envelope (FBE) on which they are solved.

With `B = I - step Q`, `u = x - step grad f(x)`, `v = prox(u)` and `r = v - x`, the envelope is

    FBE(x) = f(x) + grad f(x) . r + |r|^2 / (2 step) + g(v),

its gradient is `-B r / step`, and its generalized Hessian is `B (I - P B) / step`. A `step` for
each coordinate does the work of scaling `Q` to a unit diagonal, and leaves the data untouched.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, peak, probe
from ..linear import Hessian, Memo, Reduced
from ..penalties import Penalty, Polyhedral, ProxJacobian
from ..penalties.jacobian import as_jacobian
from ..precision import tiny
from .options import Accuracy

# A pooled step leaves small columns this many digits short, so their own test is that much looser.
_POOLED_SLACK = 1e-2


@dataclass(frozen=True, eq=False)
class Point(Batched):
    """`x`, the gradient of `f` there, and the forward-backward step from it."""

    x: Tensor
    gradient: Tensor
    u: Tensor
    v: Tensor
    r: Tensor


@dataclass(frozen=True, eq=False)
class Problem(Batched):
    """`x'Qx / 2 + q'x + g(x)` for the rows `rows` of the ledger.

    Attributes:
        metric: `Q`'s diagonal, pooled as the penalty needs, and never zero.
        root: Its square root.
        weight: Turns `x` into the units in which `Q` has a unit diagonal.
        size: The magnitude of each entry of `q` in those units.
        pull: The largest entry of `size`.
        horizon: The size of `x`, in those units, at which rounding begins to swamp `q`.
        lipschitz: An estimate of the norm of `Q` in those units.
        step: `1 / (lipschitz * metric)`.
        least_squares: Whether `f` came as a sum of squares.
        unproven: Whether `Q` has yet to be shown convex.
        single: Whether float32 can hold the data.
        coarse: The Hessian in float32, for the warm-up.
        diagonal: `Q`'s own diagonal, if pooling has hidden a wide spread in it.
        memo: Is offered undamped factors of the Hessian as it was given.
    """

    rows: Tensor
    hessian: Hessian
    q: Tensor
    penalty: Penalty
    metric: Tensor
    root: Tensor
    weight: Tensor
    size: Tensor
    pull: Tensor
    horizon: Tensor
    lipschitz: Tensor
    step: Tensor
    accuracy: Accuracy
    least_squares: bool
    unproven: bool
    single: bool
    coarse: Hessian | None = None
    diagonal: Tensor | None = None
    memo: Memo | None = None

    @property
    def coarse_dtype(self) -> torch.dtype:
        """The dtype of the warm-up."""
        return self.q.dtype if self.coarse is None else torch.float32

    @property
    def bounded(self) -> bool:
        """Whether the objective is known to have a minimum."""
        return self.least_squares and isinstance(self.penalty, Polyhedral)

    def with_lipschitz(self, lipschitz: Tensor) -> "Problem":
        """The same problems with another step."""
        return self.replace(lipschitz=lipschitz, step=(lipschitz * self.metric).reciprocal_())

    def point(self, x: Tensor, gradient: Tensor | None = None) -> Point:
        """The forward-backward step from `x`. It costs a product unless `gradient` is known."""
        if gradient is None:
            gradient = self.hessian.gradient(x, self.q)
        u = torch.addcmul(x, self.step, gradient, value=-1)
        v = self.penalty.prox(u, self.step)
        return Point(x, gradient, u, v, v - x)

    def objective(self, x: Tensor) -> Tensor:
        """`f + g` at a feasible point, less any constant in `f`."""
        return dot(x, self.hessian(x) / 2 + self.q) + self.penalty.value(x)[:, None]

    def residual(self, point: Point, tol: float | None = None, eps: float | None = None) -> Tensor:
        """The largest entry of `r / step`, relative to the terms that make it up.

        Each entry is measured against its own entry of `q` and the size of `x`, in the units of
        a unit diagonal. `x` counts in full only as far as `q` reaches: beyond that it adds just
        what rounding `Qx` to `eps` must cost, or a point far out in a flat direction would pass.
        Beyond the horizon nothing can be told, and the residual is at least 1.
        """
        accuracy = self.accuracy
        rounding = (eps or accuracy.eps) / max(tol or accuracy.aim, accuracy.finest)
        reach = peak(point.x * self.weight)
        within = torch.minimum(reach, self.pull)
        scale = torch.addcmul(within, reach, self.lipschitz + 4, value=rounding)
        errors = (point.r * self.root).abs_().div_(self.size + scale)
        residual = errors.amax(1, keepdim=True).mul_(self.lipschitz).add_(reach > self.horizon)
        if (violation := self.violation(point)) is None:
            return residual
        # The same test with each column's own scale, which pooling leaves a few digits short.
        assert self.diagonal is not None
        reach = peak(point.x * self.diagonal.sqrt())
        terms = self.q.abs() + (self.own_metric * (self.lipschitz + 4)).sqrt() * reach
        return torch.maximum(
            residual, _POOLED_SLACK * peak(violation / (terms + tiny(terms.dtype)))
        )

    @property
    def own_metric(self) -> Tensor:
        """`metric` without the pooling."""
        if self.diagonal is None:
            return self.metric
        return torch.where(self.diagonal > 0, self.diagonal, self.metric)

    def violation(self, point: Point) -> Tensor | None:
        """The least subgradient of the objective at a feasible point, where `r` cannot show it."""
        if self.diagonal is None:
            return None
        return self.penalty._violation(point.x, point.gradient, self.own_metric)

    def overshoots(self, d: Tensor, Qd: Tensor, residual: Tensor) -> Tensor:
        """Whether the curvature along `d` shows the step to be too long for `B` to be definite.

        Near the solution `Qd` may be all rounding, and the step no longer matters.
        """
        return (dot(d, Qd - d / self.step) > 0) & (residual > self.accuracy.eps**0.5)

    def jacobian(self, point: Point) -> ProxJacobian:
        """The prox's Jacobian `P` at the point's forward step."""
        return as_jacobian(self.penalty.jacobian(point.u, self.step))

    def reduced(self, point: Point, shift: Tensor | float) -> Reduced:
        """The Newton system at a point, damped by `shift` in the units of a unit diagonal."""
        return Reduced.of(self.jacobian(point), self.step, self.metric, shift)


def estimate_lipschitz(hessian: Hessian, metric: Tensor, count: int, iterations: int) -> Tensor:
    """A lower bound on the norm of the Hessian in `metric`, by power iterations.

    It is at least 1, and not finite if the Hessian is not.
    """
    root, inverse = metric.sqrt(), metric.reciprocal()
    x = (probe(1, metric.shape[1], metric) / root).expand(
        len(metric) if hessian.shared else count, -1
    )
    for left in reversed(range(iterations)):
        if left % 4 == 0:  # Often enough for float32, and before the last product.
            x = x / torch.linalg.vector_norm(x * root, dim=1, keepdim=True).clamp_(min=1e-30)
        x = hessian(x) * inverse
    return torch.linalg.vector_norm(x * root, dim=1, keepdim=True).clamp_(min=1)


def calibrated(problem: Problem) -> Problem:
    """The problem with the step that a few power iterations allow.

    They fall short of the norm, hence the margin; the stages notice when even that is too little.
    """
    problem = problem.replace(coarse=problem.hessian.single() if problem.single else None)
    hessian, metric = problem.coarse or problem.hessian, problem.metric.to(problem.coarse_dtype)
    norm = estimate_lipschitz(hessian, metric, len(problem.q), iterations=5)
    return problem.with_lipschitz(1.25 * norm.to(problem.q.dtype))
