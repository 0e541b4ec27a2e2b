"""Compressed sparse rows. SciPy's classes cost more to construct than a small grid to solve."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Floats, Ints
from .compiling import compiled


@compiled
def _multiply(indptr: Ints, columns: Ints, values: Floats, x: Floats, product: Floats) -> None:
    for r in range(len(product)):
        total = 0.0
        for e in range(indptr[r], indptr[r + 1]):
            total += values[np.uint64(e)] * x[np.uint64(columns[np.uint64(e)])]
        product[r] = total


@compiled
def _add_transposed(
    indptr: Ints, columns: Ints, values: Floats, y: Floats, product: Floats
) -> None:
    for r in range(len(y)):
        for e in range(indptr[r], indptr[r + 1]):
            product[np.uint64(columns[np.uint64(e)])] += values[np.uint64(e)] * y[r]


class Rows(NamedTuple):
    indptr: Ints
    columns: Ints
    values: Floats

    @classmethod
    def even(cls, columns: Ints, values: Floats) -> "Rows":
        """Rows of equal length, along the last axis of two arrays of one shape."""
        return cls(np.arange(0, values.size + 1, values.shape[-1]), columns.ravel(), values.ravel())

    @classmethod
    def unit(cls, columns: Ints) -> "Rows":
        return cls(np.arange(len(columns) + 1), columns, np.ones(len(columns)))

    @classmethod
    def empty(cls, height: int) -> "Rows":
        return cls(np.zeros(height + 1, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray) -> "Rows":
        csr = matrix.tocsr()
        return cls(csr.indptr.astype(np.int64), csr.indices.astype(np.int64), csr.data)

    @property
    def height(self) -> int:
        return len(self.indptr) - 1

    def times(self, x: Floats) -> Floats:
        _multiply(*self, x, product := np.empty(self.height))
        return product

    def transposed_times(self, y: Floats, width: int) -> Floats:
        _add_transposed(*self, y, product := np.zeros(width))
        return product

    def take(self, which: Ints) -> "Rows":
        length = np.diff(self.indptr)[which]
        indptr = np.append(0, np.cumsum(length))
        entry = (self.indptr[which] - indptr[:-1]).repeat(length) + np.arange(indptr[-1])
        return Rows(indptr, self.columns[entry], self.values[entry])

    def above(self, other: "Rows") -> "Rows":
        return Rows(
            np.concatenate((self.indptr, other.indptr[1:] + self.indptr[-1])),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.values, other.values)),
        )

    def with_entries(self, row: Ints, column: Ints, value: Floats) -> "Rows":
        row = np.concatenate((np.arange(self.height).repeat(np.diff(self.indptr)), row))
        order = np.argsort(row, kind="stable")
        return Rows(
            np.searchsorted(row[order], np.arange(self.height + 1)),
            np.concatenate((self.columns, column))[order],
            np.concatenate((self.values, value))[order],
        )

    def matrix(self, width: int) -> scipy.sparse.csr_array:
        # A copy, since SciPy sorts indices in place.
        arrays = (self.values, self.columns, self.indptr)
        return scipy.sparse.csr_array(arrays, shape=(self.height, width), copy=True)
