"""A sparse matrix whose entries are affine in the parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

# The `source` of a constant term, and the `column` that multiplies no variable.
CONSTANT = OFFSET = -1


@dataclass(frozen=True)
class Entries:
    """A sum of terms `value * parameters[source]`, each at its `row` and `column`."""

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    value: np.ndarray
    rows: int

    def where(self, mask: np.ndarray) -> "Entries":
        """Only these terms."""
        return Entries(
            self.row[mask], self.column[mask], self.source[mask], self.value[mask], self.rows
        )

    def combined(self, factors: Any) -> "Entries":
        """The rows of `factors @ self`."""
        keys, place = np.unique(np.c_[self.column, self.source], axis=0, return_inverse=True)
        own = scipy.sparse.csr_array(
            (self.value, (self.row, place.ravel())), (self.rows, len(keys))
        )
        product = (factors @ own).tocoo()
        found = Entries(product.row, *keys[product.col].T, product.data, factors.shape[0])  # type: ignore[call-arg]
        return found.where(found.value != 0)

    def take(self, rows: np.ndarray, factors: Any = 1.0) -> "Entries":
        """These rows, each times its factor."""
        return self.moved(rows, np.arange(len(rows)), len(rows), factors)

    def moved(self, rows: np.ndarray, to: np.ndarray, size: int, factors: Any = 1.0) -> "Entries":
        """A matrix of `size` rows, in which these are added to the rows `to`."""
        values = factors * np.ones(len(rows))
        return self.combined(scipy.sparse.csr_array((values, (to, rows)), (size, self.rows)))

    def above(self, other: "Entries") -> "Entries":
        """These rows, and then the other's."""
        return replace(self, rows=self.rows + other.rows) + replace(
            other, row=other.row + self.rows
        )

    def __add__(self, other: "Entries") -> "Entries":
        names = "row", "column", "source", "value"
        joined = {k: np.r_[getattr(self, k), getattr(other, k)] for k in names}
        return replace(self, **joined).take(np.arange(self.rows))

    def without(self, columns: np.ndarray) -> "Entries":
        """With zeros in these columns."""
        return self.where(~np.isin(self.column, columns))

    @property
    def linear(self) -> "Entries":
        """The terms that multiply a variable."""
        return self.where(self.column != OFFSET)

    @property
    def offset(self) -> "Entries":
        """The others."""
        return self.where(self.column == OFFSET)

    def occupied(self) -> np.ndarray:
        """Which rows have a term."""
        return np.bincount(self.row, minlength=self.rows) > 0

    def singletons(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows with one variable and a constant factor: each row, that variable, the factor."""
        linear = self.linear
        alone = np.bincount(linear.row, minlength=self.rows)[linear.row] == 1
        found = linear.where(alone & (linear.source == CONSTANT))
        return found.row, found.column, found.value
