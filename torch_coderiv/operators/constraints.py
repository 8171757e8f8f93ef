"""The forms in which `Q` and `C` are solved together, and what presolve reads off their entries."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from .base import Operator
from .dense import Dense, Diagonal
from .hessian import Hessian
from .sparse import Compressed

# Sparse data with at most this many entries when dense cost less in batched dense operations.
_SMALL = 2**15
# Odd multipliers, from SplitMix64, that spread the bits of a column's number and of an entry.
_SPREAD, _MIX = 0x2545F4914F6CDD1D, 0x14057B7EF767814F
# A number with no more significant bits was written, or is what a cancellation has left. One that
# was rounded has them all.
_SHORT_BITS = 12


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


class Singletons(NamedTuple):
    """Which rows have one entry in every problem, `(m,)`; and its column and value in each."""

    found: Tensor
    column: Tensor
    value: Tensor


def is_long(values: Tensor) -> Tensor:
    """Which numbers have so many significant bits that they may have been rounded."""
    return (values.frexp().mantissa * 2**_SHORT_BITS).frac().abs() > 0


def may_be_rounded(matrix: Operator) -> bool:
    """Whether rounding may have raised the rank. Differences and incidences are exact."""
    if isinstance(matrix, Dense | Compressed):
        values = matrix.data if isinstance(matrix, Dense) else matrix.entries()[0]
        return bool(is_long(values).any())
    return not isinstance(matrix, Diagonal)


def shared_if_equal(matrix: Operator) -> Operator:
    """Copies of one matrix along the batch, as the one matrix."""
    if not isinstance(matrix, Dense) or matrix.shared:
        return matrix
    data = matrix.data
    if torch.equal(data[0], data[-1]) and torch.equal(data[1:], data[:-1]):
        return Dense(data[:1].clone())
    return matrix


def singletons(C: Operator) -> Singletons:
    """A row that holds a NaN or an infinity is none."""
    if isinstance(C, Dense):
        counts, column = C.data.count_nonzero(2), C.magnitudes.block(None, None).argmax(2)
        value = C.data.gather(2, column[..., None])[..., 0]
    else:
        assert isinstance(C, Compressed)
        values, rows, columns = C.entries()
        stored, zero = (values != 0).long(), rows.new_zeros(C.shape[0])
        counts, column = (zero.index_add(0, rows, v)[None] for v in (stored, stored * columns))
        value = values.new_zeros(C.shape[0]).index_add(0, rows, values)[None]
    found = ((counts == 1) & value.isfinite()).all(0)
    return Singletons(found, column * found, torch.where(found, value, 1))


def fingerprints(C: Operator) -> Tensor:
    """An integer for each row, over all problems: equal for equal rows, and opposite for opposite
    ones. It is computed exactly from the bits, so rows that differ at all have different ones."""
    if isinstance(C, Dense):
        count, _, n = C.data.shape
        places = torch.arange(count * n, device=C.data.device).view(count, 1, n)
        return _mixed(C.data, places).sum((0, 2))
    assert isinstance(C, Compressed)
    values, rows, columns = C.entries()
    return rows.new_zeros(C.shape[0]).index_add(0, rows, _mixed(values, columns))


def _mixed(values: Tensor, places: Tensor) -> Tensor:
    bits = values.abs().contiguous().view(torch.int64 if values.itemsize == 8 else torch.int32)
    mixed = (bits ^ (places + 1) * _SPREAD) * _MIX
    return (mixed ^ (mixed >> 32)) * _MIX * values.sign().long()


def split_by_size(C: Operator, least: Tensor) -> tuple[Operator, Operator]:
    """`C` as the sum of the entries that reach their row's `least`, and the others."""
    if isinstance(C, Dense):
        small = C.data * (C.data.abs() < least[: len(C.data), :, None])
        return Dense(C.data - small), Dense(small)
    assert isinstance(C, Compressed)
    values, rows, columns = C.entries()
    small = values * (values.abs() < least[0, rows])
    kept = Compressed.from_entries(values - small, rows, columns, C.shape)
    return kept, Compressed.from_entries(small, rows, columns, C.shape)


def select_rows(C: Operator, rows: Tensor) -> Operator:
    """`C[rows]`, for ascending `rows`."""
    if len(rows) == C.shape[0]:
        return C
    if isinstance(C, Dense):
        return Dense(C.data.index_select(1, rows))
    return transposed(transposed(C).select_columns(rows[None]))


def transposed(C: Operator) -> Operator:
    """`C'`."""
    if isinstance(C, Dense):
        return Dense(C.data.mT.contiguous())
    assert isinstance(C, Compressed)
    return Compressed(C.transposed, C.matrix)
