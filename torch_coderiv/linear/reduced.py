"""The Newton matrix `Q + H`, with `H` the penalty's generalized Hessian, on the free set."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched
from ..penalties.jacobian import ProxJacobian, compact_labels
from .hessian import Hessian, gather


@dataclass(frozen=True, eq=False)
class Reduced(Batched):
    """What the penalty and any damping add to `Q`, and where.

    With a diagonal prox Jacobian `P` the system is `(Q + diag(extra)) y = rhs` on `free`, and
    `y = 0` elsewhere. Otherwise `H = (inverse(P) - I) / step` is infinite along directions that
    are not coordinates, so with `T = sqrt(P)` it is stated as `y = T z` and

        (T (Q + diag(extra)) T + (I - P) / step) z = T rhs.

    Attributes:
        free: The coordinates that `P` does not annihilate, or `None` for all.
        extra: A diagonal added to `Q`.
        metric: The scale of `Q`'s diagonal, never zero.
        coupling: `P`, if it is not diagonal.
        step: The prox's step, if there is a `coupling`.
    """

    free: Tensor | None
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
        """The same on the coordinates `index`, which then all count as free."""
        coupling, step = self.coupling, self.step
        if coupling is not None and step is not None:
            *numbers, groups = (None if v is None else gather(v, index) for v in coupling._fields())
            groups = None if groups is None else compact_labels(groups)
            coupling, step = ProxJacobian(*numbers, groups), gather(step, index)  # type: ignore[arg-type, call-arg]
        return Reduced(None, gather(self.extra, index), gather(self.metric, index), coupling, step)

    def root(self) -> ProxJacobian:
        """`T`."""
        if self.coupling is not None:
            return self.coupling._map(torch.sqrt)
        ones = self.metric.new_ones(1, 1)
        return ProxJacobian(ones if self.free is None else self.free.to(ones.dtype))

    def stiffness(self) -> ProxJacobian:
        """`(I - P) / step`."""
        step = self.step
        assert self.coupling is not None and step is not None
        return self.coupling._map(lambda p: (1 - p) / step)

    def with_ridge(self, hessian: Hessian) -> "Reduced":
        """The same, with the Hessian's own ridge moved into `extra`."""
        return self if hessian.ridge is None else self.replace(extra=self.extra + hessian.ridge)


def by_rows(P: ProxJacobian, matrices: Tensor) -> Tensor:
    """`M P` for each problem's matrix `M`."""
    fields = (None if v is None else v.unsqueeze(-2) for v in P._fields())
    return ProxJacobian(*fields)(matrices)  # type: ignore[arg-type]
