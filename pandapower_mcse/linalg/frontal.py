"""Compiled multifrontal LU of a sparse saddle-point matrix, and variances from its inverse.

Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.
"""

import math

import numpy as np

from .arrays import Floats, Ints
from .compiling import compiled, subroutine
from .fronts import Fronts

_ROW_WEIGHT = 1e4  # how much an augmented row is preferred as a pivot to a normal equation


def factorise(
    fronts: Fronts, values: Floats, variance: Floats, damping: Floats, lu: Floats, pivots: Ints
) -> None:
    """Of [[damping + soft' soft / variance, augmented'], [augmented, -variance]], into `lu`."""
    tree = fronts.in_parent, fronts.child, fronts.sibling, fronts.entry_start, fronts.entries
    matrix = values, variance, damping
    _factorise(_shapes(fronts), tree, matrix, lu, pivots, np.empty(fronts.widest))


def _shapes(fronts: Fronts) -> tuple[Ints, Ints, Ints, Ints]:
    return fronts.start, fronts.unknown, fronts.owned, fronts.offset


@compiled
def _factorise(
    shapes: tuple, tree: tuple, matrix: tuple, lu: Floats, pivots: Ints, weight: Floats
) -> None:
    """Each front is assembled just before it is eliminated, while it is in the cache."""
    (start, unknown, owned, offset), (values, variance, damping) = shapes, matrix
    in_parent, child, sibling, entry_start, entries = tree
    # Unsigned indices spare the test for negative ones, which would double the time.
    n, at = len(damping), np.uint64
    for f in range(len(owned)):
        begin, base, own = start[f], offset[f], owned[f]
        size = start[f + 1] - begin
        for i in range(base, base + size * size):
            lu[at(i)] = 0.0
        for i in range(own):
            u = unknown[at(begin + i)]
            diagonal = damping[u] if u < n else -variance[u - n]
            lu[at(base + i * (size + 1))] = diagonal if diagonal > -np.inf else -1.0
            # Pivots are compared as if each row were divided by its standard deviation.
            spread = -diagonal if diagonal > -1e30 else 1e30
            weight[at(i)] = 1.0 if u < n else _ROW_WEIGHT / math.sqrt(spread + 1e-24)
        for e in range(entry_start[f], entry_start[f + 1]):
            value, r = values[at(entries[at(e), 0])], entries[at(e), 1]
            if value == 0.0 or variance[at(r)] == np.inf:
                continue
            column, multiplier = entries[at(e), 2], entries[at(e), 3]
            if multiplier >= 0:
                lu[at(base + column * size + multiplier)] += value
                lu[at(base + multiplier * size + column)] += value
                continue
            weighted, other = value / variance[at(r)], e + 1
            lu[at(base + column * (size + 1))] += weighted * value
            while other < entry_start[f + 1] and entries[at(other), 1] == r:
                product = weighted * values[at(entries[at(other), 0])]
                lu[at(base + column * size + entries[at(other), 2])] += product
                lu[at(base + entries[at(other), 2] * size + column)] += product
                other += 1
        c = child[f] - 1
        while c >= 0:
            first, width = start[c], start[c + 1] - start[c]
            for i in range(owned[c], width):
                line, source = base + in_parent[at(first + i)] * size, offset[c] + i * width
                for j in range(owned[c], width):
                    lu[at(line + in_parent[at(first + j)])] += lu[at(source + j)]
            c = sibling[c] - 1

        for k in range(own):
            best, largest = k, 0.0
            for i in range(k, own):
                magnitude = abs(lu[at(base + i * size + k)]) * weight[at(i)]
                if magnitude > largest:
                    best, largest = i, magnitude
            pivots[at(begin + k)] = best
            top, other = base + k * size, base + best * size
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


def substitute(fronts: Fronts, lu: Floats, pivots: Ints, x: Floats) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    _substitute(_shapes(fronts), lu, pivots, x)


@compiled
def _substitute(shapes: tuple, lu: Floats, pivots: Ints, x: Floats) -> None:
    start, unknown, owned, offset = shapes
    at = np.uint64
    for f in range(len(owned)):
        begin, base = start[f], offset[f]
        size = start[f + 1] - begin
        for k in range(owned[f]):
            here, there = at(unknown[at(begin + k)]), at(unknown[at(begin + pivots[at(begin + k)])])
            value = x[there]
            x[there] = x[here]
            x[here] = value
            if value != 0.0:
                for i in range(k + 1, size):
                    x[at(unknown[at(begin + i)])] -= lu[at(base + i * size + k)] * value
    for f in range(len(owned) - 1, -1, -1):
        begin, base = start[f], offset[f]
        size = start[f + 1] - begin
        for k in range(owned[f] - 1, -1, -1):
            value = x[at(unknown[at(begin + k)])]
            for j in range(size - 1, k, -1):
                value -= lu[at(base + k * size + j)] * x[at(unknown[at(begin + j)])]
            x[at(unknown[at(begin + k)])] = value * lu[at(base + k * size + k)]


@subroutine
def _reduce(
    lu: Floats, pivots: Ints, front: tuple[int, int, int, int], h: Floats, row: int
) -> None:
    """With the front as [[D, B], [B', .]], turn a row [a, b] of h into [D^-1 a, b - B' D^-1 a]."""
    begin, base, own, size = front
    for k in range(own):
        best = pivots[begin + k]
        h[row, k], h[row, best] = h[row, best], h[row, k]
        for i in range(k + 1, size):
            h[row, i] -= lu[base + i * size + k] * h[row, k]
    for k in range(own - 1, -1, -1):
        for j in range(k + 1, own):
            h[row, k] -= lu[base + k * size + j] * h[row, j]
        h[row, k] *= lu[base + k * size + k]


def invert(fronts: Fronts, lu: Floats, pivots: Ints) -> Floats:
    """The inverse's entries on the pattern of the fronts (Takahashi's recursion)."""
    inverse, reduced = np.empty(len(lu)), np.empty((fronts.owned.max(), fronts.widest))
    layout = fronts.start, fronts.owned, fronts.offset, fronts.parent, fronts.in_parent
    _invert(layout, lu, pivots, reduced, inverse)
    return inverse


@compiled
def _invert(layout: tuple, lu: Floats, pivots: Ints, reduced: Floats, inverse: Floats) -> None:
    start, owned, offset, parent, in_parent = layout
    for f in range(len(owned) - 1, -1, -1):
        begin, base, own, up = start[f], offset[f], owned[f], parent[f]
        size = start[f + 1] - begin
        for i in range(own, size):
            line = offset[up] + in_parent[begin + i] * (start[up + 1] - start[up])
            for j in range(own, size):
                inverse[base + i * size + j] = inverse[line + in_parent[begin + j]]
        for k in range(own):
            for i in range(size):
                reduced[k, i] = i == k
            _reduce(lu, pivots, (begin, base, own, size), reduced, k)
            for j in range(own, size):
                total = 0.0
                for i in range(own, size):
                    total += reduced[k, i] * inverse[base + j * size + i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total
            for j in range(k + 1):
                total = reduced[k, j]
                for i in range(own, size):
                    total += inverse[base + k * size + i] * reduced[j, i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total


def bilinear_forms(fronts: Fronts, factors: tuple, rows: tuple, groups: Ints) -> Floats:
    """u' K^-1 v among the rows of each group, which must lie within one front, or else NaN.

    `rows` are compressed ones, then each one's weight and multiplier. A row stands for its entries
    times its weight, or if it has one for its multiplier. The front's own unknowns are eliminated
    from it first. Summing entries of the inverse instead would cancel to noise for the flow
    through a very short line.
    """
    count, k = groups.shape
    forms, place = np.zeros((count, k, k)), np.zeros(len(fronts.home), np.int64)
    scratch = place, np.zeros((2 * k, fronts.widest))
    _forms(
        (*_shapes(fronts), fronts.home), factors, rows, np.ascontiguousarray(groups), scratch, forms
    )
    return forms


@compiled
def _forms(
    layout: tuple, factors: tuple, rows: tuple, groups: Ints, scratch: tuple, forms: Floats
) -> None:
    (start, unknown, owned, offset, home), (lu, pivots, inverse) = layout, factors
    (indptr, columns, values, weight, multiplier), (place, u) = rows, scratch
    _, k = groups.shape  # u has the k rows reduced, then as they came
    for g in range(len(groups)):
        f = len(owned)
        for a in range(k):
            r = groups[g, a]
            if r >= 0 and weight[r] != 0.0:
                single = multiplier[r] >= 0
                for e in range(indptr[r], indptr[r] + 1 if single else indptr[r + 1]):
                    first = home[multiplier[r] if single else columns[e]]
                    f = first if first < f else f
        if f == len(owned):
            continue
        begin, base, own = start[f], offset[f], owned[f]
        size, outside = start[f + 1] - begin, 0.0
        for i in range(size):
            place[unknown[begin + i]] = begin + i + 1
        for a in range(k):
            r = groups[g, a]
            for i in range(size):
                u[a, i] = u[k + a, i] = 0.0
            if r >= 0 and weight[r] != 0.0:
                single = multiplier[r] >= 0
                for e in range(indptr[r], indptr[r] + 1 if single else indptr[r + 1]):
                    i = place[multiplier[r] if single else columns[e]] - 1 - begin
                    if 0 <= i < size:
                        u[a, i] = u[k + a, i] = u[a, i] + (1.0 if single else values[e] * weight[r])
                    else:
                        outside = np.nan
            _reduce(lu, pivots, (begin, base, own, size), u, a)
            for b in range(a + 1):
                total = outside
                for i in range(own):
                    total += u[k + b, i] * u[a, i]
                for i in range(own, size):
                    for j in range(own, size):
                        total += u[b, i] * inverse[base + i * size + j] * u[a, j]
                forms[g, a, b] = forms[g, b, a] = total
