"""Factors of a sparse symmetric matrix on a free set, by QDLDL.

The matrix is analysed once, and its ordering serves every free set and diagonal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .compiler import Array
from .quasi_definite import QuasiDefinite

Solve = Callable[[Array], Array]

# QDLDL's minimum-degree ordering needs about this many times less work than the best profile.
_ORDERING_GAIN = 4


def from_parts(starts: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """A SciPy matrix that shares these arrays."""
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


class SparseCholesky:
    """`flops` and `entries` estimate the work and the size of one factor."""

    def __init__(self, matrix: Any) -> None:
        self.n, self.diagonal = matrix.shape[0], matrix.diagonal()
        upper = scipy.sparse.triu(matrix, 1, format="coo")
        self.rows, self.columns, self.values = upper.row, upper.col, upper.data
        cuthill = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        by_degree = np.argsort(np.diff(matrix.indptr), kind="stable")
        fronts = map(self._fronts, (np.arange(self.n), cuthill, by_degree))
        front = min(fronts, key=lambda sizes: sizes @ sizes)
        self.flops, self.entries = float(front @ front) / _ORDERING_GAIN, int(front.sum()) + self.n
        self.elimination: Any = None

    def factor(self, free: Array, shift: Array, slot: int) -> tuple[Solve, float]:
        """The solver for the block `free` plus `diag(shift)`, and its least relative pivot.

        It is valid until the same `slot` is used again. Active coordinates keep their places in
        the pattern, as rows of the identity.
        """
        self.elimination = self.elimination or QuasiDefinite(self.rows, self.columns, self.n)
        diagonal = np.where(free, self.diagonal + shift, 1)
        values = self.values * (free[self.rows] & free[self.columns])
        solve = self.elimination.factor(np.r_[values, diagonal], slot)
        return lambda rhs: solve(rhs * free), self.elimination.least_pivot(diagonal, slot)

    def _fronts(self, order: Array) -> Array:
        """For each step of elimination in `order`, a bound on the rows that it touches."""
        place, first = np.empty(self.n, int), np.arange(self.n)
        place[order] = first
        rows, columns = place[self.rows], place[self.columns]
        np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
        return np.cumsum(np.bincount(first, minlength=self.n) - 1).astype(float)
