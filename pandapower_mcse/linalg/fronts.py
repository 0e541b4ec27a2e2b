"""Lays out the fronts of a multifrontal factorisation, from the matrix's pattern alone.

The unknowns are n variables and, as number n + r, a multiplier for each augmented row r. They are
eliminated front by front: a front owns the unknowns of one grid node and pivots among them.
A front is a dense square over its own unknowns, then the later ones that they touch.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Bools, Ints, marked
from .compiling import compiled
from .sparse import SparseRows


class Fronts(NamedTuple):
    """The layout of one factorisation. Arrays are by front, unless they say otherwise."""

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
    widest: int  # the size of the largest front


NO_FRONT = -2  # for a row that says 0 = 0. Should it have entries, this counts as -1

# The columns of `Fronts.entries`.
NUMBER, ROW, VARIABLE, MULTIPLIER = range(4)


class _Buckets(NamedTuple):
    """Positions sorted by a key. The positions with key k are order[start[k] : start[k + 1]]."""

    start: Ints
    order: Ints


def fronts_of_rows(pattern: SparseRows, row_front: Ints, variable_front: Ints) -> Ints:
    """Return `row_front`, with the first front of its variables for each row that is given none."""
    is_empty = pattern.indptr[1:] == pattern.indptr[:-1]
    # Empty rows, such as readings at junctions, must not pile up in one front.
    first = np.arange(pattern.height) % (variable_front.max() + 1)
    starts = pattern.indptr[:-1][~is_empty]
    first[~is_empty] = np.minimum.reduceat(variable_front[pattern.columns], starts)
    is_given = (row_front >= 0) | ((row_front == NO_FRONT) & is_empty)
    return np.where(is_given, row_front, first)


def _assigned(pattern: SparseRows, row_front: Ints, variable_front: Ints) -> tuple[Ints, Ints]:
    """Return the front that owns each unknown, and the front that each entry is assembled in."""
    variable_front = variable_front.astype(np.int32)
    of_row = np.maximum(fronts_of_rows(pattern, row_front, variable_front), -1, dtype=np.int32)
    is_in_a_row = marked(len(variable_front), pattern.columns)
    home = np.concatenate((np.where(is_in_a_row, variable_front, -1), of_row), dtype=np.int32)
    return home, np.minimum(variable_front[pattern.columns], of_row.repeat(np.diff(pattern.indptr)))


def _buckets(key: Ints, count: int) -> _Buckets:
    """Sort the positions by their keys, which are below `count`. A key of -1 is left out."""
    start = np.bincount(key + 1, minlength=count + 1).cumsum()
    order = np.argsort(key, kind="stable")[start[0] :].astype(np.int32)
    return _Buckets(start - start[0], order)


@compiled
def _lay_out(fronts: Fronts, entries: Ints, owned: _Buckets, place: Ints) -> bool:
    """List each front's unknowns, and link it to its parent. False if `unknown` is too short.

    `entries` is `fronts.entries` flattened, whose unknowns become positions in their front.
    `place` is one past each unknown's last position in `unknown`.
    """
    start = fronts.start
    unknown = fronts.unknown
    home = fronts.home
    at = np.uint64
    for f in range(len(fronts.parent)):
        begin = end = start[f]
        if begin + len(home) > len(unknown):
            return False
        # First come its own unknowns,
        for j in range(owned.start[f], owned.start[f + 1]):
            unknown[end] = owned.order[j]
            place[owned.order[j]] = end + 1
            end += 1
        first_later = end
        # then those that its entries touch,
        for j in range(4 * fronts.entry_start[f], 4 * fronts.entry_start[f + 1]):
            u = entries[at(j)]
            if j & 2 and u >= 0:  # the columns VARIABLE and MULTIPLIER
                if place[at(u)] <= begin:
                    unknown[at(end)] = u
                    place[at(u)] = end + 1
                    end += 1
                entries[at(j)] = place[at(u)] - 1 - begin
        # then those that its children leave.
        c = fronts.child[f] - 1
        while c >= 0:
            for j in range(start[c] + owned.start[c + 1] - owned.start[c], start[c + 1]):
                u = unknown[at(j)]
                if place[at(u)] <= begin:
                    unknown[at(end)] = u
                    place[at(u)] = end + 1
                    end += 1
                fronts.in_parent[at(j)] = place[at(u)] - 1 - begin
            c = fronts.sibling[c] - 1
        start[f + 1] = end
        parent = -1
        for j in range(first_later, end):
            if parent < 0 or home[unknown[j]] < parent:
                parent = home[unknown[j]]
        fronts.parent[f] = parent
        if parent >= 0:
            fronts.sibling[f] = fronts.child[parent]
            fronts.child[parent] = f + 1
    return True


def _entries(pattern: SparseRows, order: Ints, multiplier: Ints) -> Ints:
    entries = np.empty((len(order), 4), np.int32)
    row = np.arange(pattern.height, dtype=np.int32).repeat(np.diff(pattern.indptr))[order]
    entries[:, NUMBER] = order
    entries[:, ROW] = row
    entries[:, VARIABLE] = pattern.columns[order]
    entries[:, MULTIPLIER] = multiplier[row]
    return entries


def analyse(pattern: SparseRows, augmented: Bools, row_front: Ints, variable_front: Ints) -> Fronts:
    """Return the fronts of a matrix with these rows.

    A row whose front is -1 joins its first variable. A variable that is in no row gets no front.
    """
    n = len(variable_front)
    home, entry_front = _assigned(pattern, row_front, variable_front)
    home[n:][~augmented] = -1
    # Numbered anew without the empty ones, which are most in three phases. -1 stays.
    is_used = marked(variable_front.max() + 2, np.append(home, entry_front))
    number = is_used.cumsum(dtype=np.int32) - 1
    number[-1] = -1
    home = number[home]
    entry_front = number[entry_front]
    count = int(number.max()) + 1
    multiplier = np.where(augmented, np.arange(n, len(home), dtype=np.int32), -1)
    owned = _buckets(home, count)
    assembled = _buckets(entry_front, count)
    room = 4 * len(home)  # the fill-in is not known before
    while True:
        fronts = Fronts(
            start=np.zeros(count + 1, np.int64),
            unknown=np.zeros(room, np.int32),
            owned=np.diff(owned.start),
            parent=np.zeros(count, np.int64),
            in_parent=np.zeros(room, np.int32),
            offset=np.zeros(0, np.int64),
            home=home,
            child=np.zeros(count, np.int64),
            sibling=np.zeros(count, np.int64),
            entry_start=assembled.start,
            entries=_entries(pattern, assembled.order, multiplier),
            widest=0,
        )
        if _lay_out(fronts, fronts.entries.ravel(), owned, np.zeros(len(home), np.int32)):
            break
        room *= 4
    size = np.diff(fronts.start)
    return fronts._replace(offset=np.append(0, np.cumsum(size * size)), widest=int(size.max()))
