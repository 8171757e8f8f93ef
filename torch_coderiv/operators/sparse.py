"""Sparse matrices, held as coordinates and values."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, broadcast
from .base import Operator
from .dense import Dense
from .weighted import Weighted

# torch says once that CSR is in beta, and 2.11 that it checks no invariants. Users need not hear.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.sparse_csr_tensor([0, 1], [0], [1.0], device="cpu", check_invariants=False)


@dataclass(frozen=True, eq=False)
class Sparse(Operator):
    """`values` at `rows` and `columns`, each `(..., nonzeros)`. The `layout` is `(m, n)`."""

    event_dims = (1, 1, 1)

    values: Tensor
    rows: Tensor
    columns: Tensor
    layout: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout

    def mv(self, x: Tensor) -> Tensor:
        return _scatter_product(self.values, self.rows, self.columns, x, self.shape[0])

    def rmv(self, y: Tensor) -> Tensor:
        return _scatter_product(self.values, self.columns, self.rows, y, self.shape[1])

    def diagonal(self, like: Tensor) -> Tensor:
        return self._column_sums(self.values * (self.rows == self.columns))

    def column_squares(self, like: Tensor) -> Tensor:
        return self._column_sums(self.values.square())

    def pullback(self, left: Tensor, right: Tensor) -> list[Tensor | None]:
        batch = broadcast([left.shape[:-1], right.shape[:-1], self.batch])
        parts = [
            (_gather(left, rows, batch) * _gather(right, columns, batch)).sum_to_size(values.shape)
            for values, rows, columns in _pieces(self.leaves, batch)
        ]
        return [torch.cat(parts, -1), None, None]

    def scale_rows(self, factors: Tensor) -> Operator:
        factors = factors.expand(*factors.shape[:-1], self.shape[0])
        if factors.shape[:-1].numel() == 1:
            factors = factors.reshape(-1)
        elif not self.batch:
            return Weighted(factors, self)
        own = _gather(factors, self.rows, broadcast([factors.shape[:-1], self.batch]))
        return self.replace(values=self.values * own)

    def flat(self, batch: Shape, dtype: torch.dtype) -> Operator:
        if self.batch:
            return super().flat(batch, dtype)
        check_indices("A sparse matrix", (self.rows, self.columns), self.shape)
        entries = coalesced(self.values.to(dtype), self.rows, self.columns, self.shape[1])
        return Compressed.from_entries(*entries, self.shape)

    def to_dense(self) -> Dense:
        """The same matrices as one tensor, differentiably."""
        values, (m, n) = self.values, self.shape
        what, remedy = f"A dense copy of the {m:,} x {n:,} matrix", "Solve one problem at a time."
        memory.require(math.prod(self.batch) * m * n * values.itemsize, values.device, what, remedy)
        places = (self.rows * n + self.columns).expand_as(values)
        flat = values.new_zeros(*self.batch, m * n).scatter_add(-1, places, values)
        return Dense(flat.unflatten(-1, (m, n)))

    def _column_sums(self, terms: Tensor) -> Tensor:
        total = terms.new_zeros(*terms.shape[:-1], self.shape[1])
        return total.scatter_add_(-1, self.columns.expand_as(terms), terms)


@dataclass(frozen=True, eq=False)
class Compressed(Operator):
    """One CSR matrix for a whole flat batch, and its transpose. Its products are far quicker than
    those of `Sparse`, but torch cannot differentiate them in every mode."""

    matrix: Tensor
    transposed: Tensor

    @staticmethod
    def from_entries(values: Tensor, rows: Tensor, columns: Tensor, shape: Shape) -> "Compressed":
        """The matrix with these."""
        transposed = _compress(values, columns, rows, shape[::-1])
        return Compressed(_compress(values, rows, columns, shape), transposed)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def shared(self) -> bool:
        return True

    def mv(self, x: Tensor) -> Tensor:
        return _csr_product(self.matrix, x)

    def rmv(self, y: Tensor) -> Tensor:
        return _csr_product(self.transposed, y)

    def diagonal(self, like: Tensor) -> Tensor:
        return Sparse(*self.entries(), self.shape).diagonal(like)[None]

    def column_squares(self, like: Tensor) -> Tensor:
        return Sparse(*self.entries(), self.shape).column_squares(like)[None]

    def take(self, problems: Tensor) -> "Compressed":
        return self

    def entrywise(self, function: Callable[[Tensor], Tensor]) -> "Compressed":
        return Compressed(*(_with_values(v, function) for v in (self.matrix, self.transposed)))

    def scale_rows(self, factors: Tensor) -> "Compressed":
        """`diag(factors) M`."""
        by_row, by_column = factors[self.entries()[1]], factors[self.transposed.col_indices()]
        matrix = _with_values(self.matrix, by_row.mul)
        return Compressed(matrix, _with_values(self.transposed, by_column.mul))

    def product_time(self, count: int) -> float:
        return 15 + 1e-3 * count * len(self.compressed()[2])

    @functools.cached_property
    def symmetric_part(self) -> "Compressed":
        matrix = self.matrix
        if not all(map(torch.equal, _parts(matrix), _parts(self.transposed))):
            values, rows, columns = self.entries()
            both = torch.cat([rows, columns]), torch.cat([columns, rows])
            matrix = _compress(*coalesced(values.repeat(2) / 2, *both, self.shape[1]), self.shape)
        return Compressed(matrix, matrix)

    @functools.cached_property
    def densified(self) -> Dense:
        """The same matrix as a dense one."""
        return Dense(Sparse(*self.entries(), self.shape).to_dense().data[None])

    def compressed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The row starts, the columns and the values."""
        return _parts(self.matrix)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The values, rows and columns."""
        starts, columns, values = _parts(self.matrix)
        return values, expand_starts(starts, len(values)), columns.long()

    def select_columns(self, index: Tensor) -> "Compressed":
        (index,), (starts, rows, values) = index, _parts(self.transposed)
        counts = starts.diff()[index].long()
        columns = torch.repeat_interleave(counts)
        offsets = starts[index] - (counts.cumsum(0) - counts)
        places = torch.arange(len(columns), device=index.device) + offsets[columns]
        shape = self.shape[0], len(index)
        return Compressed.from_entries(values[places], rows[places], columns, shape)


def check_indices(what: str, indices: Sequence[Tensor], shape: Shape) -> None:
    """torch does not, and its products would read and write outside their memory."""
    for kind, index, size in zip(("row", "column"), indices, shape, strict=True):
        if ((index < 0) | (index >= size)).any():
            raise ValueError(f"{what} has a {kind} index outside its shape {tuple(shape)}")


def coalesced(
    values: Tensor, rows: Tensor, columns: Tensor, n: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The entries in order, with those in one place added up, as torch's products do."""
    keys = rows * n + columns
    if (keys[1:] > keys[:-1]).all():
        return values, rows, columns
    keys, places = keys.unique(return_inverse=True)
    return values.new_zeros(len(keys)).index_add_(0, places, values), keys // n, keys % n


def expand_starts(starts: Tensor, nonzeros: int) -> Tensor:
    """The row of each entry, from the compressed row starts `(..., m + 1)`."""
    marks = torch.zeros(*starts.shape[:-1], nonzeros + 1, dtype=torch.int64, device=starts.device)
    ends = starts[..., 1:].long()
    return marks.scatter_add_(-1, ends, torch.ones_like(ends)).cumsum(-1)[..., :-1]


def _compress(values: Tensor, rows: Tensor, columns: Tensor, shape: Shape) -> Tensor:
    # The CPU's sparse products work on 32-bit indices, and convert any others in every call.
    dtype = torch.int32 if max(*shape, len(values)) < 2**31 else torch.int64
    rows, columns = rows.to(dtype), columns.to(dtype)
    if (rows[1:] < rows[:-1]).any():
        rows, order = rows.sort(stable=True)
        values, columns = values.index_select(0, order), columns.index_select(0, order)
    counts = torch.bincount(rows + 1, minlength=shape[0] + 1)
    return torch.sparse_csr_tensor(
        counts.cumsum(0, dtype=dtype),
        columns.contiguous(),
        values.contiguous(),
        shape,
        device=values.device,
        check_invariants=False,
    )


def _parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return matrix.crow_indices(), matrix.col_indices(), matrix.values()


def _with_values(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    starts, columns, values = _parts(matrix)
    return torch.sparse_csr_tensor(
        starts,
        columns,
        function(values),
        matrix.shape,
        device=values.device,
        check_invariants=False,
    )


def _csr_product(matrix: Tensor, x: Tensor) -> Tensor:
    if x.shape[0] == 1:
        return torch.mv(matrix, x[0].contiguous())[None]
    return torch.mm(matrix, x.T.contiguous()).T.contiguous()


def _pieces(leaves: tuple[Tensor, ...], batch: Shape) -> list[tuple[Tensor, ...]]:
    """The entries in runs short enough that a run for every problem fits in one chunk."""
    if torch.compiler.is_compiling():  # A graph's batch may be of any size.
        return [leaves]
    length = memory.chunk_length(8 * torch.Size(batch).numel())
    return list(zip(*(leaf.split(length, -1) for leaf in leaves), strict=True))


def _gather(x: Tensor, index: Tensor, batch: Shape) -> Tensor:
    return x.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def _scatter_product(values: Tensor, to: Tensor, source: Tensor, x: Tensor, size: int) -> Tensor:
    batch = broadcast([x.shape[:-1], values.shape[:-1]])
    total = x.new_zeros(*batch, size)
    for weights, targets, sources in _pieces((values, to, source), batch):
        terms = weights * _gather(x, sources, batch)
        total = total.scatter_add(-1, targets.expand_as(terms), terms)
    return total
