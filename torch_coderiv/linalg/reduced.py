"""The Newton matrix `Q + H`, with `H` the penalty's generalized Hessian, on the free set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Batched, gather
from ..penalties.jacobian import ProxJacobian, Spectral, compact_labels


@dataclass(frozen=True, eq=False)
class Reduced(Batched):
    """What the penalty and any regularization add to `Q`, and where.

    With a diagonal prox Jacobian `P` the system is `(Q + diag(diagonal_shift)) y = rhs` on `free`,
    and `y = 0` elsewhere. Otherwise `H = (inverse(P) - I) / step` is infinite along directions that
    are not coordinates, so with `T = sqrt(P)` it is stated as `y = T z` and

        (T (Q + diag(diagonal_shift)) T + (I - P) / step) z = T rhs.

    Attributes:
        free: The coordinates that `P` does not annihilate, `(problems, n)`.
        diagonal_shift: A diagonal added to `Q`.
        scale: The scale of `Q`'s diagonal, never zero.
        coupling: `P`, if it is not diagonal.
        step: The prox's step, if there is a `coupling`.
    """

    free: Tensor
    diagonal_shift: Tensor
    scale: Tensor
    coupling: Any = None
    step: Any = None

    @staticmethod
    def of(P: ProxJacobian | Spectral, step: Tensor, scale: Tensor) -> "Reduced":
        """The system for the prox Jacobian `P`."""
        diagonal_shift, diagonal = scale.new_zeros(1, 1), P.diagonal
        if isinstance(P, Spectral):
            return Reduced(
                torch.ones_like(diagonal, dtype=torch.bool), diagonal_shift, scale, P, step
            )
        if P.direction is not None and P.along is not None:
            free = (diagonal > 0) | ((P.direction != 0) & (P.along > 0))
            return Reduced(free, diagonal_shift, scale, P, step)
        if diagonal.dtype == torch.bool:
            return Reduced(diagonal, diagonal_shift, scale)
        free = diagonal > 0
        return Reduced(
            free, diagonal_shift + (1 / torch.where(free, diagonal, 1) - 1) / step, scale
        )

    def gathered(self, index: Tensor) -> "Reduced":
        """The same on the coordinates `index`."""
        coupling, step = self.coupling, self.step
        if coupling is not None and step is not None:
            *numbers, groups = (None if v is None else gather(v, index) for v in coupling.fields())
            groups = None if groups is None else compact_labels(groups)
            coupling, step = ProxJacobian(*numbers, groups), gather(step, index)  # type: ignore[arg-type, call-arg]
        free, diagonal_shift, scale = (
            gather(v, index) for v in (self.free, self.diagonal_shift, self.scale)
        )
        return Reduced(free, diagonal_shift, scale, coupling, step)

    def root(self) -> ProxJacobian:
        """`T`."""
        if self.coupling is not None:
            return self.coupling.map_eigenvalues(torch.sqrt)
        return ProxJacobian(self.free.to(self.scale.dtype))

    def penalty_term(self) -> ProxJacobian:
        """`(I - P) / step`. Where `P` is zero any value will do, and `Q`'s scale does best."""
        step, scale = self.step, self.scale.mean(1, keepdim=True)
        assert self.coupling is not None and step is not None
        return self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / step, scale))

    def penalty_product(self, y: Tensor) -> Tensor:
        """`(H + diag(diagonal_shift)) y`, for `y` in the range of `P`."""
        if self.coupling is None or self.step is None:
            return self.diagonal_shift * y
        H = self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / p, 0))
        return H(y) / self.step + self.diagonal_shift * y

    def shifted(self, shift: Tensor | float) -> "Reduced":
        """The same, regularized by `shift` on a unit diagonal."""
        return self.replace(diagonal_shift=self.diagonal_shift + shift * self.scale)

    def with_ridge(self, ridge: Tensor | None) -> "Reduced":
        """The same, with the Hessian's own ridge added to `diagonal_shift`."""
        return self if ridge is None else self.replace(diagonal_shift=self.diagonal_shift + ridge)


def by_rows(P: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """`M P` for each problem's matrix `M`."""
    return P(matrices[:, None] if matrices.dim() == 2 else matrices.transpose(0, 1)).transpose(0, 1)
