"""Factors of a sparse symmetric matrix on a free set, by LAPACK's banded routine or by QDLDL.

The matrix is analysed once, and its ordering serves every free set and diagonal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

Array = np.ndarray
Solve = Callable[[Array], Array]

# LAPACK's dense band beats an elimination that skips zeros up to this width, or if at least this
# share of the band is filled.
_NARROW, _FILLED = 64, 0.04
# QDLDL's minimum-degree ordering needs about this many times less work than the best profile.
_ORDERING_GAIN = 4


def from_parts(starts: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """A SciPy matrix that shares these arrays."""
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


class SparseCholesky:
    """`flops` and `entries` estimate the work and the size of one factor."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.n, self.diagonal = matrix, matrix.shape[0], matrix.diagonal()
        upper = scipy.sparse.triu(matrix, 1, format="coo")
        self.rows, self.columns, self.values = upper.row, upper.col, upper.data
        self.order, self.solvers = np.arange(self.n), []  # type: ignore[var-annotated]
        fronts = [self._fronts(self.order)]
        if self._width() > _NARROW:
            cuthill = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            by_degree = np.argsort(np.diff(matrix.indptr), kind="stable")
            fronts += [self._fronts(cuthill), self._fronts(by_degree)]
            self._renumber(cuthill)
        self.banded = self._width() <= max(_NARROW, len(self.values) / self.n / _FILLED)
        front = min(fronts, key=lambda sizes: sizes @ sizes)
        self.flops = float(front @ front) / _ORDERING_GAIN
        self.entries = self.n * (self._width() + 1) if self.banded else int(front.sum()) + self.n
        self.pattern: Any = None
        self.last_band: tuple[Array, Array] | None = None

    def factor(self, free: Array, extra: Array, slot: int) -> tuple[Solve, float]:
        """The solver for the block `free` plus `diag(extra)`, and its least relative pivot.

        It is valid until the same `slot` is used again.
        """
        free, diagonal = free[self.order], (self.diagonal + extra)[self.order]
        if self.banded:
            return self._by_band(free, diagonal)
        return self._by_elimination(free, diagonal, slot)

    def _band(self, free: Array) -> Array:
        """The block's band. The interior-point method asks for the same one in every step."""
        if self.last_band is None or not np.array_equal(free, self.last_band[0]):
            kept, rank = free[self.rows] & free[self.columns], np.cumsum(free) - 1
            rows, columns = rank[self.rows[kept]], rank[self.columns[kept]]
            band = np.zeros(((columns - rows).max(initial=0) + 1, rank[-1] + 1), order="F")
            band[columns - rows, rows] = self.values[kept]
            self.last_band = free, band
        return self.last_band[1].copy(order="F")

    def _by_band(self, free: Array, diagonal: Array) -> tuple[Solve, float]:
        if not len(places := self.order[free]):
            return np.zeros_like, 1.0
        band = self._band(free)
        band[0] = diagonal[free]
        band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)

        def solve(rhs: Array) -> Array:
            y = np.zeros_like(rhs)
            y[places] = lapack.dpbtrs(band, rhs[places], lower=1)[0]
            return y

        return solve, -1.0 if failed else float((band[0] ** 2 / diagonal[free]).min())

    def _by_elimination(self, free: Array, diagonal: Array, slot: int) -> tuple[Solve, float]:
        """Held coordinates keep their places in the pattern, as rows of the identity."""
        if self.pattern is None:
            every = np.arange(self.n)
            places = np.r_[self.rows, every], np.r_[self.columns, every]
            self.pattern = scipy.sparse.csc_matrix((np.arange(1, len(places[0]) + 1), places))
        diagonal, matrix = np.where(free, diagonal, 1), self.pattern.copy()
        kept = free[self.rows] & free[self.columns]
        matrix.data = np.r_[self.values * kept, diagonal][self.pattern.data - 1]
        try:
            if slot < len(self.solvers):
                (solver := self.solvers[slot]).update(matrix, upper=True)
            else:
                self.solvers.append(solver := qdldl.Solver(matrix, upper=True))
        except RuntimeError:  # A pivot of exactly zero.
            return np.zeros_like, -1.0

        def solve(rhs: Array) -> Array:
            y = np.empty_like(rhs)
            y[self.order] = solver.solve(rhs[self.order] * free)
            return y

        _, pivots, elimination = solver.factors()
        return solve, float((pivots / np.abs(diagonal[elimination])).min())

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
