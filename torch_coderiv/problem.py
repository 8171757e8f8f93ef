"""A flat batch of problems `f + g`, their scales, and the forward-backward step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batched, gather, inf_norm, probe, two_norm
from .linalg import Reduced
from .losses import Fit, QuadraticForm
from .operators import KKT, DenseStack, Gram, Hessian
from .penalties import Penalty, Polyhedral, ProxJacobian
from .penalties.jacobian import as_jacobian

# Up to this order two matrix products cost a device less than ten products with a vector.
_SQUARED_ORDER = 256


@dataclass(frozen=True, eq=False)
class Iterate(Batched):
    """`x`, the gradient of `f` there, `u = x - step gradient`, `v = prox(u)` and `r = v - x`."""

    x: Tensor
    gradient: Tensor
    u: Tensor
    v: Tensor
    r: Tensor


@dataclass(frozen=True, eq=False)
class Scaling(Batched):
    """The units in which `Q` has a unit diagonal. They act through a step for each coordinate,
    so the data are not touched, and bounds stay exact.

    Attributes:
        metric: `Q`'s diagonal, pooled as the penalty needs, and never zero.
        root: Its square root.
        x_weight: The same, but zero where `Q` has no curvature.
        q_size: The magnitude of each entry of `q` in these units.
        q_norm: The largest of them.
        divergence_bound: The norm of `x` at which rounding begins to swamp `q`.
        lipschitz: An estimate of the norm of `Q` in these units.
        step: `1 / (lipschitz * metric)`, the paper's gamma.
        fits_float32: Whether float32 can hold the data.
        diagonal: `Q`'s own diagonal, if pooling has hidden a wide spread in it.
    """

    metric: Tensor
    root: Tensor
    x_weight: Tensor
    q_size: Tensor
    q_norm: Tensor
    divergence_bound: Tensor
    lipschitz: Tensor
    step: Tensor
    fits_float32: bool
    diagonal: Tensor | None = None

    def x_norm(self, x: Tensor) -> Tensor:
        """The largest entry of `x` in these units."""
        return inf_norm(x * self.x_weight)

    def unpooled(self) -> "Scaling":
        """The units of each column's own norm, where pooling has hidden them."""
        if self.diagonal is None:
            return self
        metric = torch.where(self.diagonal > 0, self.diagonal, self.metric)
        return self.replace(metric=metric, root=metric.sqrt(), x_weight=self.diagonal.sqrt())

    def restrict(self, index: Tensor) -> "Scaling":
        """The scales of the coordinates `index`, within the norms of the whole."""
        names: tuple[str, ...] = "metric", "root", "x_weight", "q_size", "step"
        names += () if self.diagonal is None else ("diagonal",)
        return self.replace(**{name: gather(getattr(self, name), index) for name in names})


@dataclass(frozen=True, eq=False)
class Problem(Batched):
    """Minimise `f(x) + g(x)`. `rows`, which ascend, are the problems' places in the results."""

    rows: Tensor
    f: QuadraticForm
    g: Penalty
    scaling: Scaling

    @property
    def polyhedral(self) -> Polyhedral | None:
        """`g`, if it consists of bounds and kinks."""
        return self.g if isinstance(self.g, Polyhedral) else None

    @property
    def kkt(self) -> KKT | None:
        """The Hessian, if this is a lifted problem: see `losses/lagrangian.py`."""
        return self.f.hessian.matrix if isinstance(self.f.hessian.matrix, KKT) else None

    @property
    def has_minimum(self) -> bool:
        """Whether the objective is known to be bounded below."""
        return self.f.bounded_below and self.g.never_negative

    def fit(self) -> Fit:
        """`A` and `b`, if `f` is least squares."""
        assert self.f.fit is not None
        return self.f.fit(self.rows)

    def iterate(self, x: Tensor, gradient: Tensor | None = None) -> Iterate:
        """The forward-backward step from `x`. It costs a product unless `gradient` is known."""
        gradient = self.f.gradient(x) if gradient is None else gradient
        u = torch.addcmul(x, self.scaling.step, gradient, value=-1)
        v = self.g.prox(u, self.scaling.step)
        return Iterate(x, gradient, u, v, v - x)

    def jacobian(self, point: Iterate) -> ProxJacobian:
        """The prox's Jacobian `P` at the point's `u`."""
        return as_jacobian(self.g.jacobian(point.u, self.scaling.step))

    def reduced(self, point: Iterate, shift: Tensor | float = 0.0) -> Reduced:
        """The Newton system at a point, with `shift` added to its unit diagonal."""
        reduced = Reduced.of(self.jacobian(point), self.scaling.step, self.scaling.metric, shift)
        return reduced.replace(free=reduced.free.expand_as(point.x))

    def least_subgradient(self, point: Iterate) -> Tensor | None:
        """Of the objective at a feasible point, where a pooled step keeps `r` from showing it."""
        if self.scaling.diagonal is None:
            return None
        return self.g.least_subgradient(point.x, point.gradient, self.scaling.unpooled().metric)

    def violation(self, w: Tensor, gradient: Tensor) -> Tensor:
        """The least subgradient of the objective, for a penalty that has one."""
        least = self.g.least_subgradient(w, gradient, self.scaling.metric)
        assert least is not None
        return least

    def unpooled(self) -> "Problem":
        """The same problems in each column's own units, for norms only: the prox needs pooling."""
        return (
            self if self.scaling.diagonal is None else self.replace(scaling=self.scaling.unpooled())
        )

    def with_hessian(self, hessian: Hessian) -> "Problem":
        """The same problems with another form of `Q`."""
        return self.replace(f=self.f.replace(hessian=hessian))

    def with_lipschitz(self, lipschitz: Tensor) -> "Problem":
        """The same problems with another step."""
        step = (lipschitz * self.scaling.metric).reciprocal_()
        return self.replace(scaling=self.scaling.replace(lipschitz=lipschitz, step=step))

    def quick_hessian(self) -> tuple[Hessian, torch.dtype]:
        """`Q` for rough work, in float32 if the data allow, and its dtype."""
        hessian = self.f.hessian.float32() if self.scaling.fits_float32 else None
        return (self.f.hessian, self.f.q.dtype) if hessian is None else (hessian, torch.float32)

    def calibrated(self, iterations: int = 5, margin: float = 1.25) -> "Problem":
        """The same problems with the step that some power iterations allow.

        They fall short of the norm, hence the margin. The methods notice when even that is too
        little. The estimate is not finite if `Q` is not.
        """
        if (bound := self._norm_bound()) is not None:
            return self.with_lipschitz(bound)
        hessian, dtype = self.quick_hessian()
        metric = self.scaling.metric.to(dtype)
        root, inverse = metric.sqrt(), metric.reciprocal()
        x = probe(1, metric.shape[1], metric) / root
        x = x if hessian.shared else x.expand(len(self.rows), -1)
        for left in reversed(range(iterations)):
            if left % 4 == 0:  # Often enough for float32, and before the last product.
                x = x / two_norm(x * root).clamp_(min=1e-30)
            x = hessian(x) * inverse
        return self.with_lipschitz(margin * two_norm(x * root).clamp_(min=1).to(self.f.q.dtype))

    def _norm_bound(self) -> Tensor | None:
        """Where launches are the cost, a small matrix's fourth power bounds its norm in a few."""
        hessian, metric = self.f.hessian, self.scaling.metric
        stack = hessian.matrix.entries if isinstance(hessian.matrix, Gram) else hessian.matrix
        if metric.is_cpu or hessian.ridge is not None or not isinstance(stack, DenseStack):
            return None
        if stack.slots is not None or metric.shape[1] > _SQUARED_ORDER:
            return None
        root = metric.rsqrt()
        unit = stack.data * root[:, None] * root[:, :, None]
        square = unit @ unit
        return two_norm((square @ square).flatten(1)).pow_(0.25).clamp_(min=1)
