"""Compiled multifrontal LU of a sparse saddle-point matrix, and variances from its inverse.

The unknowns are n variables and, as number n + r, a multiplier for each augmented row r. They are
eliminated front by front: a front owns the unknowns of one grid node and pivots among them.
Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.
A front is a dense square over its own unknowns, then the later ones that they touch.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints, compiled

_ROW_WEIGHT = 1e4  # how much an augmented row is preferred as a pivot to a normal equation


class Fronts(NamedTuple):
    start: Ints  # where each front's unknowns begin in `unknown`
    unknown: Ints
    owned: Ints  # how many of them it eliminates
    parent: Ints  # the front that takes its Schur complement, or -1
    in_parent: Ints  # beside `unknown`: the position in that front
    offset: Ints  # where its square begins in the value buffer
    home: Ints  # the front that owns each unknown, or -1
    child: Ints  # the first of a front's children, and
    sibling: Ints  # the next of its parent's; both numbered from 1, with 0 for none
    entry_start: Ints  # where each front's part of `entries` begins
    entries: Ints  # (entries, 4): number, row, and the positions of its variable and multiplier


@compiled
def _bucket_starts(key: Ints, count: int) -> Ints:
    """Where each value of `key` begins once sorted, shifted by one. Negative ones are left out."""
    start = np.zeros(count + 2, np.int64)
    for value in key:
        if value >= 0:
            start[value + 2] += 1
    for i in range(count):
        start[i + 2] += start[i + 1]
    return start


@compiled
def _doubled(array: Ints) -> Ints:
    longer = np.zeros(2 * len(array), np.int32)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer


@compiled
def analyse(
    indptr: Ints, columns: Ints, augmented: Bools, row_front: Ints, variable_front: Ints, count: int
) -> Fronts:
    """Lay out the fronts. A row whose front is -1 joins the first of its variables."""
    n, rows, at = len(variable_front), len(augmented), np.uint64
    home, entry_front = np.zeros(n + rows, np.int32), np.zeros(len(columns), np.int32)
    for j in range(n):
        home[j] = variable_front[j]
    for r in range(rows):
        front = row_front[r]
        if front < 0:
            # Empty rows, such as readings at junctions, must not pile up in one front.
            front = count - 1 if indptr[r] < indptr[r + 1] else r % count
            for e in range(indptr[r], indptr[r + 1]):
                front = min(front, home[at(columns[at(e)])])
        home[n + r] = front if augmented[r] else -1
        for e in range(indptr[r], indptr[r + 1]):
            entry_front[at(e)] = min(front, home[at(columns[at(e)])])
    own_start, entry_start = _bucket_starts(home, count), _bucket_starts(entry_front, count)
    own, entries = np.zeros(n + rows, np.int32), np.zeros((len(columns), 4), np.int32)
    for j in range(n + rows):
        if home[j] >= 0:
            own[own_start[home[j] + 1]] = j
            own_start[home[j] + 1] += 1
    for r in range(rows):
        for e in range(indptr[r], indptr[r + 1]):
            after = at(entry_front[at(e)] + 1)
            i = at(entry_start[after])
            entries[i, 0], entries[i, 1], entries[i, 2] = e, r, columns[at(e)]
            entries[i, 3] = n + r if augmented[r] else -1
            entry_start[after] += 1

    start, offset = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    owned, parent = np.zeros(count, np.int64), np.zeros(count, np.int64)
    child, sibling = np.zeros(count, np.int64), np.zeros(count, np.int64)
    place = np.zeros(n + rows, np.int32)  # one past each unknown's latest position in `unknown`
    unknown: Ints = np.zeros(3 * (n + rows), np.int32)
    in_parent: Ints = np.zeros(3 * (n + rows), np.int32)
    for f in range(count):
        begin = end = start[f]
        if begin + n + rows > len(unknown):
            unknown, in_parent = _doubled(unknown), _doubled(in_parent)
        for j in range(own_start[f], own_start[f + 1]):
            unknown[end], place[own[j]] = own[j], end + 1
            end += 1
        owned[f] = end - begin
        for j in range(entry_start[f], entry_start[f + 1]):
            for side in range(2, 4):
                u = entries[at(j), side]
                if u >= 0:
                    if place[at(u)] <= begin:
                        unknown[at(end)], place[at(u)] = u, end + 1
                        end += 1
                    entries[at(j), side] = place[at(u)] - 1 - begin
        c = child[f] - 1
        while c >= 0:
            for j in range(start[c] + owned[c], start[c + 1]):
                u = unknown[at(j)]
                if place[at(u)] <= begin:
                    unknown[at(end)], place[at(u)] = u, end + 1
                    end += 1
                in_parent[at(j)] = place[at(u)] - 1 - begin
            c = sibling[c] - 1
        start[f + 1], offset[f + 1] = end, offset[f] + (end - begin) ** 2
        up = count
        for j in range(begin + owned[f], end):
            up = min(up, home[unknown[j]])
        parent[f] = up if up < count else -1
        if up < count:
            sibling[f], child[up] = child[up], f + 1
    return Fronts(
        start, unknown, owned, parent, in_parent, offset, home, child, sibling, entry_start, entries
    )


@compiled
def factorise(
    fronts: Fronts, values: Floats, variance: Floats, damping: Floats, lu: Floats, pivots: Ints
) -> None:
    """Factorise [[damping + soft' soft / variance, augmented'], [augmented, -variance]] into `lu`.

    Each front is assembled just before it is eliminated, while it is in the processor's cache.
    """
    start, unknown, owned, _, in_parent, offset, _, child, sibling, entry_start, entries = fronts
    # Unsigned indices spare the test for negative ones, which would double the time.
    n, at, weight = len(damping), np.uint64, np.zeros(owned.max())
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
            weight[at(i)] = 1.0 if u < n else _ROW_WEIGHT / np.sqrt(min(-diagonal, 1e30) + 1e-24)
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


@compiled
def substitute(fronts: Fronts, lu: Floats, pivots: Ints, x: Floats) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    start, offset, owned, unknown = fronts.start, fronts.offset, fronts.owned, fronts.unknown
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


@compiled
def _reduce(fronts: Fronts, lu: Floats, pivots: Ints, f: int, h: Floats) -> None:
    """With front f as [[D, B], [B', .]], turn h = [a, b] into [D^-1 a, b - B' D^-1 a]."""
    begin, base, own = fronts.start[f], fronts.offset[f], fronts.owned[f]
    size = fronts.start[f + 1] - begin
    for k in range(own):
        best = pivots[begin + k]
        h[k], h[best] = h[best], h[k]
        for i in range(k + 1, size):
            h[i] -= lu[base + i * size + k] * h[k]
    for k in range(own - 1, -1, -1):
        for j in range(k + 1, own):
            h[k] -= lu[base + k * size + j] * h[j]
        h[k] *= lu[base + k * size + k]


@compiled
def invert(fronts: Fronts, lu: Floats, pivots: Ints) -> Floats:
    """The inverse's entries on the pattern of the fronts (Takahashi's recursion)."""
    start, offset, owned, in_parent = fronts.start, fronts.offset, fronts.owned, fronts.in_parent
    inverse = np.zeros(len(lu))
    for f in range(len(owned) - 1, -1, -1):
        begin, base, own, up = start[f], offset[f], owned[f], fronts.parent[f]
        size = start[f + 1] - begin
        for i in range(own, size):
            line = offset[up] + in_parent[begin + i] * (start[up + 1] - start[up])
            for j in range(own, size):
                inverse[base + i * size + j] = inverse[line + in_parent[begin + j]]
        reduced = np.zeros(own * size)
        for k in range(own):
            reduced[k * size + k] = 1.0
            _reduce(fronts, lu, pivots, f, reduced[k * size :])
            for j in range(own, size):
                total = 0.0
                for i in range(own, size):
                    total += reduced[k * size + i] * inverse[base + j * size + i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total
            for j in range(k + 1):
                total = reduced[k * size + j]
                for i in range(own, size):
                    total += inverse[base + k * size + i] * reduced[j * size + i]
                inverse[base + k * size + j] = inverse[base + j * size + k] = total
    return inverse


@compiled
def bilinear_forms(
    fronts: Fronts, factors: tuple, rows: tuple, groups: Ints, weight: Floats, multiplier: Ints
) -> Floats:
    """u' K^-1 v among the rows of each group, which must lie within one front, or else NaN.

    A row stands for its entries times its `weight`, or if it has one for its `multiplier`. The
    front's own unknowns are eliminated from it first. Summing entries of the inverse instead
    would cancel to noise for the flow through a very short line.
    """
    (lu, pivots, inverse), (indptr, columns, values) = factors, rows
    count, k = groups.shape
    forms, widest = np.zeros((count, k, k)), 0
    for f in range(len(fronts.owned)):
        widest = max(widest, fronts.start[f + 1] - fronts.start[f])
    u, reduced, place = (
        np.zeros((k, widest)),
        np.zeros((k, widest)),
        np.zeros(len(fronts.home), np.int64),
    )
    for g in range(count):
        f = len(fronts.owned)
        for a in range(k):
            r = groups[g, a]
            if r >= 0 and weight[r] != 0.0:
                if multiplier[r] >= 0:
                    f = min(f, fronts.home[multiplier[r]])
                else:
                    for e in range(indptr[r], indptr[r + 1]):
                        f = min(f, fronts.home[columns[e]])
        if f == len(fronts.owned):
            continue
        begin, base, own = fronts.start[f], fronts.offset[f], fronts.owned[f]
        size, outside = fronts.start[f + 1] - begin, 0.0
        for i in range(size):
            place[fronts.unknown[begin + i]] = begin + i + 1
        for a in range(k):
            r = groups[g, a]
            for i in range(size):
                u[a, i] = 0.0
            if r >= 0 and weight[r] != 0.0:
                single = multiplier[r] >= 0
                for e in range(indptr[r], indptr[r] + 1 if single else indptr[r + 1]):
                    i = place[multiplier[r] if single else columns[e]] - 1 - begin
                    if 0 <= i < size:
                        u[a, i] += 1.0 if single else values[e] * weight[r]
                    else:
                        outside = np.nan
            for i in range(size):
                reduced[a, i] = u[a, i]
            _reduce(fronts, lu, pivots, f, reduced[a])
            for b in range(a + 1):
                total = outside
                for i in range(own):
                    total += u[b, i] * reduced[a, i]
                for i in range(own, size):
                    for j in range(own, size):
                        total += reduced[b, i] * inverse[base + i * size + j] * reduced[a, j]
                forms[g, a, b] = forms[g, b, a] = total
    return forms
