"""The Jacobian of a prox, which encodes the penalty's generalized Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, broadcast


@dataclass(frozen=True, eq=False)
class ProxJacobian(Batched):
    """`P = diagonal * (I - w w') + along * w w'` on each group, with `w` the `direction`.

    `P` is given by its eigenvalues, which lie in `[0, 1]`. The generalized Hessian of the penalty
    is `(inverse(P) - I) / step`. All fields broadcast against `(..., n)`.

    Attributes:
        diagonal: The eigenvalue across `direction`, the same wherever a group's `direction` is
            not zero. A boolean mask stands for ones and zeros.
        direction: On each group a unit vector, or zero. `None` makes `P` diagonal.
        along: The eigenvalue along `direction`, the same throughout a group. `None` is zero.
        groups: Integer labels in `[0, n)`. `None` makes all coordinates one group.
    """

    diagonal: Tensor
    direction: Tensor | None = None
    along: Tensor | None = None
    groups: Tensor | None = None

    def __call__(self, w: Tensor) -> Tensor:
        """The product `P w`."""
        product = self.diagonal * w
        if self.direction is None:
            return product
        component = self.direction * group_sums(self.direction * w, self.groups)
        across = product - self.diagonal * component
        return across if self.along is None else across + self.along * component

    def map_eigenvalues(self, function: Callable[[Tensor], Tensor]) -> "ProxJacobian":
        """The matrix with the same eigenvectors and `function` of the eigenvalues."""
        assert self.direction is not None and self.along is not None
        dtype = self.direction.dtype
        return self.replace(
            diagonal=function(self.diagonal.to(dtype)), along=function(self.along.to(dtype))
        )

    def fields(self) -> tuple[Tensor | None, ...]:
        """The constructor's arguments."""
        return self.diagonal, self.direction, self.along, self.groups


def as_jacobian(value: Tensor | ProxJacobian) -> ProxJacobian:
    """Accept a bare diagonal where a `ProxJacobian` is wanted."""
    if isinstance(value, Tensor):
        return ProxJacobian(value)
    if isinstance(value, ProxJacobian) and value.direction is not None and value.along is None:
        return value.replace(along=torch.zeros_like(value.direction[..., :1]))
    return value


def group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """For each coordinate, the sum of `values` over its group."""
    if groups is None:
        return values.sum(-1, keepdim=True)
    shape = broadcast([values.shape, groups.shape])
    values, groups = values.expand(shape), groups.expand(shape)
    return torch.zeros_like(values).scatter_add(-1, groups, values).gather(-1, groups)


def compact_labels(groups: Tensor) -> Tensor:
    """Labels in `[0, n)` for the same partition, found without synchronising."""
    groups = groups.contiguous()
    return torch.searchsorted(groups.sort().values, groups)
