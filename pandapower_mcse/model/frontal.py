"""Compiled multifrontal LU of a sparse saddle-point matrix, and variances from its inverse.

The unknowns are n variables and, as number n + r, a multiplier for each stiff row r. They are
eliminated front by front: a front owns the unknowns of one grid node and pivots among them.
Both diagonal blocks of the matrix hold zeros, so a factorisation without pivoting breaks down.
A front is a dense square over its own unknowns, then the later ones that they touch.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints, compiled

_ROW_WEIGHT = 1e4  # how much a stiff row is preferred as a pivot to a normal equation


class Fronts(NamedTuple):
    start: Ints  # where each front's unknowns begin in `unknown`
    unknown: Ints
    owned: Ints  # how many of them it eliminates
    parent: Ints  # the front that takes its Schur complement, or -1
    in_parent: Ints  # beside `unknown`: the position in that front
    offset: Ints  # where its square begins in the value buffer
    home: Ints  # the front that owns each unknown, or -1
    entry_front: Ints  # for each matrix entry: the front that it is added to,
    entry_column: Ints  # its variable's position there,
    entry_row: Ints  # and its multiplier's
    position: Ints  # each unknown's position in its home


@compiled
def _bucket(key: Ints, count: int) -> tuple[Ints, Ints]:
    """Group the positions of `key` by value, leaving out negative ones."""
    start = np.zeros(count + 2, np.int64)
    for value in key:
        if value >= 0:
            start[value + 2] += 1
    for i in range(count):
        start[i + 2] += start[i + 1]
    members = np.zeros(start[count + 1], np.int64)
    for i in range(len(key)):
        if key[i] >= 0:
            members[start[key[i] + 1]] = i
            start[key[i] + 1] += 1
    return start, members


@compiled
def analyse(
    indptr: Ints, columns: Ints, stiff: Bools, row_front: Ints, variable_front: Ints, count: int
) -> Fronts:
    """Lay out the fronts. A row whose front is -1 joins the first of its variables."""
    n, rows = len(variable_front), len(stiff)
    home = np.zeros(n + rows, np.int64)
    entry_front = np.zeros(len(columns), np.int64)
    entry_row = np.zeros(len(columns), np.int64)
    entry_column = np.zeros(len(columns), np.int64)
    for j in range(n):
        home[j] = variable_front[j]
    for r in range(rows):
        front = row_front[r]
        if front < 0:
            # Empty rows, such as readings at junctions, must not pile up in one front.
            front = count - 1 if indptr[r] < indptr[r + 1] else r % count
            for e in range(indptr[r], indptr[r + 1]):
                front = min(front, home[columns[e]])
        home[n + r] = front if stiff[r] else -1
        for e in range(indptr[r], indptr[r + 1]):
            entry_front[e] = min(front, home[columns[e]])
            entry_row[e] = n + r if stiff[r] else columns[e]
    own_start, own = _bucket(home, count)
    entry_start, entries = _bucket(entry_front, count)

    start, offset = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    owned, parent = np.zeros(count, np.int64), np.zeros(count, np.int64)
    # Linked lists of children, numbered from 1.
    child, sibling = np.zeros(count, np.int64), np.zeros(count, np.int64)
    seen, local = np.zeros(n + rows, np.int64), np.zeros(n + rows, np.int64)
    position = np.zeros(n + rows, np.int64)
    unknown = np.zeros(3 * (n + rows), np.int64)
    in_parent = np.zeros(3 * (n + rows), np.int64)
    for f in range(count):
        begin = end = start[f]
        if begin + n + rows > len(unknown):
            old, old_in_parent = unknown, in_parent
            unknown, in_parent = np.zeros(2 * len(old), np.int64), np.zeros(2 * len(old), np.int64)
            for i in range(begin):
                unknown[i], in_parent[i] = old[i], old_in_parent[i]
        for i in range(own_start[f], own_start[f + 1]):
            u = own[i]
            unknown[end], seen[u], local[u], position[u] = u, f + 1, end - begin, end - begin
            end += 1
        owned[f] = end - begin
        for i in range(entry_start[f], entry_start[f + 1]):
            e = entries[i]
            for u in (columns[e], entry_row[e]):
                if seen[u] != f + 1:
                    unknown[end], seen[u], local[u] = u, f + 1, end - begin
                    end += 1
            entry_column[e], entry_row[e] = local[columns[e]], local[entry_row[e]]
        c = child[f] - 1
        while c >= 0:
            for i in range(start[c] + owned[c], start[c + 1]):
                u = unknown[i]
                if seen[u] != f + 1:
                    unknown[end], seen[u], local[u] = u, f + 1, end - begin
                    end += 1
                in_parent[i] = local[u]
            c = sibling[c] - 1
        start[f + 1], offset[f + 1] = end, offset[f] + (end - begin) ** 2
        up = count
        for i in range(begin + owned[f], end):
            up = min(up, home[unknown[i]])
        parent[f] = up if up < count else -1
        if up < count:
            sibling[f], child[up] = child[up], f + 1
    return Fronts(
        start, unknown, owned, parent, in_parent, offset, home,
        entry_front, entry_column, entry_row, position,
    )  # fmt: skip


@compiled
def assemble(
    fronts: Fronts, indptr: Ints, values: Floats, variance: Floats, damping: Floats, lu: Floats
) -> None:
    """Fill `lu` with [[damping + soft' soft / variance, stiff'], [stiff, -variance]]."""
    start, offset, home, position = fronts.start, fronts.offset, fronts.home, fronts.position
    entry_front, entry_row, entry_column = fronts.entry_front, fronts.entry_row, fronts.entry_column
    n = len(damping)
    for i in range(len(lu)):
        lu[i] = 0.0
    for u in range(len(home)):
        f = home[u]
        if f >= 0:
            diagonal = damping[u] if u < n else -variance[u - n]
            size = start[f + 1] - start[f]
            lu[offset[f] + position[u] * (size + 1)] = diagonal if diagonal > -np.inf else -1.0
    for r in range(len(variance)):
        if variance[r] == np.inf:
            continue
        for e in range(indptr[r], indptr[r + 1]):
            f = entry_front[e]
            size = start[f + 1] - start[f]
            line = offset[f] + entry_column[e] * size
            if home[n + r] >= 0:
                lu[line + entry_row[e]] += values[e]
                lu[offset[f] + entry_row[e] * size + entry_column[e]] += values[e]
            elif values[e] != 0.0:
                weighted = values[e] / variance[r]
                for other in range(indptr[r], indptr[r + 1]):
                    lu[np.uint64(line + entry_column[other])] += weighted * values[other]


@compiled
def factorise(fronts: Fronts, variance: Floats, lu: Floats, pivots: Ints) -> None:
    """Eliminate in place. An exact reading that repeats others leaves no pivot, and drops out."""
    start, offset, owned, in_parent = fronts.start, fronts.offset, fronts.owned, fronts.in_parent
    # Unsigned indices spare the test for negative ones, which would double the time.
    at = np.uint64
    n, weight = len(fronts.home) - len(variance), np.zeros(owned.max())
    for f in range(len(owned)):
        begin, base, own = start[f], offset[f], owned[f]
        size = start[f + 1] - begin
        # Pivots are compared as if each row were divided by its standard deviation.
        for i in range(own):
            r = fronts.unknown[begin + i] - n
            weight[i] = 1.0 if r < 0 else _ROW_WEIGHT / np.sqrt(min(variance[r], 1e30) + 1e-24)
        for k in range(own):
            best, largest = k, 0.0
            for i in range(k, own):
                magnitude = abs(lu[at(base + i * size + k)]) * weight[at(i)]
                if magnitude > largest:
                    best, largest = i, magnitude
            pivots[begin + k] = best
            top, other = base + k * size, base + best * size
            if best != k:
                weight[best] = weight[k]
                for j in range(k, size):
                    lu[at(top + j)], lu[at(other + j)] = lu[at(other + j)], lu[at(top + j)]
            inverse = 1.0 / lu[at(top + k)] if lu[at(top + k)] != 0.0 else 0.0
            lu[at(top + k)] = inverse
            for i in range(k + 1, size):
                line = base + i * size
                if lu[at(line + k)] != 0.0:
                    ratio = lu[at(line + k)] * inverse
                    lu[at(line + k)] = ratio
                    for j in range(k + 1, size):
                        lu[at(line + j)] -= ratio * lu[at(top + j)]
        up = fronts.parent[f]
        for i in range(own, size):
            line = offset[up] + in_parent[at(begin + i)] * (start[up + 1] - start[up])
            for j in range(own, size):
                lu[at(line + in_parent[at(begin + j)])] += lu[at(base + i * size + j)]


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
def quadratic_forms(
    fronts: Fronts, lu: Floats, pivots: Ints, inverse: Floats,
    indptr: Ints, columns: Ints, values: Floats,
) -> Floats:  # fmt: skip
    """h' K^-1 h for sparse rows h that each lie within one front; NaN for a row that does not.

    The front's own unknowns are eliminated from h first. Summing entries of the inverse instead
    would cancel to noise for the flow through a very short line.
    """
    forms = np.zeros(len(indptr) - 1)
    for r in range(len(forms)):
        if indptr[r] == indptr[r + 1]:
            continue
        f = len(fronts.owned)
        for e in range(indptr[r], indptr[r + 1]):
            f = min(f, fronts.home[columns[e]])
        begin, base, own = fronts.start[f], fronts.offset[f], fronts.owned[f]
        size = fronts.start[f + 1] - begin
        h, reduced, missing = np.zeros(size), np.zeros(size), indptr[r + 1] - indptr[r]
        for i in range(size):
            for e in range(indptr[r], indptr[r + 1]):
                if fronts.unknown[begin + i] == columns[e]:
                    h[i] += values[e]
                    reduced[i] += values[e]
                    missing -= 1
        _reduce(fronts, lu, pivots, f, reduced)
        total = np.nan if missing else 0.0
        for i in range(own):
            total += h[i] * reduced[i]
        for i in range(own, size):
            for j in range(own, size):
                total += reduced[i] * inverse[base + i * size + j] * reduced[j]
        forms[r] = total
    return forms
