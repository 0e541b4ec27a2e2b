"""Compressed sparse rows. SciPy's classes cost more to construct than a small grid to solve."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Floats, Ints
from .compiling import compiled


@compiled
def _multiply(indptr: Ints, columns: Ints, values: Floats, x: Floats, product: Floats) -> None:
    for r in range(len(product)):
        total = values.dtype.type(0)
        for e in range(indptr[r], indptr[r + 1]):
            total += values[np.uint64(e)] * x[np.uint64(columns[np.uint64(e)])]
        product[r] = total


class SparseRows(NamedTuple):
    """A sparse matrix. Row r has the entries from indptr[r] up to indptr[r + 1]."""

    indptr: Ints
    columns: Ints
    values: Floats

    @classmethod
    def even(cls, columns: Ints, values: Floats) -> "SparseRows":
        """Build rows of equal length, from the last axis of two arrays of one shape."""
        return cls(np.arange(0, values.size + 1, values.shape[-1]), columns.ravel(), values.ravel())

    @classmethod
    def unit(cls, columns: Ints) -> "SparseRows":
        """Return a row for each of these columns, with a 1 there."""
        return cls(np.arange(len(columns) + 1), columns, np.ones(len(columns)))

    @classmethod
    def empty(cls, height: int) -> "SparseRows":
        """Build `height` rows without entries."""
        return cls(np.zeros(height + 1, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @property
    def height(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def row_of_entry(self) -> Ints:
        """The row that each entry lies in."""
        return np.arange(self.height).repeat(np.diff(self.indptr))

    def times(self, x: Floats) -> Floats:
        """Return the product with a vector."""
        product = np.empty(self.height, self.values.dtype)
        _multiply(self.indptr, self.columns, self.values, x, product)
        return product

    def transposed_times(self, y: Floats, width: int) -> Floats:
        """Return the transpose's product with a vector, for a matrix of this many columns."""
        terms = self.values * y[self.row_of_entry]
        return np.bincount(self.columns, terms, width).astype(float, copy=False)

    def take(self, which: Ints) -> "SparseRows":
        """Return the rows at these positions."""
        length = self.indptr[1:][which] - self.indptr[:-1][which]
        indptr = np.append(0, np.cumsum(length))
        entry = (self.indptr[which] - indptr[:-1]).repeat(length) + np.arange(indptr[-1])
        return SparseRows(indptr, self.columns[entry], self.values[entry])

    def above(self, other: "SparseRows") -> "SparseRows":
        """Return these rows, followed by the `other` rows."""
        return SparseRows(
            np.concatenate((self.indptr, other.indptr[1:] + self.indptr[-1])),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.values, other.values)),
        )

    def with_entries(self, row: Ints, column: Ints, value: Floats) -> "SparseRows":
        """Return the rows with these further entries, each at the end of its row."""
        row = np.concatenate((self.row_of_entry, row))
        order = np.argsort(row, kind="stable")
        return SparseRows(
            np.searchsorted(row[order], np.arange(self.height + 1)),
            np.concatenate((self.columns, column))[order],
            np.concatenate((self.values, value))[order],
        )

    def matrix(self, width: int) -> scipy.sparse.csr_array:
        """Convert the rows to a SciPy sparse array."""
        # A copy, since SciPy sorts indices in place.
        arrays = (self.values, self.columns, self.indptr)
        return scipy.sparse.csr_array(arrays, shape=(self.height, width), copy=True)
