"""Sparse `L D L'` factors of matrices that have one pattern, and one in any ordering."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.linalg

# A pivot may be this share of its column's largest entry.
_THRESHOLD = 0.1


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
