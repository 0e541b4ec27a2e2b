"""What the ratings of loads and generators say about the injections."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Complexes, Floats, Ints, distinct, side_by_side

LOAD, GENERATION, TWO_WAY, MACHINE, SLACK = range(5)

# Standard deviations before any reading is seen, as shares of the rating. First, of one unit
# around its class: along its rated direction in the P, Q plane, and across it.
RATED_SPREAD, _UNRATED_SPREAD = (0.4, 0.1), (1.0, 0.25)
# Then of a class factor around 1: what all rated classes share, what a role shares, what is its own
_SHARED, _PER_ROLE, _PER_TYPE = 0.5, 0.5, 0.2
_PER_UNRATED_CLASS = 1.5
# And of what a role adds to Q: where Q is rated, for a load rated in P only, and without rating.
_RATED_REACTIVE, _OPEN_REACTIVE, _UNRATED_REACTIVE = 0.025, 0.25, 0.5
# A unit that the study case has switched off is expected at a share of its size, in a class of its
# own that may be anywhere from off to full power.
IDLE_SHARE, IDLE_CATEGORY, _PER_IDLE_CLASS = 0.1, 64, 4.0
EMPTY_SPREAD = 0.02  # of a phase that the model has nothing on, as a share of the usual spread
_HOUSE, _LEAST_UNBALANCE = 0.01, 0.03  # MVA up to which a load is one house, on one phase
UNRATED_DIRECTION = np.array([-1 - 0.3j, 1, 0, 0, 0])  # by role


class Units(NamedTuple):
    """The loads, generators and so on behind the injections."""

    injection: Ints  # among the non-slack ones
    role: Ints
    category: Ints  # the `type` within a role, numbered from 0
    expected: Complexes  # MVA injected
    nominal: Floats  # MVA; 0 where the size is unknown
    # With three phases, a unit is one row of an element. That row's expected share of the element,
    share: Any = 1.0
    spread: Any = 1.0  # and its deviation's share


class Learned(NamedTuple):
    """What history adds to the expected P and Q: `mean + basis g`, with the last of the factors."""

    mean: Floats  # (injections, 2)
    basis: Floats  # (injections, 2, factors)


@dataclass(frozen=True)
class Ratings:
    """Arrays have a row for each non-slack injection.

    Injections are expected at `mean` times class factors `1 + mixing g`, plus `reactive g` in Q,
    for g standard normal. Moments are [PP, PQ, QQ] of the deviation from that.
    """

    mean: Floats  # (injections, 2, classes)
    class_moments: Floats  # (injections, 3, classes), at factor 1
    fixed_moments: Floats  # (injections, 3), whatever the factors
    reactive: Floats  # (injections, factors)
    mixing: Floats  # (classes, factors)
    rated: Bools  # by class
    direction: Floats  # +1 if all units feed in, -1 if all draw, else 0
    scale: float  # MVA, of the whole grid
    island: Ints  # each island has factors of its own, so that a fault in one spoils no other
    islands: int
    feeds: Bools  # by class
    teaches: Bools  # whether its meter says something of the spread of others
    empty: Bools  # a phase that the model has nothing on
    class_size: Floats | None = None  # of the unrated classes, where a whole window has set it
    learned: Learned | None = None


def _guess_sizes(typical: Callable[[], Floats], level: Ints, units: Units) -> Floats:
    """A size for each unit: its own, else that of its rated neighbours, else the grid's."""
    size = units.nominal.copy()
    unknown = size == 0
    for one in set(level[unknown].tolist()):
        peers = units.nominal[(level == one) & ~unknown]
        size[unknown & (level == one)] = np.median(peers) if len(peers) else typical()[one]
    return size


@lru_cache(64)
def _mixing(classes: tuple[int, ...], reactive_count: int) -> Floats:
    keys = np.array(classes, np.int64)
    role, idle = keys % SLACK, keys >= IDLE_CATEGORY * SLACK
    rated = (keys >= 0) & ~idle
    both = rated[:, None] & rated
    same_role = both & (role[:, None] == role)
    own = np.where(rated, _PER_TYPE, np.where(idle, _PER_IDLE_CLASS, _PER_UNRATED_CLASS))
    covariance = _SHARED**2 * both + _PER_ROLE**2 * same_role + np.diag(own**2)
    return np.hstack((np.linalg.cholesky(covariance), np.zeros((len(role), reactive_count))))


def build_ratings(
    units: Units,
    disconnected: Units,
    level: Ints,
    typical: Callable[[], Floats],
    island: Ints,
    islands: int,
) -> Ratings:
    """`level` has each injection's voltage level, and `typical` each level's usual MW.

    `disconnected` units keep the classes' numbers alike across switchings.
    """
    row, count, level = units.injection, len(level), level[units.injection]
    size, rated = _guess_sizes(typical, level, units), units.nominal > 0
    expected = np.where(rated, units.expected, size * UNRATED_DIRECTION[units.role])

    # Rated units are classed by role and type, unrated ones by role and voltage level.
    key = np.where(rated, units.category, -1 - level) * SLACK + units.role
    absent = (disconnected.nominal > 0) & (disconnected.role != SLACK)
    keys = distinct(
        np.concatenate((key, (disconnected.category * SLACK + disconnected.role)[absent]))
    )
    member, classes = keys.searchsorted(key), len(keys)
    cell = row * classes + member

    def by_class(value: Floats) -> Floats:
        return np.bincount(cell, value, count * classes).reshape(count, classes)

    along, across = np.where(rated[:, None], RATED_SPREAD, _UNRATED_SPREAD).T ** 2
    whole, expected, varied = expected, expected * units.share, expected * units.spread
    p, q = varied.real, varied.imag
    moments = (
        along * p * p + across * q * q,
        (along - across) * p * q,
        along * q * q + across * p * p,
    )
    # Where the sign is open, only the size is known.
    open_sign = (whole == 0) | ((units.role == TWO_WAY) & (units.category >= IDLE_CATEGORY))
    p_spread = size * np.where(open_sign, 0.5, 1e-3)
    q_spread = np.where(units.role == MACHINE, np.maximum(size, size.sum() / max(len(size), 1)), 0)
    p_spread, q_spread = p_spread * np.abs(units.spread), q_spread * np.abs(units.spread)
    fixed = p_spread**2, 0 * size, 0.25 * p_spread**2 + q_spread**2

    p, q, expects = expected.real, expected.imag, (row >= 0) & (units.share != 0)
    reactive_keys = distinct(np.where(keys < 0, keys, keys % SLACK))
    column = classes + reactive_keys.searchsorted(np.where(rated, units.role, key))
    factors = classes + len(reactive_keys)
    shift = np.where((q == 0) & (units.role == LOAD), _OPEN_REACTIVE, _RATED_REACTIVE)
    shift = np.abs(expected) * np.where(rated, shift, _UNRATED_REACTIVE)
    sign = np.where(units.role == TWO_WAY, 0, np.sign(p))
    return Ratings(
        mean=side_by_side(by_class(p), by_class(q)),
        class_moments=side_by_side(*map(by_class, moments)),
        fixed_moments=side_by_side(*(np.bincount(row, moment, count) for moment in fixed)),
        reactive=np.bincount(row * factors + column, shift, count * factors).reshape(
            count, factors
        ),
        mixing=_mixing(tuple(keys.tolist()), len(reactive_keys)),
        rated=keys >= 0,
        direction=np.trunc(np.bincount(row, sign, count) / np.bincount(row, minlength=count)),
        island=island,
        islands=islands,
        feeds=keys % SLACK == GENERATION,
        teaches=np.bincount(row, expects, count) > 0,
        empty=np.bincount(row, expects | (np.abs(units.spread) > EMPTY_SPREAD), count) == 0,
        scale=float((size * np.abs(units.share)).sum()) or float(typical().max()),
    )


def unbalance_spread(nominal: Floats, role: Ints, is_low_voltage: Bools) -> Floats:
    """Of each contrast of an element whose phases are unknown, as a share of its usual spread.

    A house is on any one phase, and a larger load is so many houses. Machines are balanced.
    """
    houses = np.maximum(nominal / _HOUSE, 1) + 1e3 * ((nominal == 0) & ~is_low_voltage)
    along = np.where(nominal > 0, RATED_SPREAD[0], _UNRATED_SPREAD[0])
    variance = (1 + along**2) / (3 * houses) * (role != MACHINE)
    return np.sqrt(variance + _LEAST_UNBALANCE**2) / along
