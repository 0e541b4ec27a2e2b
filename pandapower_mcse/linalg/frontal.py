"""Compiled multifrontal LU of a sparse saddle-point matrix.

Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.

In the loops, front f has `size` unknowns, from `begin` on in `fronts.unknown`, and eliminates the
first `owned` of them. Its square lies in `lu` from `base` on, row by row.
Indices are cast to unsigned by `at`, which spares the test for negative ones and halves the time.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints
from .compiling import compiled, inlined, subroutine
from .fronts import MULTIPLIER, NUMBER, ROW, VARIABLE, Fronts
from .sparse import SparseRows

_ROW_WEIGHT = 1e4  # how much an augmented row is preferred as a pivot to a normal equation
_LEAST_VARIANCE = 1e-24
_OF_EXACT_ROW = _ROW_WEIGHT / math.sqrt(_LEAST_VARIANCE)


class SaddlePoint(NamedTuple):
    """The matrix [[damping + soft' soft / variance, augmented'], [augmented, -variance]].

    `soft` and `augmented` are the two kinds of `rows`.
    """

    rows: SparseRows
    is_augmented: Bools
    variance: Floats  # by row
    damping: Floats  # by variable


class Factors(NamedTuple):
    """The LU factors of all fronts. A pivot is kept as its inverse, and L is not divided by it."""

    lu: Floats
    pivots: Ints  # beside `Fronts.unknown`: the row that each was exchanged with, L's part too


class Front(NamedTuple):
    """The position and size of one front."""

    begin: int
    base: int
    owned: int
    size: int


@subroutine
def front_at(fronts: Fronts, f: int) -> Front:
    """Return the front of this number."""
    begin = fronts.start[f]
    size = fronts.start[f + 1] - begin
    return Front(begin, fronts.offset[f], fronts.owned[f], size)


@inlined
def add_row(x: Floats, to: int, factor: float, source: int, count: int) -> None:
    """Add `factor` times the `count` numbers at `source` to the numbers at `to`."""
    for j in range(count):
        x[np.uint64(to + j)] += factor * x[np.uint64(source + j)]


@inlined
def swap_rows(x: Floats, first: int, second: int, count: int) -> None:
    """Exchange the `count` numbers at `first` with the numbers at `second`."""
    for j in range(count):
        kept = x[np.uint64(first + j)]
        x[np.uint64(first + j)] = x[np.uint64(second + j)]
        x[np.uint64(second + j)] = kept


def factorise(fronts: Fronts, matrix: SaddlePoint) -> Factors:
    """Return the LU factors of the matrix."""
    factors = Factors(np.empty(fronts.offset[-1]), np.empty(fronts.start[-1], np.int32))
    _factorise(fronts, matrix, factors, np.empty(fronts.widest))
    return factors


@compiled
def _factorise(fronts: Fronts, matrix: SaddlePoint, factors: Factors, weight: Floats) -> None:
    """Factorise front by front.

    Each is assembled just before it is eliminated, while it is in the cache.
    """
    lu, pivots = factors
    for f in range(len(fronts.owned)):
        front = front_at(fronts, f)
        _start_front(fronts.unknown, matrix, front, lu, weight)
        entries = fronts.entries[fronts.entry_start[f] : fronts.entry_start[f + 1]]
        _assemble(entries, matrix, front, lu)
        child = fronts.child[f] - 1
        while child >= 0:
            _add_complement(fronts.in_parent, front_at(fronts, child), front, lu)
            child = fronts.sibling[child] - 1
        _equilibrate(front, lu, weight)
        _eliminate(front, lu, pivots, weight)


@subroutine
def _start_front(
    unknown: Ints, matrix: SaddlePoint, front: Front, lu: Floats, weight: Floats
) -> None:
    """Leave only the diagonal in the front, and give each row its `weight` as a pivot."""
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
def _assemble(entries: Ints, matrix: SaddlePoint, front: Front, lu: Floats) -> None:
    """Add these entries of the rows: augmented rows as they are, and soft rows squared."""
    base = front.base
    size = front.size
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
def _add_complement(in_parent: Ints, child: Front, parent: Front, lu: Floats) -> None:
    """Add a child's Schur complement to its parent."""
    at = np.uint64
    for i in range(child.owned, child.size):
        line = parent.base + in_parent[at(child.begin + i)] * parent.size
        source = child.base + i * child.size
        for j in range(child.owned, child.size):
            lu[at(line + in_parent[at(child.begin + j)])] += lu[at(source + j)]


@subroutine
def _equilibrate(front: Front, lu: Floats, weight: Floats) -> None:
    """Weigh each exact row by its largest entry, since it has no standard deviation.

    Else the rows of a stiff branch would be pivots even for what they barely touch.
    """
    _, base, owned, size = front
    at = np.uint64
    for i in range(owned):
        if weight[at(i)] > 0.1 * _OF_EXACT_ROW:
            largest = 1e-30
            for j in range(size):
                largest = max(largest, abs(lu[at(base + i * size + j)]))
            weight[at(i)] /= largest


@inlined
def _choose_pivot(front: Front, k: int, lu: Floats, weight: Floats) -> int:
    """Return the first of the rows from k on whose weighted entry in column k is largest."""
    _, base, owned, size = front
    at = np.uint64
    best = k
    largest = 0.0
    for i in range(k, owned):
        magnitude = abs(lu[at(base + i * size + k)]) * weight[at(i)]
        if magnitude > largest:
            best = i
            largest = magnitude
    return best


@subroutine
def _eliminate(front: Front, lu: Floats, pivots: Ints, weight: Floats) -> None:
    """Eliminate the front's own unknowns, with partial pivoting among them."""
    begin, base, owned, size = front
    at = np.uint64
    for k in range(owned):
        best = pivots[at(begin + k)] = _choose_pivot(front, k, lu, weight)
        top = base + k * size
        if best != k:
            weight[at(best)] = weight[at(k)]
            swap_rows(lu, top, base + best * size, size)
        pivot = lu[at(top + k)]
        # An exact reading that repeats others leaves no pivot, and drops out.
        inverse = lu[at(top + k)] = 1.0 / pivot if pivot != 0.0 else 0.0
        for i in range(k + 1, size):
            entry = lu[at(base + i * size + k)]
            if entry != 0.0:
                add_row(lu, base + i * size + k + 1, -entry * inverse, top + k + 1, size - k - 1)


def substitute(fronts: Fronts, factors: Factors, x: Floats) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    _substitute(fronts, factors, x, np.empty(fronts.widest))


@compiled
def _substitute(fronts: Fronts, factors: Factors, x: Floats, local: Floats) -> None:
    """Run the forward and back substitution.

    `local` is scratch space for one front's part of `x`.
    """
    unknown = fronts.unknown
    at = np.uint64
    for f in range(len(fronts.owned)):
        front = front_at(fronts, f)
        is_zero = True
        for i in range(front.size):
            local[at(i)] = x[at(unknown[at(front.begin + i)])]
            is_zero &= (i >= front.owned) | (local[at(i)] == 0.0)
        if not is_zero:
            forward(factors, front, local)
            for i in range(front.size):
                x[at(unknown[at(front.begin + i)])] = local[at(i)]
    for f in range(len(fronts.owned) - 1, -1, -1):
        front = front_at(fronts, f)
        for i in range(front.size):
            local[at(i)] = x[at(unknown[at(front.begin + i)])]
        backward(factors.lu, front, local, front.size)
        for i in range(front.owned):
            x[at(unknown[at(front.begin + i)])] = local[at(i)]


@inlined
def forward(factors: Factors, front: Front, x: Floats) -> None:
    """Eliminate the front's own unknowns from a right-hand side, and divide by their pivots."""
    lu, pivots = factors
    begin, base, owned, size = front
    at = np.uint64
    for k in range(owned):
        top = base + k * size
        best = at(pivots[at(begin + k)])
        value = x[best]
        x[best] = x[at(k)]
        for j in range(k):
            value -= lu[at(top + j)] * x[at(j)]
        x[at(k)] = value * lu[at(top + k)]
    for i in range(owned, size):
        total = 0.0
        for k in range(owned):
            total += lu[at(base + i * size + k)] * x[at(k)]
        x[at(i)] -= total


@inlined
def backward(lu: Floats, front: Front, x: Floats, count: int) -> None:
    """Solve for the front's own unknowns, after `forward`.

    Unknowns from `count` on are taken as 0.
    """
    _, base, owned, size = front
    at = np.uint64
    for k in range(owned - 1, -1, -1):
        top = base + k * size
        total = 0.0
        for j in range(count - 1, k, -1):
            total += lu[at(top + j)] * x[at(j)]
        x[at(k)] -= total * lu[at(top + k)]
