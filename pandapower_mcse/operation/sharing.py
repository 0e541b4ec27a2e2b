"""Shares the room under some limits fairly: the worst-off gets the most, and then the next.

Each claim has a share from its `floor` up to 1. Its level is that share over its weight. One linear
program raises the level of all claims until a limit binds. Those that load this limit keep what
they have, and the others go on.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from ..linalg.arrays import Bools, Floats, Ints

_MOST_ROWS = 24  # of one linear program


class Claims(NamedTuple):
    """The weight and the guaranteed share of each claim on the grid's room."""

    weight: Floats
    floor: Floats

    def at(self, level: float) -> Floats:
        """Return the shares at this level."""
        return np.clip(self.weight * level, self.floor, 1)


class Allocation(NamedTuple):
    """The share that each claim gets, and the limit that stops it."""

    share: Floats
    limit: Ints  # the one that has stopped it, or -1


def _highest_level(load: Floats, room: Floats, claims: Claims) -> tuple[float, int]:
    """Raise the claims' common level until a limit binds. Return the level and that limit.

    The variables are the level, and the share of each kind of claim.
    """
    kinds, kind = np.unique(np.column_stack(claims), axis=0, return_inverse=True)
    weight, floor = kinds.T
    of_kinds = load @ scipy.sparse.eye_array(len(kinds), format="csr")[kind.ravel()]
    scale = of_kinds.max(axis=1, keepdims=True)
    rows = [[None, of_kinds / scale], [weight[:, None], -scipy.sparse.eye_array(len(kinds))]]
    solution = scipy.optimize.linprog(
        c=-np.eye(1, len(kinds) + 1)[0],
        A_ub=scipy.sparse.block_array(rows),
        b_ub=np.append(np.maximum(room, of_kinds @ floor) / scale.ravel(), np.zeros(len(kinds))),
        bounds=[(0, None), *((least, None) for least in floor)],
        method="highs",
    )
    return solution.x[0], int(np.argmin(solution.ineqlin.marginals[: len(room)]))


def _whole(load: Floats, room: Floats, claims: Claims) -> Bools:
    """Return the claims that reach 1 before any limit binds."""
    levels = np.unique(1 / claims.weight)
    fitting = bisect_left(levels, True, key=lambda level: any(load @ claims.at(level) > room))
    return 1 / claims.weight <= np.append(0, levels)[fitting]


def _stopped(load: Floats, room: Floats, claims: Claims) -> tuple[float, int]:
    """Work like `_highest_level`, giving the program the tightest limits only until
    none is broken.
    """
    level = 1 / claims.weight.max()
    while True:
        at_floor = load @ claims.floor
        used = (load @ claims.at(level) - at_floor) / np.maximum(room - at_floor, 1e-300)
        tightest = np.argsort(-used)[:_MOST_ROWS]
        level, binding = _highest_level(load[tightest], room[tightest], claims)
        if (load @ claims.at(level) <= room * (1 + 1e-6) + 1e-9).all():
            return level, int(tightest[binding])


def fair_shares(load: Floats, room: Floats, claims: Claims) -> Allocation:
    """Return the shares with `load @ share <= room`. `load` is (limits, claims), and not negative.

    The claims that load a limit which their floors break already stay at their floors.
    """
    share = np.ones(len(claims.floor))
    limit = np.full(len(share), -1)
    rows = np.arange(len(room))
    free = np.arange(len(share))
    room = np.maximum(room, load @ claims.floor)
    while True:
        can_bind = load.sum(axis=1) > room * (1 + 1e-6) + 1e-9
        rows = rows[can_bind]
        room = room[can_bind]
        load = load[can_bind]
        if not len(rows):
            return Allocation(share, limit)
        of_free = Claims(claims.weight[free], claims.floor[free])
        is_settled = _whole(load, room, of_free) | (load.max(axis=0) == 0) | (of_free.floor >= 1)
        if not is_settled.any():
            level, binding = _stopped(load, room, of_free)
            is_settled = load[binding] > 0
            share[free[is_settled]] = of_free.at(level)[is_settled]
            limit[free[is_settled]] = rows[binding]
        room = room - load[:, is_settled] @ share[free[is_settled]]
        load = load[:, ~is_settled]
        free = free[~is_settled]
        room = np.maximum(room, load @ claims.floor[free])
