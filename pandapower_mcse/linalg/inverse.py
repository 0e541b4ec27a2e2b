"""Variances, from those entries of a factorised matrix's inverse that lie in its fronts.

The loops name a front's parts as `frontal.py` does. With the front as [[D, B], [B', .]] and
G = -D^-1 B, the inverse there is [[D^-1 + G Z G', G Z], [Z G', Z]], where the parent has Z
(Takahashi's recursion). Only the fronts above those that are asked about are computed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Floats, Ints
from .compiling import compiled, inlined, subroutine
from .frontal import Factors, Front, add_row, backward, forward, front_at, swap_rows
from .fronts import Fronts
from .sparse import SparseRows

_UNKNOWN, _WANTED, _KNOWN = range(3)


class Probes(NamedTuple):
    """The vectors that the inverse is applied to: each is a row times a weight, or one multiplier.

    They come in groups, and the last three arrays are (groups, k) and contiguous.
    """

    rows: SparseRows
    row: Ints
    weight: Floats  # 0 where there is none
    multiplier: Ints  # its number among the unknowns, or -1 for the row itself

    def matrix(self, unknowns: int) -> scipy.sparse.csr_array:
        """Return the vectors as the rows of a matrix, group after group."""
        weight = self.weight.ravel()
        multiplier = self.multiplier.ravel()
        rows = self.rows.take(self.row.ravel().clip(0)).matrix(unknowns)
        of_rows = scipy.sparse.diags_array(np.where(multiplier < 0, weight, 0)) @ rows
        single = np.flatnonzero((multiplier >= 0) & (weight != 0))
        cells = single, multiplier[single]
        return of_rows + scipy.sparse.csr_array((np.ones(len(single)), cells), rows.shape)


class _Selection(NamedTuple):
    entries: Floats  # of the inverse, laid out as the factors are
    progress: Ints  # by front
    place: Ints  # one past each unknown's latest position in `Fronts.unknown`


class Inverse:
    """The selected inverse of a factorised matrix, computed as far as it has been asked for."""

    def __init__(self, fronts: Fronts, factors: Factors) -> None:
        self._fronts = fronts
        self._factors = factors
        self._selection = _Selection(
            entries=np.empty(len(factors.lu)),
            progress=np.full(len(fronts.owned), _UNKNOWN, np.int8),
            place=np.zeros(len(fronts.home), np.int32),
        )

    def bilinear_forms(self, probes: Probes) -> Floats:
        """Return u' K^-1 v among the probes of each group, as (groups, k, k).

        A group must lie within one front, or else gives NaN. The front's own unknowns are
        eliminated from each probe first. Summing entries of the inverse instead would cancel to
        noise for the flow through a very short line.
        """
        count, k = probes.row.shape
        forms = np.zeros((count, k, k))
        home = np.empty(count, np.int64)
        vectors = np.empty((k + 1, self._fronts.widest))
        _fill_forms(self._fronts, self._factors, self._selection, probes, home, vectors, forms)
        return forms


@compiled
def _fill_forms(
    fronts: Fronts,
    factors: Factors,
    selection: _Selection,
    probes: Probes,
    home: Ints,
    vectors: Floats,
    forms: Floats,
) -> None:
    """Fill in the bilinear forms of all groups. `home` and `vectors` are scratch space."""
    _locate(fronts, probes, home, selection.progress)
    _invert(fronts, factors, selection.progress, selection.entries)
    for g in range(len(home)):
        if home[g] >= 0:
            front = front_at(fronts, home[g])
            for i in range(front.begin, front.begin + front.size):
                selection.place[np.uint64(fronts.unknown[np.uint64(i)])] = i + 1
            _forms_of_group(fronts, factors, home[g], selection, probes, g, vectors, forms[g])


@subroutine
def _locate(fronts: Fronts, probes: Probes, home: Ints, progress: Ints) -> None:
    """Fill in the first front that owns any of each group's unknowns, or -1 if it has none.

    The fronts above it become wanted.
    """
    indptr, columns, _ = probes.rows
    for g in range(len(home)):
        f = -1
        for a in range(probes.row.shape[1]):
            r = probes.row[g, a]
            single = probes.multiplier[g, a]
            if probes.weight[g, a] != 0.0:
                for e in range(indptr[r], indptr[r] + 1 if single >= 0 else indptr[r + 1]):
                    owner = fronts.home[single if single >= 0 else columns[e]]
                    if f < 0 or owner < f:
                        f = owner
        home[g] = f
        while f >= 0 and fronts.parent[f] >= 0 and progress[fronts.parent[f]] == _UNKNOWN:
            f = fronts.parent[f]
            progress[f] = _WANTED


@subroutine
def _invert(fronts: Fronts, factors: Factors, progress: Ints, inverse: Floats) -> None:
    """Fill in the fronts that are wanted. With D = L U, their own rows come from U."""
    in_parent = fronts.in_parent
    lu = factors.lu
    at = np.uint64
    for f in range(len(fronts.owned) - 1, -1, -1):
        if progress[f] != _WANTED:
            continue
        progress[f] = _KNOWN
        front = front_at(fronts, f)
        begin, base, owned, size = front
        for i in range(base, base + size * size):
            inverse[at(i)] = 0.0
        # Z,
        parent = front_at(fronts, fronts.parent[f] if owned < size else f)
        for i in range(owned, size):
            line = parent.base + in_parent[at(begin + i)] * parent.size
            for j in range(owned, size):
                inverse[at(base + i * size + j)] = inverse[at(line + in_parent[at(begin + j)])]
        # then G Z and its transpose,
        for k in range(owned - 1, -1, -1):
            top = base + k * size
            _solve_row(front, k, lu, inverse, owned, size)
            for j in range(owned, size):
                inverse[at(base + j * size + k)] = inverse[at(top + j)]
        # then the lower triangle of the rest, and all that lies opposite.
        _invert_lower(factors, front, inverse)
        for k in range(owned - 1, -1, -1):
            _solve_row(front, k, lu, inverse, 0, k + 1)
        for k in range(owned):
            for j in range(k + 1, size):
                inverse[at(base + k * size + j)] = inverse[at(base + j * size + k)]


@inlined
def _solve_row(front: Front, k: int, lu: Floats, inverse: Floats, first: int, last: int) -> None:
    """Take step k of the back substitution with U, in the columns from `first` up to `last`."""
    _, base, _, size = front
    top = base + k * size
    at = np.uint64
    for i in range(size - 1, k, -1):
        entry = lu[at(top + i)]
        if entry != 0.0:
            add_row(inverse, top + first, -entry, base + i * size + first, last - first)
    for j in range(first, last):
        inverse[at(top + j)] *= lu[at(top + k)]


@subroutine
def _invert_lower(factors: Factors, front: Front, inverse: Floats) -> None:
    """Write L^-1, with its exchanges of rows, over the front's own rows and columns."""
    lu, pivots = factors
    begin, base, owned, size = front
    at = np.uint64
    for k in range(owned):
        for j in range(owned):
            inverse[at(base + k * size + j)] = j == k
    for k in range(owned):
        top = base + k * size
        swap_rows(inverse, top, base + pivots[at(begin + k)] * size, owned)
        for j in range(k):
            ratio = -lu[at(top + j)] * lu[at(base + j * size + j)]
            if ratio != 0.0:
                add_row(inverse, top, ratio, base + j * size, owned)


@subroutine
def _forms_of_group(
    fronts: Fronts,
    factors: Factors,
    f: int,
    selection: _Selection,
    probes: Probes,
    g: int,
    vectors: Floats,
    forms: Floats,
) -> None:
    """Fill in one group's forms, each the product of one probe's left vector and another's right.

    Of the probe [p, q], the left is [p, q + G' p], and the right [D^-1 p, Z (q + G' p)].
    """
    front = front_at(fronts, f)
    begin, _, owned, size = front
    parent = front_at(fronts, fronts.parent[f] if owned < size else f)
    in_parent = fronts.in_parent
    at = np.uint64
    right = vectors[-1]
    outside = 0.0
    for a in range(len(forms)):
        left = vectors[a]
        if not _scatter(probes, g, a, selection.place, front, left):
            outside = np.nan
        for i in range(size):
            right[at(i)] = left[at(i)]
        forward(factors, front, right)
        backward(factors.lu, front, right, owned)
        for i in range(owned, size):
            left[at(i)] = right[at(i)]
        for i in range(owned, size):
            line = parent.base + in_parent[at(begin + i)] * parent.size
            product = 0.0
            for j in range(owned, size):
                product += selection.entries[at(line + in_parent[at(begin + j)])] * left[at(j)]
            right[at(i)] = product
        for b in range(a + 1):
            total = outside
            for i in range(size):
                total += vectors[at(b), at(i)] * right[at(i)]
            forms[a, b] = forms[b, a] = total


@subroutine
def _scatter(probes: Probes, g: int, a: int, place: Ints, front: Front, dense: Floats) -> bool:
    """Write one probe over the front's unknowns.

    Return False if some of it lies outside the front.
    """
    indptr, columns, values = probes.rows
    r = probes.row[g, a]
    single = probes.multiplier[g, a]
    for i in range(front.size):
        dense[i] = 0.0
    is_inside = True
    if probes.weight[g, a] != 0.0:
        for e in range(indptr[r], indptr[r] + 1 if single >= 0 else indptr[r + 1]):
            i = place[single if single >= 0 else columns[e]] - 1 - front.begin
            if 0 <= i < front.size:
                dense[i] += 1.0 if single >= 0 else values[e] * probes.weight[g, a]
            else:
                is_inside = False
    return is_inside
