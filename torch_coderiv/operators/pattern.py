"""What presolve reads off the entries of dense or sparse constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Operator
from .dense import Dense
from .diagonal import Diagonal
from .sparse import Compressed

# Odd multipliers, from SplitMix64, that spread the bits of a column's number and of an entry.
_SPREAD, _MIX = 0x2545F4914F6CDD1D, 0x14057B7EF767814F
# A number with no more significant bits was written, or is what a cancellation has left. One that
# was rounded has them all.
_SHORT_BITS = 12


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
    kept, dropped = (
        Compressed.from_entries(v, rows, columns, C.shape) for v in (values - small, small)
    )
    return kept, dropped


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
