"""The Newton matrix `Q + H`, with `H` the penalty's generalized Hessian, on the free set."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, gather
from ..penalties.jacobian import ProxJacobian, compact_labels


@dataclass(frozen=True, eq=False)
class Reduced(Batched):
    """What the penalty and any damping add to `Q`, and where.

    With a diagonal prox Jacobian `P` the system is `(Q + diag(extra)) y = rhs` on `free`, and
    `y = 0` elsewhere. Otherwise `H = (inverse(P) - I) / step` is infinite along directions that
    are not coordinates, so with `T = sqrt(P)` it is stated as `y = T z` and

        (T (Q + diag(extra)) T + (I - P) / step) z = T rhs.

    Attributes:
        free: The coordinates that `P` does not annihilate, `(problems, n)`.
        extra: A diagonal added to `Q`.
        metric: The scale of `Q`'s diagonal, never zero.
        coupling: `P`, if it is not diagonal.
        step: The prox's step, if there is a `coupling`.
    """

    free: Tensor
    extra: Tensor
    metric: Tensor
    coupling: ProxJacobian | None = None
    step: Tensor | None = None

    @staticmethod
    def of(P: ProxJacobian, step: Tensor, metric: Tensor, shift: Tensor | float) -> "Reduced":
        """The system for the prox Jacobian `P`, damped by `shift * metric`."""
        extra, diagonal = shift * metric, P.diagonal
        if P.direction is not None and P.along is not None:
            free = (diagonal > 0) | ((P.direction != 0) & (P.along > 0))
            return Reduced(free, extra, metric, P, step)
        if diagonal.dtype == torch.bool:
            return Reduced(diagonal, extra, metric)
        free = diagonal > 0
        return Reduced(free, extra + (1 / torch.where(free, diagonal, 1) - 1) / step, metric)

    def gathered(self, index: Tensor) -> "Reduced":
        """The same on the coordinates `index`."""
        coupling, step = self.coupling, self.step
        if coupling is not None and step is not None:
            *numbers, groups = (None if v is None else gather(v, index) for v in coupling.fields())
            groups = None if groups is None else compact_labels(groups)
            coupling, step = ProxJacobian(*numbers, groups), gather(step, index)  # type: ignore[arg-type, call-arg]
        free, extra, metric = (gather(v, index) for v in (self.free, self.extra, self.metric))
        return Reduced(free, extra, metric, coupling, step)

    def root(self) -> ProxJacobian:
        """`T`."""
        if self.coupling is not None:
            return self.coupling.map_eigenvalues(torch.sqrt)
        return ProxJacobian(self.free.to(self.metric.dtype))

    def stiffness(self) -> ProxJacobian:
        """`(I - P) / step`. Where `P` is zero any value will do, and `Q`'s scale does best."""
        step, scale = self.step, self.metric.mean(1, keepdim=True)
        assert self.coupling is not None and step is not None
        return self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / step, scale))

    def penalty_product(self, y: Tensor) -> Tensor:
        """`(H + diag(extra)) y`, for `y` in the range of `P`."""
        if self.coupling is None or self.step is None:
            return self.extra * y
        H = self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / p, 0))
        return H(y) / self.step + self.extra * y

    def with_ridge(self, ridge: Tensor | None) -> "Reduced":
        """The same, with the Hessian's own ridge added to `extra`."""
        return self if ridge is None else self.replace(extra=self.extra + ridge)


def by_rows(P: ProxJacobian, matrices: Tensor) -> Tensor:
    """`M P` for each problem's matrix `M`."""
    fields = (None if v is None else v.unsqueeze(-2) for v in P.fields())
    return ProxJacobian(*fields)(matrices)  # type: ignore[arg-type]
