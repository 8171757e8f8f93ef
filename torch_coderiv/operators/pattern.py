"""What presolve reads off the entries of dense or sparse constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from .dense import DenseStack
from .sparse import SparseStack
from .stack import Stack

# Odd multipliers, from SplitMix64, that spread the bits of a column's number and of an entry.
_SPREAD, _MIX = 0x2545F4914F6CDD1D, 0x14057B7EF767814F


class Singletons(NamedTuple):
    """Which rows have one entry in every problem, `(m,)`; and its column and value in each."""

    found: Tensor
    column: Tensor
    value: Tensor


def shared_if_equal(matrix: Stack) -> Stack:
    """Copies of one matrix along the batch, as the one matrix."""
    if not isinstance(matrix, DenseStack) or matrix.shared:
        return matrix
    data = matrix.data
    if torch.equal(data[0], data[-1]) and torch.equal(data[1:], data[:-1]):
        return DenseStack(data[:1].clone())
    return matrix


def singletons(C: Stack) -> Singletons:
    """A row that holds a NaN or an infinity is none."""
    if isinstance(C, DenseStack):
        counts, column = C.data.count_nonzero(2), C.magnitudes.block(None, None).argmax(2)
        value = C.data.gather(2, column[..., None])[..., 0]
    else:
        assert isinstance(C, SparseStack)
        values, rows, columns = C.entries()
        stored, zero = (values != 0).long(), rows.new_zeros(C.shape[0])
        counts, column = (zero.index_add(0, rows, v)[None] for v in (stored, stored * columns))
        value = values.new_zeros(C.shape[0]).index_add(0, rows, values)[None]
    found = ((counts == 1) & value.isfinite()).all(0)
    return Singletons(found, column * found, torch.where(found, value, 1))


def fingerprints(C: Stack) -> Tensor:
    """An integer for each row, over all problems: equal for equal rows, and opposite for opposite
    ones. It is computed exactly from the bits, so rows that differ at all have different ones."""
    if isinstance(C, DenseStack):
        count, _, n = C.data.shape
        places = torch.arange(count * n, device=C.data.device).view(count, 1, n)
        return _mixed(C.data, places).sum((0, 2))
    assert isinstance(C, SparseStack)
    values, rows, columns = C.entries()
    return rows.new_zeros(C.shape[0]).index_add(0, rows, _mixed(values, columns))


def _mixed(values: Tensor, places: Tensor) -> Tensor:
    bits = values.abs().contiguous().view(torch.int64 if values.itemsize == 8 else torch.int32)
    mixed = (bits ^ (places + 1) * _SPREAD) * _MIX
    return (mixed ^ (mixed >> 32)) * _MIX * values.sign().long()


def select_rows(C: Stack, rows: Tensor) -> Stack:
    """`C[rows]`, for ascending `rows`."""
    if len(rows) == C.shape[0]:
        return C
    if isinstance(C, DenseStack):
        return DenseStack(C.data.index_select(1, rows))
    return transposed(transposed(C).select_columns(rows[None]))


def transposed(C: Stack) -> Stack:
    """`C'`."""
    if isinstance(C, DenseStack):
        return DenseStack(C.data.mT.contiguous())
    assert isinstance(C, SparseStack)
    return SparseStack(C.transposed, C.matrix)
