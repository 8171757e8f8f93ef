"""One inverse for a batch that shares its matrix, and a small Schur complement for each problem.

With `K` the inverse of the whole matrix and `H` a problem's active coordinates, the inverse of its
free block is `K - K[:, H] inverse(K[H, H]) K[H, :]`.
"""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import take
from ..operators import Dense, Hessian, Operator
from ..tolerances import precision
from .blocks import FreeBlock
from .cholesky import Cholesky
from .reduced import Reduced

# Under this many operations for all free blocks together, the saving is not worth looking for.
_LEAST_FLOPS = 1e8
# The least share of free coordinates at which the active ones are few.
_MOSTLY = 0.8


class SharedInverse(NamedTuple):
    """`K` for the matrix plus `ridge`, and its least pivot. It is `None` if that is not safe."""

    ridge: Tensor | None
    K: Hessian | None
    pivot: float


_INVERSES: weakref.WeakKeyDictionary[Operator, SharedInverse] = weakref.WeakKeyDictionary()


def shared_inverse(hessian: Hessian, reduced: Reduced) -> SharedInverse | None:
    """The inverse, if solving through it is cheaper than a factor of each free block."""
    count, n = reduced.free.shape
    if reduced.coupling or not _is_large_and_shared(hessian, count):
        return None
    known = _INVERSES.get(hessian.matrix)
    known = known if known and known.ridge is hessian.ridge else None
    sizes = reduced.free.sum(1).to(reduced.scale.dtype)
    shifted = reduced.diagonal_shift != (0 if hessian.ridge is None else hessian.ridge)
    summary = torch.stack([sizes.pow(3).sum(), (n - sizes).pow(3).sum(), shifted.any()])
    direct, schur, is_shifted = summary.tolist()
    # A Newton method comes back for more, so the inverse need not pay for itself at once.
    if is_shifted or 2 * (schur + 24 * count * n**2) + (0 if known else 2 * n**3) > direct:
        return None
    known = known or _invert(hessian)
    return known if known.K else None


def may_share_inverse(matrix: Operator, count: int, free: int) -> bool:
    """Whether `count` problems with up to so many `free` coordinates may hold only a few."""
    return free > _MOSTLY * matrix.shape[1] and _is_large_and_shared(Hessian(matrix), count)


def _is_large_and_shared(hessian: Hessian, count: int) -> bool:
    large = count * hessian.matrix.shape[1] ** 3 / 3 >= _LEAST_FLOPS
    return large and isinstance(hessian.matrix, Dense) and hessian.shared


def _invert(hessian: Hessian) -> SharedInverse:
    data, ridge = hessian.matrix.block(None, None), hessian.ridge
    cholesky = Cholesky(data if ridge is None else data + ridge.expand_as(data[0, :1]).diag_embed())
    K, pivot = None, float(cholesky.pivot)
    if pivot > precision(cholesky.factor.dtype).half:
        K = Hessian(Dense(torch.cholesky_inverse(cholesky.factor).mT.contiguous()))
    _INVERSES[hessian.matrix] = SharedInverse(hessian.ridge, K, pivot)
    return _INVERSES[hessian.matrix]


class SchurBlock:
    """Solves with a factor of order `k`, the number of active coordinates."""

    def __init__(
        self,
        shared: SharedInverse,
        hessian: Hessian,
        reduced: Reduced,
        problems: Tensor | None,
        k: int,
    ) -> None:
        assert shared.K is not None
        self.K, self.hessian, self.free = shared.K, hessian, take(reduced.free, problems)
        ones = reduced.scale.new_ones(1, 1)
        self.active = FreeBlock(shared.K, Reduced(~self.free, 0 * ones, ones), None, k)
        self.pivot = self.active.pivot.clamp(max=shared.pivot)

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        y = self._inverse(rhs)
        # The whole matrix may be worse conditioned than the block. One refinement makes up for it.
        return y + self._inverse(rhs - self.hessian(y))

    def _inverse(self, rhs: Tensor) -> Tensor:
        y = self.K(rhs * self.free)
        return (y - self.K(self.active.solve(y))).mul_(self.free)
