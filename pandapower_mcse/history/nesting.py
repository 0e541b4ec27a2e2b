"""Customers: what lies behind a meter of the history, and behind no nearer one.

The elements stand in an order in which every meter covers a span of them: one element, those of a
bus, or all behind a feeder's head. Spans nest, so a customer's power is its meter's less that of
the spans inside it. The customer of a feeder's head is all that has no meter of its own.
"""

import numpy as np
import scipy.sparse

from ..linalg.arrays import Floats, Ints


class Nesting:
    """The way in which the customers' spans lie inside each other.

    A place is one span, which has a customer for each phase that is read there.

    Attributes:
        place, phase: By customer.
        owner: By element, the innermost place that covers it, or -1.
        used: By customer. Where a place is read by phase, its sum adds nothing.
        is_leaf: By customer, whether no other lies inside it.
    """

    def __init__(self, spans: Ints, elements: int) -> None:
        """`spans` is (customers, 3): first element, one past the last,
        and the phase or -1 for all.
        """
        # In this order, each span comes before those inside it.
        ranges, place = np.unique(spans[:, :2] * (1, -1), axis=0, return_inverse=True)
        self.place = place.ravel()
        self.places = len(ranges)
        self.owner = np.full(elements, -1)
        parent = np.full(len(ranges), -1)
        depth = np.zeros(len(ranges) + 1, np.int64)
        for number, (first, last) in enumerate((ranges * (1, -1)).tolist()):
            parent[number] = self.owner[first]
            depth[number] = depth[parent[number]] + 1
            self.owner[first:last] = number
        self.phase = spans[:, 2]
        self.used = (self.phase >= 0) | ~np.isin(self.place, self.place[self.phase >= 0])
        self._inside = self._shares_inside(parent)
        self.is_leaf = np.diff(self._inside.indptr) == 0
        self._depth = depth[self.place]

    def _shares_inside(self, parent: Ints) -> scipy.sparse.csr_array:
        """Return the matrix [outer, inner] of each meter's share in the next meter around it."""
        count = len(self.place)
        customers = np.full((self.places + 1, 4), -1)  # of a place: a, b, c, and their sum
        customers[self.place[self.used], self.phase[self.used]] = np.flatnonzero(self.used)
        outer = customers[parent[self.place]]
        phase = self.phase[:, None]
        same_phase_or_sum = (phase == np.arange(4)) | (np.arange(4) == 3)
        weight = np.where(phase < 0, (1 / 3, 1 / 3, 1 / 3, 1), same_phase_or_sum)
        inner, column = np.nonzero((outer >= 0) & (weight > 0) & self.used[:, None])
        cells = (outer[inner, column], inner)
        return scipy.sparse.csr_array((weight[inner, column], cells), (count, count))

    def summed(self, by_element: Floats) -> Floats:
        """Sum a value over each customer's own elements."""
        return np.bincount(self.owner + 1, by_element, self.places + 1)[1:][self.place]

    def own_powers(self, read: Floats, expected: Floats, size: Floats) -> Floats:
        """Return each meter's power (customers, steps), less that of the meters inside it.

        Where a meter inside another is silent, it counts as `expected`.
        """
        powers = read.copy()
        expected = np.where(size[:, None] > 0, expected, 0)
        total = np.where(np.isnan(read), expected, read)
        for depth in np.unique(self._depth[~self.is_leaf])[::-1]:
            rows = np.flatnonzero((self._depth == depth) & ~self.is_leaf)
            inside = self._inside[rows] @ total
            powers[rows] -= inside
            total[rows] = np.where(np.isnan(read[rows]), expected[rows] + inside, read[rows])
        return powers
