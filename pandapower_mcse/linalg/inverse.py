"""Variances, from those entries of a factorised matrix's inverse that lie in its fronts.

The loops name a front's parts as `frontal.py` does. With the front as [[D, B], [B', .]] and
G = -D^-1 B, the inverse there is [[D^-1 + G Z G', G Z], [Z G', Z]], where the parent has Z
(Takahashi's recursion). Only the fronts that are asked about, and those above them, are computed.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .compiling import compiled, subroutine
from .frontal import Factors, Front, front_at
from .fronts import Fronts
from .lanes import LANES, WHOLE, add_scaled
from .sparse import Rows

_UNKNOWN, _WANTED, _KNOWN = range(3)
_FIRST_COLUMN: Any = np.int64(0)  # numba would compile a function again for a plain constant


class Probes(NamedTuple):
    """Vectors to apply the inverse to: a row times a weight, or else one multiplier.

    They come in groups, and the last three arrays are (groups, k).
    """

    rows: Rows
    row: Ints
    weight: Floats  # 0 where there is none
    multiplier: Ints  # its number among the unknowns, or -1 for the row itself


class _Scratch(NamedTuple):
    place: Ints  # one past each unknown's latest position in `Fronts.unknown`
    reduced: Floats  # a group's probes over one front, with its own unknowns eliminated
    dense: Floats  # and as they came


class Inverse:
    """That of one factorisation, as far as it has been asked for."""

    def __init__(self, fronts: Fronts, factors: Factors) -> None:
        self._fronts = fronts
        self._factors = factors
        self._entries = np.empty(len(factors.lu))
        self._progress = np.zeros(len(fronts.owned), np.int8)

    def bilinear_forms(self, probes: Probes) -> Floats:
        """(groups, k, k): u' K^-1 v among the probes of each group.

        A group must lie within one front, or else gives NaN. The front's own unknowns are
        eliminated from each probe first. Summing entries of the inverse instead would cancel to
        noise for the flow through a very short line.
        """
        fronts = self._fronts
        probes = Probes(probes.rows, *map(np.ascontiguousarray, probes[1:]))
        count, k = probes.row.shape
        home = np.empty(count, np.int64)
        _locate(fronts, probes, home, self._progress)
        solved, product = np.empty((2, fronts.widest**2))
        _invert(fronts, self._factors, self._progress, solved, product, self._entries)
        forms = np.zeros((count, k, k))
        scratch = _Scratch(
            place=np.zeros(len(fronts.home), np.int32),
            reduced=np.empty((k, fronts.widest)),
            dense=np.empty((k, fronts.widest)),
        )
        _forms(fronts, self._factors, self._entries, probes, home, scratch, forms)
        return forms


@compiled
def _locate(fronts: Fronts, probes: Probes, home: Ints, progress: Ints) -> None:
    """Fills in the first front that owns any of each group's unknowns, or -1 if it has none.

    That front and those above it become wanted.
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
        while f >= 0 and progress[f] == _UNKNOWN:
            progress[f] = _WANTED
            f = fronts.parent[f]


@compiled
def _invert(
    fronts: Fronts,
    factors: Factors,
    progress: Ints,
    solved: Floats,
    product: Floats,
    inverse: Floats,
) -> None:
    """Fills in the fronts that are wanted. `solved` and `product` are scratch space."""
    in_parent = fronts.in_parent
    at = np.uint64
    for f in range(len(fronts.owned) - 1, -1, -1):
        if progress[f] != _WANTED:
            continue
        progress[f] = _KNOWN
        front = front_at(fronts, f)
        begin, base, owned, size, stride = front
        parent = front_at(fronts, fronts.parent[f] if owned < size else f)
        for i in range(owned, size):
            line = parent.base + in_parent[at(begin + i)] * parent.stride
            for j in range(stride):
                is_later = owned <= j < size
                entry = inverse[at(line + in_parent[at(begin + j)])] if is_later else 0.0
                inverse[at(base + i * stride + j)] = entry
        _solve_own_rows(factors, front, solved)
        _times_later(solved, inverse, front, owned & WHOLE, stride, product)
        for k in range(owned):
            for j in range(owned, size):
                entry = product[at(k * stride + j)]
                inverse[at(base + k * stride + j)] = inverse[at(base + j * stride + k)] = entry
        _times_later(solved, inverse, front, _FIRST_COLUMN, (owned + LANES - 1) & WHOLE, product)
        for k in range(owned):
            for j in range(k + 1):
                entry = solved[at(k * stride + j)] + product[at(k * stride + j)]
                inverse[at(base + k * stride + j)] = inverse[at(base + j * stride + k)] = entry


@subroutine
def _solve_own_rows(factors: Factors, front: Front, solved: Floats) -> None:
    """Fills `solved` with [D^-1, G]."""
    lu, pivots = factors
    begin, base, owned, _, stride = front
    own_width = (owned + LANES - 1) & WHOLE
    at = np.uint64
    for i in range(owned * stride):
        solved[at(i)] = 0.0
    for k in range(owned):
        solved[at(k * stride + k)] = 1.0
    for k in range(owned):
        top = k * stride
        other = pivots[at(begin + k)] * stride
        for j in range(owned):
            solved[at(top + j)], solved[at(other + j)] = solved[at(other + j)], solved[at(top + j)]
        for i in range(k + 1, owned):
            ratio = -lu[at(base + i * stride + k)] * lu[at(base + top + k)]
            add_scaled(solved, i * stride, ratio, solved, top, own_width)
        for j in range(owned, stride):
            solved[at(top + j)] = -lu[at(base + top + j)]
    for k in range(owned - 1, -1, -1):
        top = k * stride
        inverse = lu[at(base + top + k)]
        for i in range(k):
            ratio = -lu[at(base + i * stride + k)] * inverse
            add_scaled(solved, i * stride, ratio, solved, top, stride)
        for j in range(stride):
            solved[at(top + j)] *= inverse


@subroutine
def _times_later(
    solved: Floats, inverse: Floats, front: Front, first: int, stop: int, product: Floats
) -> None:
    """Fills these columns of `product` with G times the inverse's later rows."""
    _, base, owned, size, stride = front
    at = np.uint64
    for i in range(owned * stride):
        product[at(i)] = 0.0
    for j in range(owned, size):
        source = base + j * stride + first
        for k in range(owned):
            factor = solved[at(k * stride + j)]
            add_scaled(product, k * stride + first, factor, inverse, source, stop - first)


@compiled
def _forms(
    fronts: Fronts,
    factors: Factors,
    inverse: Floats,
    probes: Probes,
    home: Ints,
    scratch: _Scratch,
    forms: Floats,
) -> None:
    _, k = probes.row.shape
    place, reduced, dense = scratch
    at = np.uint64
    for g in range(len(home)):
        if home[g] < 0:
            continue
        front = front_at(fronts, home[g])
        begin, base, owned, size, stride = front
        for i in range(size):
            place[at(fronts.unknown[at(begin + i)])] = begin + i + 1
        outside = 0.0
        for a in range(k):
            probe = reduced[a]
            if not _scatter(probes, g, a, place, front, probe):
                outside = np.nan
            for i in range(owned):
                dense[a, i] = probe[i]
            _reduce(factors, front, probe)
            for b in range(a + 1):
                total = outside
                for i in range(owned):
                    total += dense[b, i] * probe[i]
                for i in range(owned, size):
                    product = 0.0
                    for j in range(owned, size):
                        product += inverse[at(base + i * stride + j)] * probe[at(j)]
                    total += reduced[b, at(i)] * product
                forms[g, a, b] = forms[g, b, a] = total


@subroutine
def _scatter(probes: Probes, g: int, a: int, place: Ints, front: Front, dense: Floats) -> bool:
    """Writes one probe over the front's unknowns. False if some of it lies outside the front."""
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


@subroutine
def _reduce(factors: Factors, front: Front, probe: Floats) -> None:
    """Turns the probe [a, b] into [D^-1 a, b + G' a]."""
    lu, pivots = factors
    begin, base, owned, size, stride = front
    at = np.uint64
    for k in range(owned):
        best = at(pivots[at(begin + k)])
        probe[at(k)], probe[best] = probe[best], probe[at(k)]
        value = probe[at(k)] * lu[at(base + k * stride + k)]
        if value != 0.0:
            for i in range(k + 1, size):
                probe[at(i)] -= lu[at(base + i * stride + k)] * value
    for k in range(owned - 1, -1, -1):
        value = probe[at(k)]
        for j in range(k + 1, owned):
            value -= lu[at(base + k * stride + j)] * probe[at(j)]
        probe[at(k)] = value * lu[at(base + k * stride + k)]
