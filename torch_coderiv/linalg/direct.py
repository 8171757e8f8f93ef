"""Dense factors for a whole batch, in buckets of like size and in chunks that fit in memory."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import take
from ..operators import Hessian
from .blocks import Block, FreeBlock, Woodbury
from .qr import Orthogonal, QRBlock, WideQR
from .reduced import Reduced
from .shared import SchurBlock, shared_inverse

# A bucket of its own pays once it saves this many block entries, the worth of its torch calls.
_ENTRIES_PER_BUCKET = 50_000
# A batch whose whole matrices have fewer entries than this is not worth sorting by size.
_ENTRIES_TO_SORT = 600_000
# Where a batch sorted by size may be cut, in 32nds: its largest blocks would set the padding.
_CUTS = (16, 28, 31, 32)
# Up to this order, or this many entries in all, masking costs less than gathering.
_MASKED_ORDER, _MASKED_ENTRIES = 12, 8192
# The same on a device where launches are the cost. There a batch is not sorted by size either.
_MASKED_ORDER_ELSEWHERE = 64
# With a coupling, or by QR, the plain block keeps more digits than the wide form. Up to this order
# it is little dearer.
_COUPLED_ORDER = 512

Watcher = Callable[[Tensor | None, Block], None]
Form = Callable[[Hessian, Reduced, Tensor | None, int], Block]


class Bucket(NamedTuple):
    """Problems `rows` (all, if `None`), none with more than `k` free coordinates."""

    rows: Tensor | None
    k: int


class Direct:
    """Cholesky or QR factors of the free blocks, or of their Woodbury form, a chunk at a time."""

    def __init__(
        self, hessian: Hessian, reduced: Reduced, reuse: bool, watcher: Watcher | None
    ) -> None:
        self.hessian, self.reduced, self.watcher = hessian, reduced, watcher
        self.plain_order, self.kept = _plain_order(hessian, reduced), None
        self.plain: Form = FreeBlock
        self.wide: Form = Woodbury
        counted = reduced.free
        if isinstance(hessian.matrix, Orthogonal):
            self.plain, self.wide = QRBlock, WideQR
        elif shared := shared_inverse(hessian, reduced):
            self.plain, counted = functools.partial(SchurBlock, shared), ~reduced.free
        self.buckets = _buckets(counted, self.plain_order)
        if reuse and len(reduced.free) * self._bytes(self.buckets[-1].k) <= memory.BUDGET_BYTES:
            self.kept = list(self._blocks())

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        y, pivot = torch.empty_like(rhs), rhs.new_empty(len(rhs), 1)
        for rows, block in self.kept or self._blocks():
            if rows is None:
                return block.solve(rhs), block.pivot
            y.index_copy_(0, rows, block.solve(take(rhs, rows)))
            pivot.index_copy_(0, rows, block.pivot)
        return y, pivot

    def _blocks(self) -> Iterator[tuple[Tensor | None, Block]]:
        free = self.reduced.free
        for bucket, k in self.buckets:
            what = f"A dense Newton system on {k:,} free variables"
            remedy = "Pass the matrix as a sparse tensor or a LinearOperator."
            memory.require(self._bytes(k), free.device, what, remedy)
            for rows in chunks(bucket, free, self._bytes(k)):
                form = self.plain if k <= self.plain_order else self.wide
                block = form(self.hessian, self.reduced, rows, k)
                if self.watcher is not None:
                    self.watcher(rows, block)
                yield rows, block

    def _bytes(self, k: int) -> int:
        """One problem's block, its factor, and the indices or columns that they come from."""
        m = 0 if self.hessian.design is None else self.hessian.design.shape[0]
        entries = k * (2 * k + m) if k <= self.plain_order else 2 * m * (k + m)
        return entries * self.reduced.metric.element_size()


def chunks(
    rows: Tensor | None, like: Tensor, bytes_each: int, budget: int = 0
) -> tuple[Tensor | None, ...]:
    """`rows` (all of `like`'s, if `None`) in runs that fit in one chunk of memory."""
    count = len(like if rows is None else rows)
    budget = budget or (memory.CACHE_BYTES if like.is_cpu else memory.DEVICE_CHUNK_BYTES)
    parts = -(-count // memory.chunk_length(bytes_each, budget))
    if parts == 1:
        return (rows,)
    return (torch.arange(count, device=like.device) if rows is None else rows).chunk(parts)


def _buckets(free: Tensor, plain_order: int) -> list[Bucket]:
    """Group the problems by the size of their free sets, with one synchronisation."""
    count, n = free.shape
    if plain_order >= n and (n <= _MASKED_ORDER or count * n * n <= _MASKED_ENTRIES):
        return [Bucket(None, n)]
    if plain_order >= n and not free.is_cpu and n <= _MASKED_ORDER_ELSEWHERE:
        return [Bucket(None, n)]
    sizes = free.sum(1).clamp_(min=1)
    if count == 1 or not free.is_cpu or (plain_order >= n and count * n * n < _ENTRIES_TO_SORT):
        largest = int(sizes.max())
        if count == 1 or largest <= plain_order:
            return [Bucket(None, largest)]
    sizes, order = sizes.sort(stable=True)
    plain = (sizes <= plain_order).sum()
    ends = torch.stack([plain * cut // 32 for cut in _CUTS])
    *listed, largest = torch.cat([ends, sizes[ends - 1], sizes[-1:]]).tolist()
    cuts = [(count, largest)]
    for end, k in reversed(list(zip(listed[: len(_CUTS)], listed[len(_CUTS) :], strict=True))):
        next_end, next_k = cuts[0]
        saving = end * (next_k**2 - k**2)
        if 0 < end < next_end and (
            next_k > plain_order or (free.is_cpu and saving > _ENTRIES_PER_BUCKET)
        ):
            cuts.insert(0, (end, k))
    if len(cuts) == 1:
        return [Bucket(None, largest)]
    starts = [0, *(end for end, _ in cuts)]
    return [Bucket(order[start:end], k) for start, (end, k) in zip(starts, cuts, strict=False)]


def _plain_order(hessian: Hessian, reduced: Reduced) -> int:
    """The largest free set that is factorised as it is, and not in Woodbury's form."""
    if reduced.coupling is None and not isinstance(hessian.matrix, Orthogonal):
        return max(hessian.rank, 1)
    if reduced.coupling and hessian.ridge is not None and hessian.ridge.shape[1] > 1:
        # Woodbury's form needs a ridge that commutes with the coupling.
        return reduced.free.shape[1]
    return max(2 * hessian.rank, _COUPLED_ORDER)
