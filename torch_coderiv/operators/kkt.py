"""The Hessian of the Lagrangian `f(x) + y'(C x - z)` in `w = (x, z, y)`, for a flat batch."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import memory
from .dense import DenseStack
from .hessian import Hessian
from .sparse import Sparse, SparseStack
from .stack import Diagonal, Gram, Stack

# Sparse data with at most this many entries when dense cost less in batched dense operations.
_SMALL = 2**15


@dataclass(frozen=True, eq=False)
class KKT(Stack):
    """`[[Q, 0, C'], [0, 0, -I], [C, -I, 0]]`. If `C` is sparse, `Q` is sparse or diagonal.

    Attributes:
        analyses: What the linear solvers have found out about the pattern.
        by_qr: Whether to factorise by QR, which needs a diagonal `Q` or its design.
    """

    Q: Hessian
    C: Stack
    analyses: dict[Any, Any]
    by_qr: bool = False

    @staticmethod
    def of(Q: Hessian, C: Stack) -> "KKT":
        """With both matrices sparse, if they are large and one came so, and else both dense."""
        (m, n), matrix = C.shape, Q.matrix
        if isinstance(Q.design, SparseStack):
            matrix = _sparse_gram(Q.design)
        sparse = isinstance(matrix, SparseStack) or isinstance(C, SparseStack)
        matrix = _diagonal_or_same(matrix)
        if isinstance(C, DenseStack) and C.slots is not None:
            C = DenseStack(C.block(None, None))
        kkt = KKT(Hessian(matrix, Q.ridge), C, {})
        if sparse and C.shared and n * (m + n) > _SMALL:
            if isinstance(matrix, SparseStack | Diagonal):
                return kkt.replace(C=as_sparse(C))
            if (
                isinstance(matrix, DenseStack)
                and matrix.shared
                and 16 * m * n > memory.BUDGET_BYTES
            ):
                return kkt.replace(Q=Hessian(as_sparse(matrix), Q.ridge))
        return kkt.as_dense()

    def as_dense(self) -> "KKT":
        """The same with dense matrices."""
        return KKT(Hessian(as_dense(self.Q.matrix), self.Q.ridge), as_dense(self.C), {}, self.by_qr)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.C.shape
        return n + 2 * m, n + 2 * m

    @property
    def shared(self) -> bool:
        return self.Q.shared and self.C.shared

    def split(self, w: Tensor) -> tuple[Tensor, ...]:
        """`x`, `z` and `y`."""
        m, n = self.C.shape
        return w.split_with_sizes([n, m, m], -1)

    def mv(self, w: Tensor) -> Tensor:
        x, z, y = self.split(w)
        return torch.cat([self.Q(x, self.C.rmv(y)), -y, self.C.mv(x) - z], 1)

    def diagonal(self, like: Tensor) -> Tensor:
        m, n = self.C.shape
        return torch.nn.functional.pad(self.Q.diagonal(like[:, :n]), (0, 2 * m))

    @functools.cached_property
    def squares(self) -> Stack:
        """`C`, with each entry squared."""
        return self.C.entrywise(torch.square)

    @functools.cached_property
    def magnitudes(self) -> "KKT":
        """The same, with the magnitudes of `Q` and `C`. Its products bound the terms of ours."""
        design = self.Q.design
        matrix = Gram(design.entrywise(torch.abs)) if design else self.Q.matrix.entrywise(torch.abs)
        return KKT(Hessian(matrix, self.Q.ridge), self.C.entrywise(torch.abs), {})


def _diagonal_or_same(matrix: Stack) -> Stack:
    if isinstance(matrix, SparseStack):
        values, rows, columns = matrix.entries()
        return matrix if (values * (rows != columns)).any() else Diagonal(matrix.diagonal(values))
    if isinstance(matrix, DenseStack):
        data, diagonal = matrix.data, matrix.data.diagonal(dim1=1, dim2=2)
        if not data[:, 0, 1:].any() and data.count_nonzero() == diagonal.count_nonzero():
            return Diagonal(matrix.diagonal(data))
    return matrix


def _sparse_gram(design: SparseStack) -> SparseStack:
    values, rows, columns = design.entries()
    lengths = design.compressed()[0].diff().to(values.dtype)
    nbytes = 24 * min(int(lengths @ lengths), design.shape[1] ** 2)
    remedy = "A has rows with many entries: pass it as a dense matrix."
    memory.require(nbytes, values.device, "A'A, which the terms need formed,", remedy)
    index = torch.stack([rows, columns])
    A = torch.sparse_coo_tensor(index, values, design.shape, check_invariants=False)
    gram = torch.sparse.mm(A.t(), A).coalesce()
    rows, columns = gram.indices()
    return SparseStack.of(gram.values(), rows, columns, tuple(gram.shape))


def as_sparse(matrix: Stack) -> Stack:
    """A shared dense matrix as a sparse one, and any other as it is."""
    if not isinstance(matrix, DenseStack):
        return matrix
    rows, columns = matrix.data[0].nonzero(as_tuple=True)
    return SparseStack.of(matrix.data[0, rows, columns], rows, columns, matrix.shape)


def as_dense(matrix: Stack) -> Stack:
    """A sparse matrix as a dense one, and any other as it is."""
    if not isinstance(matrix, SparseStack):
        return matrix
    return DenseStack(Sparse(matrix.entries(), matrix.shape).to_dense()[None])
