"""The Jacobian of a prox, which encodes the penalty's generalized Hessian: by one direction on each
group, or by a basis of eigenvectors on each block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, broadcast, dot, two_norm

_SMALL_BLOCK = 32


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
        diagonal, along = function(self.diagonal.to(dtype)), function(self.along.to(dtype))
        return self.replace(diagonal=diagonal, along=along)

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


class Basis(Batched, ABC):
    """An orthonormal basis for each block of each problem. Vectors are `(..., blocks, size)`."""

    @abstractmethod
    def into(self, w: Tensor) -> Tensor:
        """The coordinates of `w` in this basis."""

    @abstractmethod
    def out_of(self, w: Tensor) -> Tensor:
        """The vector that has these coordinates."""

    @abstractmethod
    def of_blocks(self, blocks: Tensor) -> "Basis":
        """The bases of these blocks, which may repeat."""


@dataclass(frozen=True, eq=False)
class Reflections(Basis):
    """Householder's, one for each of the unit `normals`. Each costs as much as a vector."""

    normals: list[Tensor]

    @staticmethod
    def beginning_with(*directions: Tensor) -> "Reflections":
        """A basis whose first vectors are these orthonormal ones, but for their signs."""
        basis = Reflections([])
        for place, direction in enumerate(directions[: directions[0].shape[-1]]):
            normal = basis.into(direction).clone()
            normal[..., place] += torch.ones_like(normal[..., place]).copysign(normal[..., place])
            basis = Reflections([*basis.normals, normal / two_norm(normal)])
        return basis

    def into(self, w: Tensor) -> Tensor:
        for normal in self.normals:
            w = torch.addcmul(w, normal, dot(normal, w), value=-2)
        return w

    def out_of(self, w: Tensor) -> Tensor:
        return Reflections(self.normals[::-1]).into(w)

    def of_blocks(self, blocks: Tensor) -> "Reflections":
        return Reflections([normal[:, blocks] for normal in self.normals])


@dataclass(frozen=True, eq=False)
class Frame(Batched):
    """The `bases` of some parts of a vector. The `rows` of a part are `(blocks, size)`. Other
    coordinates keep the standard basis."""

    rows: tuple[Tensor, ...]
    bases: list[Basis]

    def into(self, w: Tensor) -> Tensor:
        """The coordinates of `w`, which is `(..., problems, n)`."""
        return overlaid(w, self.rows, [b.into(w[..., rows]) for rows, b in self.parts()])

    def out_of(self, w: Tensor) -> Tensor:
        """The vector that has these coordinates."""
        return overlaid(w, self.rows, [b.out_of(w[..., rows]) for rows, b in self.parts()])

    def turned(self, M: Tensor) -> Tensor:
        """The matrices with each column in these coordinates. A small basis is quickest as one."""
        for rows, basis in self.parts():
            blocks, size = M[:, rows], rows.shape[1]
            if size > _SMALL_BLOCK:
                blocks = basis.into(blocks.movedim(-1, 0)).movedim(0, -1)
            else:
                units = torch.eye(size, dtype=M.dtype, device=M.device)[:, None, None]
                blocks = basis.into(units).movedim(0, -1) @ blocks
            M = M.expand(len(blocks), -1, -1).index_copy(1, rows.flatten(), blocks.flatten(1, 2))
        return M

    def pooled(self, w: Tensor) -> Tensor:
        """With its mean throughout each block, which is the same in any basis."""
        blocks = [w[..., rows] for rows in self.rows]
        return overlaid(w, self.rows, [v.mean(-1, True).expand_as(v) for v in blocks])

    def parts(self) -> list[tuple[Tensor, Basis]]:
        """The rows of each, and its basis."""
        return list(zip(self.rows, self.bases, strict=True))


@dataclass(frozen=True, eq=False)
class Spectral(Batched):
    """The matrix with this `diagonal` in the coordinates of the `frame`, for a flat batch."""

    diagonal: Tensor
    frame: Frame

    @staticmethod
    def of(P: "ProxJacobian | Spectral") -> "Spectral":
        """The same matrix, if any direction that it has is one of labelled groups."""
        if isinstance(P, Spectral):
            return P
        if P.direction is None or P.groups is None or P.along is None:
            return Spectral(P.diagonal, Frame((), []))
        rows, diagonal = groups_by_size(P.groups), P.diagonal.to(P.direction.dtype)
        along, firsts = P.along.expand_as(diagonal), [v[:, :1] for v in rows]
        kept = [
            torch.where(P.direction[:, v].any(-1, True), along[:, i], diagonal[:, i])
            for v, i in zip(rows, firsts, strict=True)
        ]
        bases: list[Basis] = [Reflections.beginning_with(P.direction[:, v]) for v in rows]
        return Spectral(overlaid(diagonal, firsts, kept), Frame(rows, bases))

    def with_part(self, rows: Tensor, basis: Basis, eigenvalues: Tensor) -> "Spectral":
        """With these on some blocks that had no basis of their own."""
        frame = Frame((*self.frame.rows, rows), [*self.frame.bases, basis])
        return Spectral(overlaid(self.diagonal.to(eigenvalues.dtype), [rows], [eigenvalues]), frame)

    def __call__(self, w: Tensor) -> Tensor:
        """The product with `w`."""
        return self.frame.out_of(self.diagonal * self.frame.into(w))

    def map_eigenvalues(self, function: Callable[[Tensor], Tensor]) -> "Spectral":
        """The matrix with the same eigenvectors and `function` of the eigenvalues."""
        return self.replace(diagonal=function(self.diagonal))


def overlaid(w: Tensor, rows: Sequence[Tensor], values: Sequence[Tensor]) -> Tensor:
    """`w` with the `values` of some parts in place of its own."""
    for own, part in zip(rows, values, strict=True):
        batch = broadcast([w.shape[:-1], part.shape[:-2]])
        w = w.expand(*batch, -1).index_copy(-1, own.flatten(), part.flatten(-2).expand(*batch, -1))
    return w


def groups_by_size(labels: Tensor) -> tuple[Tensor, ...]:
    """The rows of the groups that have several, with one part for each size."""
    labels = labels.reshape(-1, labels.shape[-1])[0]
    order = labels.argsort(stable=True)
    sizes = labels.bincount()[labels[order]]
    return tuple(order[sizes == k].view(-1, k) for k in sizes.unique().tolist() if k > 1)
