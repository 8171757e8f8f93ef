"""Factors of a sparse symmetric matrix on a free set, by its band or by QDLDL.

The matrix is analysed once, and its ordering serves every free set and diagonal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from . import banded
from .compiler import Array
from .quasi_definite import QuasiDefinite

Solve = Callable[[Array], Array]

# A dense band beats an elimination that skips zeros up to this width, or if at least this
# share of the band is filled.
_NARROW, _FILLED = 64, 0.01
# QDLDL's minimum-degree ordering needs about this many times less work than the best profile.
_ORDERING_GAIN = 4
# An operation in a band is so many times quicker than one of QDLDL's.
_BAND_SPEED = 16


def from_parts(starts: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """A SciPy matrix that shares these arrays."""
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


class SparseCholesky:
    """`flops` and `entries` estimate the work and the size of one factor."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.n, self.diagonal = matrix, matrix.shape[0], matrix.diagonal()
        upper = scipy.sparse.triu(matrix, 1, format="coo")
        self.rows, self.columns, self.values = upper.row, upper.col, upper.data
        self.order = np.arange(self.n)
        fronts = [self._fronts(self.order)]
        if self._width() > _NARROW:
            cuthill = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            by_degree = np.argsort(np.diff(matrix.indptr), kind="stable")
            fronts += [self._fronts(cuthill), self._fronts(by_degree)]
            self._renumber(cuthill)
        self.banded = self._width() <= max(_NARROW, len(self.values) / self.n / _FILLED)
        front = min(fronts, key=lambda sizes: sizes @ sizes)
        self.flops = float(front @ front) / _ORDERING_GAIN
        if self.banded:
            self.flops = self.n * self._width() ** 2 / _BAND_SPEED
        self.entries = self.n * (self._width() + 1) if self.banded else int(front.sum()) + self.n
        self.elimination: Any = None
        self.last_band: tuple[Array, Array | slice, Array, int] | None = None
        self.bands: dict[int, Array] = {}

    def factor(self, free: Array, shift: Array, slot: int) -> tuple[Solve, float]:
        """The solver for the block `free` plus `diag(shift)`, and its least relative pivot.

        It is valid until the same `slot` is used again.
        """
        if self.banded:
            return self._by_band(free, self.diagonal + shift, slot)
        return self._by_elimination(free[self.order], (self.diagonal + shift)[self.order], slot)

    def _band(self, free: Array) -> tuple[Array | slice, Array, int]:
        """The block's coordinates, band and width. Interior steps all ask for the same."""
        if self.last_band is None or not np.array_equal(free, self.last_band[0]):
            ordered = free[self.order]
            kept, rank = ordered[self.rows] & ordered[self.columns], np.cumsum(ordered) - 1
            rows, columns = rank[self.rows[kept]], rank[self.columns[kept]]
            width = int((columns - rows).max(initial=0))
            band = np.zeros(banded.shape(rank[-1] + 1, width))
            band[rows, columns - rows + banded.LEFT] = self.values[kept]
            places = self.order[ordered]
            in_place = np.array_equal(places, np.arange(self.n))
            self.last_band = free.copy(), slice(None) if in_place else places, band, width
        return self.last_band[1:]

    def _by_band(self, free: Array, diagonal: Array, slot: int) -> tuple[Solve, float]:
        if not free.any():
            return np.zeros_like, 1.0
        places, entries, width = self._band(free)
        if slot not in self.bands or self.bands[slot].shape != entries.shape:
            self.bands[slot] = np.empty_like(entries)  # Fresh memory costs as much as the factor.
        band, diagonal = self.bands[slot], diagonal[places]
        band[:], band[: len(diagonal), banded.LEFT] = entries, diagonal
        pivot = banded.factorise(band, width)

        def solve(rhs: Array) -> Array:
            y, part = np.zeros_like(rhs), rhs[places].copy()
            banded.solve(band, width, part)
            y[places] = part
            return y

        return solve, pivot

    def _by_elimination(self, free: Array, diagonal: Array, slot: int) -> tuple[Solve, float]:
        """Active coordinates keep their places in the pattern, as rows of the identity."""
        self.elimination = self.elimination or QuasiDefinite(self.rows, self.columns, self.n)
        diagonal, kept = np.where(free, diagonal, 1), free[self.rows] & free[self.columns]
        in_order = self.elimination.factor(np.r_[self.values * kept, diagonal], slot)

        def solve(rhs: Array) -> Array:
            y = np.empty_like(rhs)
            y[self.order] = in_order(rhs[self.order] * free)
            return y

        return solve, self.elimination.least_pivot(diagonal, slot)

    def _width(self) -> int:
        return int((self.columns - self.rows).max(initial=0))

    def _renumbered(self, order: Array) -> tuple[Array, Array]:
        place = np.empty_like(order)
        place[order] = np.arange(self.n)
        rows, columns = place[self.rows], place[self.columns]
        return np.minimum(rows, columns), np.maximum(rows, columns)

    def _renumber(self, order: Array) -> None:
        (self.rows, self.columns), self.order = self._renumbered(order), order

    def _fronts(self, order: Array) -> Array:
        """For each step of elimination in `order`, a bound on the rows that it touches."""
        (rows, columns), first = self._renumbered(order), np.arange(self.n)
        np.minimum.at(first, columns, rows.astype(first.dtype))
        return np.cumsum(np.bincount(first, minlength=self.n) - 1).astype(float)
