"""Chooses how to solve the Newton system, and cuts a batch into buckets and chunks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import memory
from ..batch import take
from .banded import CyclicReduction
from .blocks import Factor, FreeBlock, MaskedBlock, Woodbury
from .cg import conjugate_gradients
from .hessian import EXPLICIT_ORDER, Hessian
from .reduced import Reduced

# A bucket of its own pays once it saves this many block entries, the worth of its torch calls.
_ENTRIES_PER_BUCKET = 50_000
# A batch whose whole matrices have fewer entries than this is not worth sorting by size.
_ENTRIES_TO_SORT = 600_000
# Where a batch sorted by size may be cut: its few largest blocks would set the padding for all.
_QUANTILES = (1 / 2, 7 / 8, 31 / 32)
# Masking beats gathering up to this order, up to this many entries in all, and from this share
# of free coordinates.
_MASKED_ORDER, _MASKED_ENTRIES, _MASKED_SHARE = 12, 8192, 0.9
# Up to this order, a block with everything free is no dearer than the Woodbury form.
_SMALL_ORDER = 160

Watcher = Callable[[Tensor | None, Factor], None]


class System(Protocol):
    """A Newton system for each problem of a batch."""

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot (negative if not definite)."""


def newton_system(
    hessian: Hessian,
    reduced: Reduced,
    like: Tensor,
    *,
    tolerance: Tensor | float = 0.0,
    limit: int = 0,
    reuse: bool = False,
    watcher: Watcher | None = None,
) -> System:
    """Factorise dense or banded data. Iterate on the rest, to `tolerance` or `limit` products.

    `like` is `(problems, n)`. With `reuse`, factors are kept between solves if they fit. A
    `watcher` sees each dense factor, with the rows that it is for.
    """
    if hessian.dense:
        return Direct(hessian, reduced, like, reuse, watcher)
    if hessian.band is not None:
        return CyclicReduction(hessian.band, reduced.with_ridge(hessian), like)
    return Iterative(hessian, reduced, tolerance, limit)


class Iterative:
    """Conjugate gradients, preconditioned by the diagonal."""

    def __init__(
        self, hessian: Hessian, reduced: Reduced, tolerance: Tensor | float, limit: int
    ) -> None:
        self.hessian, self.extra = hessian, reduced.extra
        self.tolerance, self.limit = tolerance, limit
        self.root, self.stiffness = reduced.root(), None
        self.diagonal = reduced.metric + reduced.extra
        if reduced.coupling is not None:
            self.stiffness = reduced.stiffness()
            self.diagonal = self.diagonal * reduced.coupling.diagonal + self.stiffness.diagonal

    def product(self, z: Tensor) -> Tensor:
        """The Newton matrix times `z`, which is zero off the free set."""
        y = z if self.stiffness is None else self.root(z)
        image = self.root(torch.addcmul(self.hessian(y), self.extra, y))
        return image if self.stiffness is None else image + self.stiffness(z)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        product: Callable[[Tensor], Tensor] = self.product
        weights = 1 / self.diagonal
        if self.stiffness is None:  # The preconditioner can do the masking, and save a pass.
            product = self.hessian.with_ridge(self.extra) if self.extra.any() else self.hessian
            weights = self.root(weights)
        z, pivot, _ = conjugate_gradients(
            product, self.root(rhs), weights, self.tolerance, self.limit
        )
        return self.root(z), pivot


class Bucket(NamedTuple):
    """Problems `rows` (all, if `None`), none with more than `k` free coordinates."""

    rows: Tensor | None
    k: int
    form: type[Factor]


class Direct:
    """Cholesky factors of the free blocks, or of their Woodbury form, a chunk at a time."""

    def __init__(
        self,
        hessian: Hessian,
        reduced: Reduced,
        like: Tensor,
        reuse: bool = False,
        watcher: Watcher | None = None,
    ) -> None:
        self.hessian, self.reduced, self.like = hessian, reduced.with_ridge(hessian), like
        self.buckets = _buckets(hessian, reduced, like)
        self.watcher, self.kept = watcher, None
        if reuse and len(like) * max(map(self._bytes, self.buckets)) <= memory.BUDGET_BYTES:
            self.kept = list(self._factors())

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        y, pivot = None, None
        for rows, factor in self.kept or self._factors():
            if rows is None:
                return factor.solve(rhs), factor.pivot
            if y is None or pivot is None:
                y, pivot = torch.empty_like(rhs), torch.empty_like(rhs[:, :1])
            y.index_copy_(0, rows, factor.solve(take(rhs, rows)))
            pivot.index_copy_(0, rows, factor.pivot.expand(len(rows), 1))
        assert y is not None and pivot is not None
        return y, pivot

    def _factors(self) -> Iterator[tuple[Tensor | None, Factor]]:
        for bucket in self.buckets:
            each = self._bytes(bucket)
            what = f"A dense Newton system on {bucket.k:,} free variables"
            remedy = "Pass the matrix as a sparse tensor or a LinearOperator."
            memory.require(each, self.like.device, what, remedy)
            for rows in chunks(bucket.rows, self.like, each):
                like = self.like if rows is None else self.like[: len(rows)]
                factor = bucket.form(self.hessian, self.reduced, rows, bucket.k, like)
                if self.watcher is not None:
                    self.watcher(rows, factor)
                yield rows, factor

    def _bytes(self, bucket: Bucket) -> int:
        """One problem's block, its factor, and the indices or columns that they come from."""
        m = self.hessian.rank or 0
        if bucket.form is Woodbury:
            entries = 2 * m * (bucket.k + m)
        else:
            entries = bucket.k * (2 * bucket.k + (m if self.hessian.gram is None else 0))
        return entries * self.like.element_size()


def chunks(rows: Tensor | None, like: Tensor, bytes_each: int) -> tuple[Tensor | None, ...]:
    """`rows` (all of `like`'s, if `None`) in runs that fit in one chunk of memory."""
    count = len(like if rows is None else rows)
    length = memory.chunk_length(
        bytes_each, memory.CACHE_BYTES if like.is_cpu else memory.CHUNK_BYTES
    )
    if count <= 2 * length:
        return (rows,)
    return (torch.arange(count, device=like.device) if rows is None else rows).chunk(
        -(-count // length)
    )


def _buckets(hessian: Hessian, reduced: Reduced, like: Tensor) -> list[Bucket]:
    """Group the problems by the size of their free sets, with one synchronisation."""
    (count, n), cholesky_order = like.shape, _cholesky_order(hessian, reduced, like.shape[1])

    def bucket(rows: Tensor | None, k: int) -> Bucket:
        if maskable and k >= _MASKED_SHARE * n:
            return Bucket(rows, n, MaskedBlock)
        return Bucket(rows, max(k, 1), FreeBlock if k <= cholesky_order else Woodbury)

    maskable = not hessian.squared and reduced.coupling is None
    tiny = n <= _MASKED_ORDER or count * n * n <= _MASKED_ENTRIES
    if reduced.free is None or (maskable and tiny):
        return [bucket(None, n)]
    sizes = reduced.free.sum(1)
    if count == 1 or (cholesky_order >= n and count * n * n < _ENTRIES_TO_SORT):
        return [bucket(None, int(sizes.max()))]
    sizes, order = sizes.sort(stable=True)
    narrow = (sizes <= cholesky_order).sum()
    ends = torch.stack([narrow * round(32 * q) // 32 for q in (*_QUANTILES, 1)])
    *listed, largest = torch.cat([ends, sizes[ends - 1], sizes[-1:]]).tolist()
    cuts = [(count, largest)]
    for end, k in reversed(list(zip(listed[: len(ends)], listed[len(ends) :], strict=True))):
        next_end, next_k = cuts[0]
        saving = end * (next_k**2 - k**2)
        if 0 < end < next_end and (next_k > cholesky_order or saving > _ENTRIES_PER_BUCKET):
            cuts.insert(0, (end, k))
    if len(cuts) == 1:
        return [bucket(None, largest)]
    starts = [0, *(end for end, _ in cuts)]
    return [bucket(order[start:end], k) for start, (end, k) in zip(starts, cuts, strict=False)]


def _cholesky_order(hessian: Hessian, reduced: Reduced, n: int) -> int:
    """The largest free set that is factorised as it is, and not in the Woodbury form."""
    if hessian.rank is None:
        return n
    if reduced.coupling is None:
        # The plain block keeps more digits, which the barrier method needs.
        return hessian.rank if reduced.free is not None else max(hessian.rank, _SMALL_ORDER)
    if hessian.ridge is not None and hessian.ridge.shape[1] > 1:
        return n  # The Woodbury form needs a ridge that commutes with the coupling.
    # A coupling adds curvature of its own, and the plain block keeps more digits.
    return max(2 * hessian.rank, EXPLICIT_ORDER // 4)
