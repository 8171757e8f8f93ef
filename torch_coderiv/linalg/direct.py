"""Dense factors for a whole batch, in chunks that fit in memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import indices_where, take
from ..operators import Hessian
from .blocks import BlockFactor, FreeBlock, Reduced, Woodbury
from .qr import Orthogonal, QRBlock, WideQR

# Up to this order, or this many entries in all, masking costs less than gathering.
_MASKED_ORDER, _MASKED_ENTRIES = 12, 8192
# The same on a device where launches are the cost.
_MASKED_ORDER_ELSEWHERE = 64
# With a coupling, or by QR, the plain block keeps more digits than the wide form. Up to this order
# it is little dearer.
_COUPLED_ORDER = 512

Form = Callable[[Hessian, Reduced, Tensor | None, int], BlockFactor]
Blocks = Iterator[tuple[Tensor | None, BlockFactor]]


class Bucket(NamedTuple):
    """Problems `problems` (all, if `None`), none with more than `k` free coordinates."""

    problems: Tensor | None
    k: int


class InChunks:
    """`blocks` makes the factors of some problems at a time, anew for each solve unless `kept`."""

    def __init__(self, blocks: Callable[[], Blocks], kept: bool) -> None:
        self.blocks, self.kept = blocks, list(blocks()) if kept else None

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        y, pivot = torch.empty_like(rhs), rhs.new_empty(len(rhs), 1)
        for problems, block in self.kept or self.blocks():
            if problems is None:
                return block.solve(rhs), block.pivot
            y.index_copy_(0, problems, block.solve(take(rhs, problems)))
            pivot.index_copy_(0, problems, block.pivot)
        return y, pivot


def dense_factor(hessian: Hessian, reduced: Reduced, reuse: bool) -> InChunks:
    """Cholesky or QR factors of the free blocks, or of their Woodbury form."""
    free, plain_order = reduced.free, _plain_order(hessian, reduced)
    by_qr = isinstance(hessian.matrix, Orthogonal)
    forms: tuple[Form, Form] = (QRBlock, WideQR) if by_qr else (FreeBlock, Woodbury)
    buckets, m = _buckets(free, plain_order), hessian.design.shape[0] if hessian.design else 0

    def nbytes(k: int) -> int:
        """One problem's block, its factor, and the indices or columns that they come from."""
        return (k * (2 * k + m) if k <= plain_order else 2 * m * (k + m)) * reduced.scale.itemsize

    def blocks() -> Blocks:
        for bucket, k in buckets:
            what = f"A dense Newton system on {k:,} free variables"
            remedy = "Pass the matrix as a sparse tensor or a LinearOperator."
            memory.require(nbytes(k), free.device, what, remedy)
            for problems in chunks(bucket, free, nbytes(k)):
                yield problems, forms[k > plain_order](hessian, reduced, problems, k)

    return InChunks(blocks, reuse and len(free) * nbytes(buckets[-1].k) <= memory.BUDGET_BYTES)


def chunks(
    problems: Tensor | None, like: Tensor, bytes_each: int, budget: int = memory.CACHE_BYTES
) -> tuple[Tensor | None, ...]:
    """`problems` (all of `like`'s, if `None`) in runs that fit in one chunk of memory, which
    on the CPU is the `budget`."""
    count = len(like if problems is None else problems)
    budget = budget if like.is_cpu else memory.DEVICE_CHUNK_BYTES
    parts = -(-count // memory.chunk_length(bytes_each, budget))
    if parts == 1:
        return (problems,)
    return (torch.arange(count, device=like.device) if problems is None else problems).chunk(parts)


def _buckets(free: Tensor, plain_order: int) -> list[Bucket]:
    """The problems that take the plain form, and those that take the wide one."""
    count, n = free.shape
    masked_order = _MASKED_ORDER if free.is_cpu else _MASKED_ORDER_ELSEWHERE
    if plain_order >= n and (n <= masked_order or count * n * n <= _MASKED_ENTRIES):
        return [Bucket(None, n)]
    sizes = free.sum(1).clamp_(min=1)
    wide = sizes > plain_order
    largest_plain, largest = torch.stack([sizes.masked_fill(wide, 0).max(), sizes.max()]).tolist()
    if largest_plain in (0, largest):
        return [Bucket(None, largest)]
    return [Bucket(indices_where(~wide), largest_plain), Bucket(indices_where(wide), largest)]


def _plain_order(hessian: Hessian, reduced: Reduced) -> int:
    """The largest free set that is factorised as it is, and not in Woodbury's form."""
    if reduced.coupling is None and not isinstance(hessian.matrix, Orthogonal):
        return max(hessian.rank, 1)
    if reduced.coupling and hessian.ridge is not None and hessian.ridge.shape[1] > 1:
        # Woodbury's form needs a ridge that commutes with the coupling.
        return reduced.free.shape[1]
    return max(2 * hessian.rank, _COUPLED_ORDER)
