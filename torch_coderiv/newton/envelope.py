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
from ..linear import Hessian, Reduced
from ..penalties import Penalty, ProxJacobian
from ..penalties.jacobian import as_jacobian
from .options import Accuracy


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
        weight: Turns `x` into the units in which `Q` has a unit diagonal.
        size: The magnitude of each entry of `q` in those units.
        pull: The largest entry of `size`.
        horizon: The size of `x`, in those units, at which rounding begins to swamp `q`.
        lipschitz: An estimate of the norm of `Q` in those units.
        step: `1 / (lipschitz * metric)`.
    """

    rows: Tensor
    hessian: Hessian
    q: Tensor
    penalty: Penalty
    metric: Tensor
    weight: Tensor
    size: Tensor
    pull: Tensor
    horizon: Tensor
    lipschitz: Tensor
    step: Tensor
    accuracy: Accuracy

    def with_lipschitz(self, lipschitz: Tensor) -> "Problem":
        """The same problems with another step."""
        return self.replace(lipschitz=lipschitz, step=(lipschitz * self.metric).reciprocal_())

    def point(self, x: Tensor, gradient: Tensor | None = None) -> Point:
        """The forward-backward step from `x`. It costs a product unless `gradient` is known."""
        if gradient is None:
            gradient = self.hessian(x) + self.q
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
        """
        accuracy = self.accuracy
        rounding = (eps or accuracy.eps) / max(tol or accuracy.aim, accuracy.finest)
        reach = torch.minimum(peak(point.x * self.weight), self.horizon)
        within = torch.minimum(reach, self.pull)
        scale = torch.addcmul(within, reach, self.lipschitz + 4, value=rounding)
        errors = (point.r * self.metric.sqrt()).abs_().div_(self.size + scale)
        return errors.amax(1, keepdim=True).mul_(self.lipschitz)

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
    inverse_root = metric.rsqrt()
    rows = len(metric) if hessian.shared else count
    x = probe(1, metric.shape[1], metric).expand(rows, -1)
    norm = x.new_ones(1, 1)
    for iteration in range(iterations):
        if iteration % 2 == 1 or iteration == iterations - 1:
            norm = torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp_(min=1e-30)
            x = x / norm
        x = hessian(x * inverse_root) * inverse_root
    return torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp_(min=1)


def calibrated(problem: Problem) -> Problem:
    """The problem with the step that a few power iterations allow.

    They fall short of the norm, hence the margin; the stages notice when even that is too little.
    """
    norm = estimate_lipschitz(problem.hessian, problem.metric, len(problem.q), iterations=6)
    return problem.with_lipschitz(norm.mul_(1.2))
