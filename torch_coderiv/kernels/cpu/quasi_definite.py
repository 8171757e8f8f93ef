"""Sparse `L D L'` factors by QDLDL. A pattern is analysed once, and its ordering serves all the
matrices that have it."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .compiler import Array

# A pivot may be this share of its column's largest entry.
_THRESHOLD = 0.1
Solve = Callable[[Array], Array]

# QDLDL's minimum-degree ordering needs about this many times less work than the best profile.
_ORDERING_GAIN = 4


class QuasiDefinite:
    """The pattern has these entries above the diagonal, and then the whole diagonal."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        every = np.arange(order)
        keys = np.r_[columns, every].astype(np.int64) * order + np.r_[rows, every]
        keys, self.places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(order + 1) * order)
        parts = np.ones(len(keys)), keys % order, starts
        self.matrix = scipy.sparse.csc_matrix(parts, shape=(order, order))
        self.solvers: dict[Hashable, Any] = {}
        self.pivots: dict[Hashable, Any] = {}

    def factor(self, values: np.ndarray, slot: Hashable) -> Callable[[np.ndarray], np.ndarray]:
        """The solver for these entries. It is valid until the same `slot` is used again."""
        self.matrix.data = np.bincount(self.places, values)
        self.pivots.pop(slot, None)
        if slot in self.solvers:
            self.solvers[slot].update(self.matrix, upper=True)
        else:
            try:
                self.solvers[slot] = qdldl.Solver(self.matrix, upper=True)
            except RuntimeError:  # At a pivot of exactly zero.
                return _failed
        _, pivots, order = self.solvers[slot].factors()
        if not pivots.all():  # An update does not raise. Its ordering still serves the next.
            return _failed
        self.pivots[slot] = pivots, order
        return self.solvers[slot].solve

    def factor_with_pivoting(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The same by `L U`, which takes several times as long, and is stable in any ordering."""
        self.matrix.data = np.bincount(self.places, values)
        whole = self.matrix + scipy.sparse.triu(self.matrix, 1).T
        root = abs(whole).max(0).toarray()[0] ** -0.5
        scaled = whole.multiply(root).multiply(root[:, None]).tocsc()
        try:  # Only this ordering bounds the fill, whichever rows become the pivots.
            solve = scipy.sparse.linalg.splu(scaled, "COLAMD", _THRESHOLD).solve
        except RuntimeError:
            return _failed
        return lambda rhs: root * solve(root * rhs)

    def least_pivot(self, diagonal: np.ndarray, slot: Hashable) -> float:
        """That of the last factor in this `slot`, relative to its `diagonal`; -1 if it failed."""
        if slot not in self.pivots:
            return -1.0
        pivots, order = self.pivots[slot]
        return float((pivots / np.abs(diagonal[order])).min())


def _failed(rhs: np.ndarray) -> np.ndarray:
    return rhs * np.nan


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
