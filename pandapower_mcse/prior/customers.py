"""Customers: what lies behind a meter of the history, and behind no nearer one.

The elements stand in an order in which every meter covers a span of them: one element, those of a
bus, or all behind a feeder's head. Spans nest, so a customer's power is its meter's less that of
the spans inside it. The customer of a feeder's head is all that has no meter of its own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Complexes, Floats, Ints


class Nesting:
    """`spans` is (customers, 3): first element, one past the last, and phase or -1 for all."""

    def __init__(self, spans: Ints, elements: int) -> None:
        ranges, place = np.unique(spans[:, :2] * (1, -1), axis=0, return_inverse=True)
        self.place, self.places = place.ravel(), len(ranges)
        self.owner = np.full(elements, -1)  # each element's place
        parent, depth = np.full(len(ranges), -1), np.zeros(len(ranges) + 1, np.int64)
        for one, (first, last) in enumerate((ranges * (1, -1)).tolist()):
            parent[one], self.owner[first:last] = self.owner[first], one
            depth[one] = depth[parent[one]] + 1
        self.phase, count = spans[:, 2], len(spans)
        # Where a place is read by phase, its sums add nothing.
        self.used = (self.phase >= 0) | ~np.isin(self.place, self.place[self.phase >= 0])
        of_place = np.full((len(ranges) + 1, 4), -1)
        of_place[self.place[self.used], self.phase[self.used]] = np.flatnonzero(self.used)
        outer = of_place[parent[self.place]]
        own = self.phase[:, None]
        weight = np.where(
            own < 0, (1 / 3, 1 / 3, 1 / 3, 1), (own == np.arange(4)) | (np.arange(4) == 3)
        )
        inner, column = np.nonzero((outer >= 0) & (weight > 0) & self.used[:, None])
        at = outer[inner, column], inner
        self._inside = scipy.sparse.csr_array((weight[inner, column], at), (count, count))
        self.is_leaf = np.diff(self._inside.indptr) == 0
        self._depth = depth[self.place]

    def summed(self, by_element: Floats) -> Floats:
        """By customer, over its own elements."""
        return np.bincount(self.owner + 1, by_element, self.places + 1)[1:][self.place]

    def own_powers(self, read: Floats, expected: Floats, size: Floats) -> Floats:
        """(customers, steps). Where a meter inside another is silent, it counts as `expected`."""
        own = read.copy()
        expected = np.where(size[:, None] > 0, expected, 0)
        total = np.where(np.isnan(read), expected, read)
        for depth in np.unique(self._depth[~self.is_leaf])[::-1]:
            rows = np.flatnonzero((self._depth == depth) & ~self.is_leaf)
            inside = self._inside[rows] @ total
            own[rows] -= inside
            total[rows] = np.where(np.isnan(read[rows]), expected[rows] + inside, read[rows])
        return own


class Expectation(NamedTuple):
    """Of one moment, by customer. Powers are injected MVA."""

    mean: Complexes  # NaN in Q without a history of it
    loadings: Floats  # (customers, factors), of P
    variance: Floats  # of P, beside the factors
    slope: Floats  # of Q in P
    reactive_variance: Floats  # beside that
    place: Ints
    phase: Ints

    @classmethod
    def mean_of(cls, moments: list["Expectation"]) -> "Expectation":
        """Of the mean over these moments, whose errors partly last."""
        mean, loadings, variance, slope, reactive = (
            np.mean(field, axis=0) for field in list(zip(*moments))[:5]
        )
        left = 0.2 + 0.8 / len(moments)
        return cls(mean, loadings, left * variance, slope, left * reactive, *moments[0][5:])
