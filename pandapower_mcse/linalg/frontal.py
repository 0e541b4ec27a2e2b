"""Compiled multifrontal LU of a sparse saddle-point matrix, and variances from its inverse.

Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.

In the loops, front f has `size` unknowns, from `begin` on in `fronts.unknown`, and eliminates the
first `owned` of them. Its square lies row by row in `lu`, from `base` on. Indices are cast to
unsigned by `at`, which spares the test for negative ones and halves the time.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints
from .compiling import compiled, subroutine
from .fronts import MULTIPLIER, NUMBER, ROW, VARIABLE, Fronts
from .sparse import Rows

_ROW_WEIGHT = 1e4  # how much an augmented row is preferred as a pivot to a normal equation
_LEAST_VARIANCE = 1e-24
_OF_EXACT_ROW = _ROW_WEIGHT / math.sqrt(_LEAST_VARIANCE)


class SaddlePoint(NamedTuple):
    """The matrix [[damping + soft' soft / variance, augmented'], [augmented, -variance]].

    `soft` and `augmented` are the two kinds of `rows`.
    """

    rows: Rows
    is_augmented: Bools
    variance: Floats  # by row
    damping: Floats  # by variable


class Factors(NamedTuple):
    """The LU factors of all fronts. A diagonal entry is kept as its inverse."""

    lu: Floats
    pivots: Ints  # beside `Fronts.unknown`


class Probes(NamedTuple):
    """Vectors to apply the inverse to: a row times its weight, or else one multiplier."""

    rows: Rows
    weight: Floats
    multiplier: Ints  # its number among the unknowns, or -1 for the row itself


class _Front(NamedTuple):
    begin: int
    base: int
    owned: int
    size: int


class _Scratch(NamedTuple):
    place: Ints  # one past each unknown's latest position in `Fronts.unknown`
    reduced: Floats  # a group's probes over one front, with its own unknowns eliminated
    dense: Floats  # and as they came


def factorise(fronts: Fronts, matrix: SaddlePoint, factors: Factors) -> None:
    """Fills `factors` with those of the matrix."""
    _factorise(fronts, matrix, factors.lu, factors.pivots, np.empty(fronts.widest))


@compiled
def _factorise(
    fronts: Fronts, matrix: SaddlePoint, lu: Floats, pivots: Ints, weight: Floats
) -> None:
    """Each front is assembled just before it is eliminated, while it is in the cache."""
    for f in range(len(fronts.owned)):
        front = _front(fronts, f)
        _start_front(fronts.unknown, matrix, front, lu, weight)
        entries = fronts.entries[fronts.entry_start[f] : fronts.entry_start[f + 1]]
        _assemble(entries, matrix, front, lu)
        child = fronts.child[f] - 1
        while child >= 0:
            _add_complement(fronts.in_parent, _front(fronts, child), front, lu)
            child = fronts.sibling[child] - 1
        _equilibrate(front, lu, weight)
        _eliminate(front, lu, pivots, weight)


@subroutine
def _front(fronts: Fronts, f: int) -> _Front:
    begin = fronts.start[f]
    return _Front(begin, fronts.offset[f], fronts.owned[f], fronts.start[f + 1] - begin)


@subroutine
def _start_front(
    unknown: Ints, matrix: SaddlePoint, front: _Front, lu: Floats, weight: Floats
) -> None:
    """Leaves only the diagonal in the front, and gives each row its `weight` as a pivot."""
    begin, base, owned, size = front
    variables = len(matrix.damping)
    at = np.uint64
    for i in range(base, base + size * size):
        lu[at(i)] = 0.0
    for i in range(owned):
        u = unknown[at(begin + i)]
        diagonal = matrix.damping[u] if u < variables else -matrix.variance[u - variables]
        lu[at(base + i * (size + 1))] = diagonal if diagonal > -np.inf else -1.0
        # Pivots are compared as if each row were divided by its standard deviation.
        spread = -diagonal if diagonal > -1e30 else 1e30
        weight[at(i)] = 1.0 if u < variables else _ROW_WEIGHT / math.sqrt(spread + _LEAST_VARIANCE)


@subroutine
def _assemble(entries: Ints, matrix: SaddlePoint, front: _Front, lu: Floats) -> None:
    """Adds these entries of the rows: augmented ones as they are, soft ones squared."""
    _, base, _, size = front
    values = matrix.rows.values
    variance = matrix.variance
    at = np.uint64
    for e in range(len(entries)):
        value = values[at(entries[at(e), NUMBER])]
        r = entries[at(e), ROW]
        if value == 0.0 or variance[at(r)] == np.inf:
            continue
        column = entries[at(e), VARIABLE]
        multiplier = entries[at(e), MULTIPLIER]
        if multiplier >= 0:
            lu[at(base + column * size + multiplier)] += value
            lu[at(base + multiplier * size + column)] += value
            continue
        weighted = value / variance[at(r)]
        lu[at(base + column * (size + 1))] += weighted * value
        other = e + 1
        while other < len(entries) and entries[at(other), ROW] == r:
            product = weighted * values[at(entries[at(other), NUMBER])]
            lu[at(base + column * size + entries[at(other), VARIABLE])] += product
            lu[at(base + entries[at(other), VARIABLE] * size + column)] += product
            other += 1


@subroutine
def _add_complement(in_parent: Ints, child: _Front, parent: _Front, lu: Floats) -> None:
    """Adds a child's Schur complement to its parent."""
    at = np.uint64
    for i in range(child.owned, child.size):
        line = parent.base + in_parent[at(child.begin + i)] * parent.size
        source = child.base + i * child.size
        for j in range(child.owned, child.size):
            lu[at(line + in_parent[at(child.begin + j)])] += lu[at(source + j)]


@subroutine
def _equilibrate(front: _Front, lu: Floats, weight: Floats) -> None:
    """An exact row has no standard deviation to be measured in, so it counts by its largest entry.

    Else the rows of a stiff branch would be pivots even for what they barely touch.
    """
    _, base, owned, size = front
    at = np.uint64
    for i in range(owned):
        if weight[at(i)] > 0.1 * _OF_EXACT_ROW:
            largest = 1e-30
            for j in range(base + i * size, base + (i + 1) * size):
                magnitude = abs(lu[at(j)])
                largest = magnitude if magnitude > largest else largest
            weight[at(i)] /= largest


@subroutine
def _eliminate(front: _Front, lu: Floats, pivots: Ints, weight: Floats) -> None:
    """Eliminates the front's own unknowns, with partial pivoting among them."""
    begin, base, owned, size = front
    at = np.uint64
    for k in range(owned):
        best = k
        largest = 0.0
        for i in range(k, owned):
            magnitude = abs(lu[at(base + i * size + k)]) * weight[at(i)]
            if magnitude > largest:
                best = i
                largest = magnitude
        pivots[at(begin + k)] = best
        top = base + k * size
        other = base + best * size
        if best != k:
            weight[at(best)] = weight[at(k)]
            for j in range(k, size):
                lu[at(top + j)], lu[at(other + j)] = lu[at(other + j)], lu[at(top + j)]
        # An exact reading that repeats others leaves no pivot, and drops out.
        inverse = 1.0 / lu[at(top + k)] if lu[at(top + k)] != 0.0 else 0.0
        lu[at(top + k)] = inverse
        for i in range(k + 1, size):
            line = base + i * size
            if lu[at(line + k)] != 0.0:
                ratio = lu[at(line + k)] * inverse
                lu[at(line + k)] = ratio
                for j in range(k + 1, size):
                    lu[at(line + j)] -= ratio * lu[at(top + j)]


@compiled
def substitute(fronts: Fronts, lu: Floats, pivots: Ints, x: Floats) -> None:
    """Overwrites the right-hand side `x` with the solution."""
    start = fronts.start
    unknown = fronts.unknown
    at = np.uint64
    for f in range(len(fronts.owned)):
        begin = start[f]
        base = fronts.offset[f]
        size = start[f + 1] - begin
        for k in range(fronts.owned[f]):
            here = at(unknown[at(begin + k)])
            there = at(unknown[at(begin + pivots[at(begin + k)])])
            value = x[there]
            x[there] = x[here]
            x[here] = value
            if value != 0.0:
                for i in range(k + 1, size):
                    x[at(unknown[at(begin + i)])] -= lu[at(base + i * size + k)] * value
    for f in range(len(fronts.owned) - 1, -1, -1):
        begin = start[f]
        base = fronts.offset[f]
        size = start[f + 1] - begin
        for k in range(fronts.owned[f] - 1, -1, -1):
            value = x[at(unknown[at(begin + k)])]
            for j in range(size - 1, k, -1):
                value -= lu[at(base + k * size + j)] * x[at(unknown[at(begin + j)])]
            x[at(unknown[at(begin + k)])] = value * lu[at(base + k * size + k)]


@subroutine
def _reduce(lu: Floats, pivots: Ints, front: _Front, h: Floats, row: int) -> None:
    """With the front as [[D, B], [B', .]], turns a row [a, b] of h into [D^-1 a, b - B' D^-1 a]."""
    begin, base, owned, size = front
    for k in range(owned):
        best = pivots[begin + k]
        h[row, k], h[row, best] = h[row, best], h[row, k]
        for i in range(k + 1, size):
            h[row, i] -= lu[base + i * size + k] * h[row, k]
    for k in range(owned - 1, -1, -1):
        for j in range(k + 1, owned):
            h[row, k] -= lu[base + k * size + j] * h[row, j]
        h[row, k] *= lu[base + k * size + k]


def invert(fronts: Fronts, factors: Factors) -> Floats:
    """The inverse's entries on the pattern of the fronts (Takahashi's recursion)."""
    inverse = np.empty(len(factors.lu))
    reduced = np.empty((fronts.owned.max(), fronts.widest))
    _invert(fronts, factors.lu, factors.pivots, reduced, inverse)
    return inverse


@compiled
def _invert(fronts: Fronts, lu: Floats, pivots: Ints, reduced: Floats, inverse: Floats) -> None:
    start = fronts.start
    in_parent = fronts.in_parent
    for f in range(len(fronts.owned) - 1, -1, -1):
        begin = start[f]
        base = fronts.offset[f]
        owned = fronts.owned[f]
        parent = fronts.parent[f]
        size = start[f + 1] - begin
        # The parent has the block of the later unknowns.
        for i in range(owned, size):
            width = start[parent + 1] - start[parent]
            line = fronts.offset[parent] + in_parent[begin + i] * width
            for j in range(owned, size):
                inverse[base + i * size + j] = inverse[line + in_parent[begin + j]]
        for k in range(owned):
            for i in range(size):
                reduced[k, i] = i == k
            _reduce(lu, pivots, _Front(begin, base, owned, size), reduced, k)
            for j in range(owned, size):
                total = 0.0
                for i in range(owned, size):
                    total += reduced[k, i] * inverse[base + j * size + i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total
            for j in range(k + 1):
                total = reduced[k, j]
                for i in range(owned, size):
                    total += inverse[base + k * size + i] * reduced[j, i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total


def bilinear_forms(
    fronts: Fronts, factors: Factors, inverse: Floats, probes: Probes, groups: Ints
) -> Floats:
    """(groups, k, k): u' K^-1 v among the probes of each group, which -1 fills up.

    A group must lie within one front, or else gives NaN. The front's own unknowns are eliminated
    from each probe first. Summing entries of the inverse instead would cancel to noise for the flow
    through a very short line.
    """
    count, k = groups.shape
    forms = np.zeros((count, k, k))
    scratch = _Scratch(
        place=np.zeros(len(fronts.home), np.int64),
        reduced=np.zeros((k, fronts.widest)),
        dense=np.zeros((k, fronts.widest)),
    )
    _forms(fronts, factors, inverse, probes, np.ascontiguousarray(groups), scratch, forms)
    return forms


@compiled
def _forms(
    fronts: Fronts,
    factors: Factors,
    inverse: Floats,
    probes: Probes,
    groups: Ints,
    scratch: _Scratch,
    forms: Floats,
) -> None:
    _, k = groups.shape
    place, reduced, dense = scratch
    for g in range(len(groups)):
        f = _first_front(fronts, probes, groups[g])
        if f < 0:
            continue
        front = _front(fronts, f)
        begin, base, owned, size = front
        for i in range(size):
            place[fronts.unknown[begin + i]] = begin + i + 1
        outside = 0.0
        for a in range(k):
            if not _scatter(probes, groups[g, a], place, front, dense[a]):
                outside = np.nan
            for i in range(size):
                reduced[a, i] = dense[a, i]
            _reduce(factors.lu, factors.pivots, front, reduced, a)
            for b in range(a + 1):
                total = outside
                for i in range(owned):
                    total += dense[b, i] * reduced[a, i]
                for i in range(owned, size):
                    for j in range(owned, size):
                        total += reduced[b, i] * inverse[base + i * size + j] * reduced[a, j]
                forms[g, a, b] = forms[g, b, a] = total


@subroutine
def _first_front(fronts: Fronts, probes: Probes, group: Ints) -> int:
    """The first front that owns any of the group's unknowns, or -1 if it has none."""
    indptr, columns, _ = probes.rows
    count = len(fronts.owned)
    first = count
    for r in group:
        if r >= 0 and probes.weight[r] != 0.0:
            single = probes.multiplier[r] >= 0
            for e in range(indptr[r], indptr[r] + 1 if single else indptr[r + 1]):
                home = fronts.home[probes.multiplier[r] if single else columns[e]]
                if home < first:
                    first = home
    return first if first < count else -1


@subroutine
def _scatter(probes: Probes, r: int, place: Ints, front: _Front, dense: Floats) -> bool:
    """Writes probe r over the front's unknowns. False if some of it lies outside the front."""
    indptr, columns, values = probes.rows
    for i in range(front.size):
        dense[i] = 0.0
    is_inside = True
    if r >= 0 and probes.weight[r] != 0.0:
        single = probes.multiplier[r] >= 0
        for e in range(indptr[r], indptr[r] + 1 if single else indptr[r + 1]):
            i = place[probes.multiplier[r] if single else columns[e]] - 1 - front.begin
            if 0 <= i < front.size:
                dense[i] += 1.0 if single else values[e] * probes.weight[r]
            else:
                is_inside = False
    return is_inside
