"""Sparse `L D L'` factors of matrices that have one pattern, and one in any ordering."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse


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
        try:
            if slot in self.solvers:
                self.solvers[slot].update(self.matrix, upper=True)
            else:
                self.solvers[slot] = qdldl.Solver(self.matrix, upper=True)
            self.pivots[slot] = self.solvers[slot].factors()[1:]
            failed = not self.pivots[slot][0].all()  # An update does not raise.
        except RuntimeError:
            failed = True
        if failed:  # At a pivot of exactly zero.
            self.solvers.pop(slot, None)
            return lambda rhs: rhs * np.nan
        return self.solvers[slot].solve

    def least_pivot(self, diagonal: np.ndarray, slot: Hashable) -> float:
        """That of the last factor in this `slot`, relative to its `diagonal`; -1 if it failed."""
        if slot not in self.solvers:
            return -1.0
        pivots, order = self.pivots[slot]
        return float((pivots / np.abs(diagonal[order])).min())
