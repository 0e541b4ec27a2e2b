"""Compiled multifrontal LU of a sparse saddle-point matrix.

Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.

In the loops, front f has `size` unknowns, from `begin` on in `fronts.unknown`, and eliminates the
first `owned` of them. Its square lies in `lu` from `base` on, in rows that are `stride` apart.
Indices are cast to unsigned by `at`, which spares the test for negative ones and halves the time.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints
from .compiling import compiled, inlined, subroutine
from .fronts import MULTIPLIER, NUMBER, ROW, VARIABLE, Fronts
from .lanes import LANES, WHOLE, clear_column, exchange, largest_in, prefetch
from .sparse import Rows

_ROW_WEIGHT = 1e4  # how much an augmented row is preferred as a pivot to a normal equation
_LEAST_VARIANCE = 1e-24
_OF_EXACT_ROW = _ROW_WEIGHT / math.sqrt(_LEAST_VARIANCE)
# With each pivot, so much of the next front is fetched. A large grid's factors exceed the cache.
_AHEAD = 40


class SaddlePoint(NamedTuple):
    """The matrix [[damping + soft' soft / variance, augmented'], [augmented, -variance]].

    `soft` and `augmented` are the two kinds of `rows`.
    """

    rows: Rows
    is_augmented: Bools
    variance: Floats  # by row
    damping: Floats  # by variable


class Factors(NamedTuple):
    """The LU factors of all fronts. A pivot is kept as its inverse, and L is not divided by it."""

    lu: Floats
    pivots: Ints  # beside `Fronts.unknown`: the row that each was exchanged with, L's part too


class Front(NamedTuple):
    """Where one front lies."""

    begin: int
    base: int
    owned: int
    size: int
    stride: int


@subroutine
def front_at(fronts: Fronts, f: int) -> Front:
    """The front of this number."""
    begin = fronts.start[f]
    size = fronts.start[f + 1] - begin
    return Front(begin, fronts.offset[f], fronts.owned[f], size, (size + LANES - 1) & WHOLE)


def factorise(fronts: Fronts, matrix: SaddlePoint, factors: Factors, first: int) -> None:
    """Fills `factors` with those of the matrix. Those of the fronts before `first` stay."""
    _factorise(fronts, matrix, factors, first, np.empty(fronts.widest))


@compiled
def _factorise(
    fronts: Fronts, matrix: SaddlePoint, factors: Factors, first: int, weight: Floats
) -> None:
    """Each front is assembled just before it is eliminated, while it is in the cache."""
    lu, pivots = factors
    for f in range(first, len(fronts.owned)):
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
    """Leaves only the diagonal in the front, and gives each row its `weight` as a pivot."""
    begin, base, owned, size, stride = front
    variables = len(matrix.damping)
    at = np.uint64
    for i in range(base, base + size * stride):
        lu[at(i)] = 0.0
    for i in range(owned):
        u = unknown[at(begin + i)]
        diagonal = matrix.damping[u] if u < variables else -matrix.variance[u - variables]
        lu[at(base + i * (stride + 1))] = diagonal if diagonal > -np.inf else -1.0
        # Pivots are compared as if each row were divided by its standard deviation.
        spread = -diagonal if diagonal > -1e30 else 1e30
        weight[at(i)] = 1.0 if u < variables else _ROW_WEIGHT / math.sqrt(spread + _LEAST_VARIANCE)


@subroutine
def _assemble(entries: Ints, matrix: SaddlePoint, front: Front, lu: Floats) -> None:
    """Adds these entries of the rows: augmented ones as they are, soft ones squared."""
    base = front.base
    stride = front.stride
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
            lu[at(base + column * stride + multiplier)] += value
            lu[at(base + multiplier * stride + column)] += value
            continue
        weighted = value / variance[at(r)]
        lu[at(base + column * (stride + 1))] += weighted * value
        other = e + 1
        while other < len(entries) and entries[at(other), ROW] == r:
            product = weighted * values[at(entries[at(other), NUMBER])]
            lu[at(base + column * stride + entries[at(other), VARIABLE])] += product
            lu[at(base + entries[at(other), VARIABLE] * stride + column)] += product
            other += 1


@subroutine
def _add_complement(in_parent: Ints, child: Front, parent: Front, lu: Floats) -> None:
    """Adds a child's Schur complement to its parent."""
    at = np.uint64
    for i in range(child.owned, child.size):
        line = parent.base + in_parent[at(child.begin + i)] * parent.stride
        source = child.base + i * child.stride
        for j in range(child.owned, child.size):
            lu[at(line + in_parent[at(child.begin + j)])] += lu[at(source + j)]


@subroutine
def _equilibrate(front: Front, lu: Floats, weight: Floats) -> None:
    """An exact row has no standard deviation to be measured in, so it counts by its largest entry.

    Else the rows of a stiff branch would be pivots even for what they barely touch.
    """
    _, base, owned, _, stride = front
    at = np.uint64
    for i in range(owned):
        if weight[at(i)] > 0.1 * _OF_EXACT_ROW:
            largest = largest_in(lu, base + i * stride, stride)
            weight[at(i)] /= largest if largest > 1e-30 else 1e-30


@inlined
def _choose_pivot(front: Front, k: int, lu: Floats, pivots: Ints, weight: Floats) -> int:
    """The first of the rows from k on whose weighted entry in column k is largest.

    The search begins with the last factorisation's choice. That nearly always wins, so the
    processor can run ahead, which saves a quarter of the time on small fronts.
    """
    begin, base, owned, _, stride = front
    at = np.uint64
    best = pivots[at(begin + k)] if pivots[at(begin + k)] > k else k
    largest = abs(lu[at(base + best * stride + k)]) * weight[at(best)]
    pivots[at(begin + k)] = best
    for i in range(k, owned):
        magnitude = abs(lu[at(base + i * stride + k)]) * weight[at(i)]
        if magnitude >= largest and (magnitude > largest or i < best):
            best = pivots[at(begin + k)] = i
            largest = magnitude
    return best


@subroutine
def _eliminate(front: Front, lu: Floats, pivots: Ints, weight: Floats) -> None:
    """Eliminates the front's own unknowns, with partial pivoting among them."""
    _, base, owned, size, stride = front
    at = np.uint64
    for k in range(owned):
        prefetch(lu, base + size * stride + k * _AHEAD, _AHEAD)
        best = _choose_pivot(front, k, lu, pivots, weight)
        top = base + k * stride
        pivot = lu[at(base + best * stride + k)]
        # An exact reading that repeats others leaves no pivot, and drops out.
        inverse = 1.0 / pivot if pivot != 0.0 else 0.0
        if best != k:
            weight[at(best)] = weight[at(k)]
            exchange(lu, top, base + best * stride, stride)
        clear_column(lu, top, k, inverse, size - 1 - k, stride)
        lu[at(top + k)] = inverse


def substitute(fronts: Fronts, factors: Factors, x: Floats) -> None:
    """Overwrites the right-hand side `x` with the solution."""
    _substitute(fronts, factors, x, np.empty(fronts.widest))


@compiled
def _substitute(fronts: Fronts, factors: Factors, x: Floats, local: Floats) -> None:
    """`local` is scratch space for the part of `x` that one front has."""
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
    """Eliminates the front's own unknowns from a right-hand side, and divides by their pivots."""
    lu, pivots = factors
    begin, base, owned, size, stride = front
    at = np.uint64
    for k in range(owned):
        prefetch(lu, base + size * stride + k * _AHEAD, _AHEAD)
        top = base + k * stride
        best = at(pivots[at(begin + k)])
        value = x[best]
        x[best] = x[at(k)]
        for j in range(k):
            value -= lu[at(top + j)] * x[at(j)]
        x[at(k)] = value * lu[at(top + k)]
    for i in range(owned, size):
        total = 0.0
        for k in range(owned):
            total += lu[at(base + i * stride + k)] * x[at(k)]
        x[at(i)] -= total


@inlined
def backward(lu: Floats, front: Front, x: Floats, count: int) -> None:
    """After `forward`, solves for the own unknowns. Those from `count` on are taken as 0."""
    _, base, owned, _, stride = front
    at = np.uint64
    for k in range(owned - 1, -1, -1):
        prefetch(lu, base - (owned - k) * _AHEAD, _AHEAD)
        top = base + k * stride
        total = 0.0
        for j in range(count - 1, k, -1):
            total += lu[at(top + j)] * x[at(j)]
        x[at(k)] -= total * lu[at(top + k)]
