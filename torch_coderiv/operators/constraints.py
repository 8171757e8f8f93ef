"""The forms in which `Q` and `C` are solved together: both sparse, or both dense."""

import torch

from .. import memory
from .base import Operator
from .dense import Dense
from .diagonal import Diagonal
from .hessian import Hessian
from .pattern import shared_if_equal
from .sparse import Compressed

# Sparse data with at most this many entries when dense cost less in batched dense operations.
_SMALL = 2**15


def matched(Q: Hessian, C: Operator) -> tuple[Hessian, Operator]:
    """Both sparse, if they are large and one came so, and else both dense. `Q` may be diagonal."""
    (m, n), matrix, C = C.shape, shared_if_equal(Q.matrix), shared_if_equal(C)
    if isinstance(Q.design, Compressed):
        matrix = _sparse_gram(Q.design)
    matrix = _diagonal_or_same(matrix)
    sparse = isinstance(matrix, Compressed) or isinstance(C, Compressed)
    if isinstance(C, Dense) and C.slots is not None:
        C = Dense(C.block(None, None))
    if sparse and C.shared and n * (m + n) > _SMALL:
        if isinstance(matrix, Compressed | Diagonal):
            return Hessian(matrix, Q.ridge), as_sparse(C)
        if isinstance(matrix, Dense) and matrix.shared and 16 * m * n > memory.BUDGET_BYTES:
            return Hessian(as_sparse(matrix.symmetric_part), Q.ridge), C
    return Hessian(as_dense(matrix), Q.ridge), as_dense(C)


def _diagonal_or_same(matrix: Operator) -> Operator:
    if isinstance(matrix, Diagonal):
        return Diagonal(matrix.values)
    if isinstance(matrix, Compressed):
        values, rows, columns = matrix.entries()
        return matrix if (values * (rows != columns)).any() else Diagonal(matrix.diagonal(values))
    if isinstance(matrix, Dense):
        data, diagonal = matrix.data, matrix.data.diagonal(dim1=1, dim2=2)
        if not data[:, 0, 1:].any() and data.count_nonzero() == diagonal.count_nonzero():
            return Diagonal(matrix.diagonal(data))
    return matrix


def _sparse_gram(design: Compressed) -> Compressed:
    values, rows, columns = design.entries()
    lengths = design.compressed()[0].diff().to(values.dtype)
    nbytes = 24 * min(int(lengths @ lengths), design.shape[1] ** 2)
    remedy = "A has rows with many entries: pass it as a dense matrix."
    memory.require(nbytes, values.device, "A'A, which the terms need formed,", remedy)
    # On CUDA, a product of two sparse matrices can run out of resources at a modest size.
    index = torch.stack([rows, columns])
    A = torch.sparse_coo_tensor(index, values, design.shape, device="cpu", check_invariants=False)
    gram = torch.sparse.mm(A.t(), A).coalesce().to(values.device)
    rows, columns = gram.indices()
    return Compressed.from_entries(gram.values(), rows, columns, tuple(gram.shape))


def as_sparse(matrix: Operator) -> Operator:
    """A shared dense matrix as a sparse one, and any other as it is."""
    if not isinstance(matrix, Dense):
        return matrix
    rows, columns = matrix.data[0].nonzero(as_tuple=True)
    return Compressed.from_entries(matrix.data[0, rows, columns], rows, columns, matrix.shape)


def as_dense(matrix: Operator) -> Operator:
    """A sparse matrix as a dense one, and any other as it is."""
    return matrix.densified if isinstance(matrix, Compressed) else matrix
