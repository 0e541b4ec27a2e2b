"""Lays out the fronts of a multifrontal factorisation, from the matrix's pattern alone.

The unknowns are n variables and, as number n + r, a multiplier for each augmented row r. They are
eliminated front by front: a front owns the unknowns of one grid node and pivots among them.
A front is a dense square over its own unknowns, then the later ones that they touch.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Bools, Ints
from .compiling import compiled
from .sparse import Rows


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
    widest: int


def _assigned(pattern: Rows, row_front: Ints, variable_front: Ints) -> tuple[Ints, Ints]:
    """The front that owns each unknown, and the one that each entry is assembled in."""
    length, of_column = np.diff(pattern.indptr), variable_front.astype(np.int32)[pattern.columns]
    # Empty rows, such as readings at junctions, must not pile up in one front.
    first = np.arange(pattern.height) % (variable_front.max() + 1)
    first[length > 0] = np.minimum.reduceat(of_column, pattern.indptr[:-1][length > 0])
    of_row = np.where(row_front < 0, first, row_front).astype(np.int32)
    return np.concatenate((variable_front, of_row), dtype=np.int32), np.minimum(
        of_column, of_row.repeat(length)
    )


@compiled
def _distribute(key: Ints, start: Ints, order: Ints) -> None:
    for i in range(len(key)):
        if key[i] >= 0:
            order[start[key[i]]] = i
            start[key[i]] += 1


def _buckets(key: Ints, count: int) -> tuple[Ints, Ints]:
    """A counting sort that leaves out -1: where each value begins, and the order."""
    start = np.bincount(key + 1, minlength=count + 1).cumsum()
    start -= start[0]
    _distribute(key, start.copy(), order := np.empty(start[-1], np.int32))
    return start, order


@compiled
def _lay_out(layout: tuple, own_start: Ints, own: Ints, place: Ints) -> bool:
    """False if `unknown` is too short. `place` is one past each unknown's last position in it."""
    start, unknown, parent, in_parent, home, child, sibling, entry_start, entries = layout
    at = np.uint64
    for f in range(len(parent)):
        begin = end = start[f]
        if begin + len(home) > len(unknown):
            return False
        for j in range(own_start[f], own_start[f + 1]):
            unknown[end], place[own[j]] = own[j], end + 1
            end += 1
        later = end
        for j in range(4 * entry_start[f], 4 * entry_start[f + 1]):
            u = entries[at(j)]
            if j & 2 and u >= 0:
                if place[at(u)] <= begin:
                    unknown[at(end)], place[at(u)] = u, end + 1
                    end += 1
                entries[at(j)] = place[at(u)] - 1 - begin
        c = child[f] - 1
        while c >= 0:
            for j in range(start[c] + own_start[c + 1] - own_start[c], start[c + 1]):
                u = unknown[at(j)]
                if place[at(u)] <= begin:
                    unknown[at(end)], place[at(u)] = u, end + 1
                    end += 1
                in_parent[at(j)] = place[at(u)] - 1 - begin
            c = sibling[c] - 1
        start[f + 1], up = end, -1
        for j in range(later, end):
            if up < 0 or home[unknown[j]] < up:
                up = home[unknown[j]]
        parent[f] = up
        if up >= 0:
            sibling[f], child[up] = child[up], f + 1
    return True


def _entries(pattern: Rows, order: Ints, multiplier: Ints) -> Ints:
    entries = np.empty((len(order), 4), np.int32)
    row = np.arange(pattern.height, dtype=np.int32).repeat(np.diff(pattern.indptr))[order]
    entries[:, 0], entries[:, 1] = order, row
    entries[:, 2], entries[:, 3] = pattern.columns[order], multiplier[row]
    return entries


def analyse(pattern: Rows, augmented: Bools, row_front: Ints, variable_front: Ints) -> Fronts:
    """A row whose front is -1 joins the first of its variables."""
    n, count = len(variable_front), int(variable_front.max()) + 1
    home, entry_front = _assigned(pattern, row_front, variable_front)
    home[n:][~augmented] = -1
    multiplier = np.where(augmented, np.arange(n, len(home), dtype=np.int32), -1)
    (own_start, own), (entry_start, order) = _buckets(home, count), _buckets(entry_front, count)
    room = 4 * len(home)
    while True:
        start, (parent, child, sibling) = (
            np.zeros(count + 1, np.int64),
            np.zeros((3, count), np.int64),
        )
        unknown, in_parent = np.zeros((2, room), np.int32)
        entries = _entries(pattern, order, multiplier)
        layout = (
            start,
            unknown,
            parent,
            in_parent,
            home,
            child,
            sibling,
            entry_start,
            entries.ravel(),
        )
        if _lay_out(layout, own_start, own, np.zeros(len(home), np.int32)):
            break
        room *= 4
    size = np.diff(start)
    return Fronts(
        start, unknown, np.diff(own_start), parent, in_parent, np.append(0, np.cumsum(size**2)),
        home, child, sibling, entry_start, entries, int(size.max()),
    )  # fmt: skip
