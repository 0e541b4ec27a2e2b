"""What the ratings of loads and generators say about the injections."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..assumptions import customers
from ..linalg.arrays import Bools, Complexes, Floats, Ints, distinct, side_by_side

LOAD, GENERATION, TWO_WAY, MACHINE, SLACK = range(5)

# Units that the study case has switched off are a class of their own.
IDLE_CATEGORY = 64
CONTROLLED_CATEGORY = 2 * IDLE_CATEGORY  # idle, kept apart, and no sign of what others do
UNRATED_DIRECTION = np.array([-1 - 1j * customers.UNRATED_TANGENT, 1, 0, 0, 0])  # by role


class Units(NamedTuple):
    """The loads, generators and so on behind the injections."""

    injection: Ints  # among the non-slack ones
    role: Ints
    category: Ints  # the `type` within a role, numbered from 0
    expected: Complexes  # MVA injected
    nominal: Floats  # MVA; 0 where the size is unknown
    inverter_mvar: Floats  # how far its Q can go whatever its P
    # With three phases, a unit is one row of an element. That row's expected share of the element,
    share: Complexes | float = 1.0
    spread: Complexes | float = 1.0  # and its deviation's share


class Learned(NamedTuple):
    """The part of the expected P and Q that history adds: `mean + basis g`,
    with the last factors.
    """

    mean: Floats  # (injections, 2)
    basis: Floats  # (injections, 2, factors)


@dataclass(frozen=True, eq=False)
class Ratings:
    """The expected size and spread of the injections.

    Arrays have a row for each non-slack injection.

    Injections are expected at `mean` times class factors `1 + mixing g`, plus `reactive g` in Q,
    for g standard normal. Moments are [PP, PQ, QQ] of the deviation from that.
    """

    mean: Floats  # (injections, 2, classes)
    class_moments: Floats  # (injections, 3, classes), at factor 1
    appliance_moments: Floats  # the same, but they grow with the factor and not with its square
    fixed_moments: Floats  # (injections, 3), whatever the factors
    reactive: Floats  # (injections, factors)
    mixing: Floats  # (classes, factors)
    rated: Bools  # by class
    direction: Floats  # +1 if all units feed in, -1 if all draw, else 0
    scale: float  # MVA, of the whole grid
    island: Ints  # each island has factors of its own, so that a fault in one spoils no other
    islands: int
    feeds: Bools  # by class, and so is the next
    are_households: Bools  # that are rated, and not idle
    teaches: Bools  # whether its meter says something of the spread of others
    empty: Bools  # a phase that the model has nothing on
    class_size: Floats | None = None  # of the unrated classes, where a whole window has set it
    learned: Learned | None = None

    @cached_property
    def are_all_rated(self) -> bool:
        """Whether each class has its size from ratings."""
        return bool(self.rated.all())


class Surroundings(NamedTuple):
    """The voltage level and the island of each non-slack injection."""

    level: Ints  # of voltage
    island: Ints
    islands: int
    typical_power: Callable[[], Floats]  # by level: the usual MW, which takes a factorisation


def _guess_sizes(typical: Callable[[], Floats], level: Ints, units: Units) -> Floats:
    """Return each unit's size: its own, else its rated neighbours', else the grid's typical one."""
    size = units.nominal.copy()
    unknown = size == 0
    for number in set(level[unknown].tolist()):
        peers = units.nominal[(level == number) & ~unknown]
        size[unknown & (level == number)] = np.median(peers) if len(peers) else typical()[number]
    return size


@lru_cache(64)
def _mixing(classes: tuple[int, ...], reactive_count: int) -> Floats:
    """Return the root of these classes' covariance, with a column of zeros for each factor of Q."""
    keys = np.array(classes, np.int64)
    role = keys % SLACK
    idle = keys >= IDLE_CATEGORY * SLACK
    rated = (keys >= 0) & ~idle
    both_rated = rated[:, None] & rated
    same_role = both_rated & (role[:, None] == role)
    per_role = np.full(len(role), customers.ROLE_LEVEL_SPREAD)
    per_role[role == GENERATION] = customers.GENERATION_LEVEL_SPREAD
    unshared = np.where(idle, customers.IDLE_LEVEL_SPREAD, customers.UNRATED_LEVEL_SPREAD)
    unshared[rated] = customers.TYPE_LEVEL_SPREAD
    covariance = both_rated * customers.COMMON_LEVEL_SPREAD**2 + same_role * per_role**2
    covariance += np.diag(unshared**2)
    return np.hstack((np.linalg.cholesky(covariance), np.zeros((len(role), reactive_count))))


def class_keys(is_rated: Bools, category: Ints, level: Ints, role: Ints) -> Ints:
    """Return each unit's class: by role and type if it is rated,
    else below 0 by role and voltage.
    """
    return np.where(is_rated, category, -1 - level) * SLACK + role


def spread_of(role: Ints, is_rated: Bools | bool, load_spread: float) -> Floats:
    """Return each unit's spread along its power factor, as a share of its size."""
    if_rated = np.where(role == LOAD, load_spread, customers.LOAD_SPREAD)
    return if_rated * np.where(is_rated, 1, customers.UNRATED_SPREAD)


def _lacks_q(units: Units, expected: Complexes) -> Bools:
    """Mark the loads that are rated without Q. That says nothing of the Q which they draw."""
    return (expected.imag == 0) & (units.role == LOAD)


def _appliance_variance(units: Units, expected: Complexes, load_spread: float) -> Floats:
    """Return the variance that a unit's appliances add, over the square of its element's power."""
    is_contrast = (units.share == 0) & (np.abs(units.spread) > customers.EMPTY_PHASE_SPREAD)
    part = np.where(is_contrast, 1 / 3, np.abs(units.share))
    has_appliances = (units.role == LOAD) & (units.category < IDLE_CATEGORY) & (expected != 0)
    size = customers.APPLIANCE_MW * min(load_spread / customers.LOAD_SPREAD, 1) ** 2
    return size * part / np.where(has_appliances, np.abs(expected), np.inf)


def _deviation_moments(
    varied: Complexes, along: Floats, across: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's [PP, PQ, QQ], from its variances along and across this power."""
    p = varied.real
    q = varied.imag
    return along * p * p + across * q * q, (along - across) * p * q, along * q * q + across * p * p


def _fixed_moments(
    units: Units, size: Floats, expected: Complexes
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's [PP, PQ, QQ] that no class factor scales."""
    # Where the sign is open, only the size is known.
    open_sign = (expected == 0) & (units.nominal == 0)  # a profile of 0 does say what to expect
    open_sign |= (units.role == TWO_WAY) & (units.category >= IDLE_CATEGORY)
    p_spread = size * np.where(open_sign, customers.OPEN_SIGN_SPREAD, 1e-3) * np.abs(units.spread)
    at_least_the_mean = np.maximum(size, size.sum() / max(len(size), 1))
    q_spread = np.where(units.role == MACHINE, at_least_the_mean, 0) * np.abs(units.spread)
    _, by_itself = customers.INVERTER_Q_SPREADS
    q_spread += by_itself * units.inverter_mvar * np.abs(units.share)
    return p_spread**2, np.zeros(len(size)), 0.25 * p_spread**2 + q_spread**2


def _reactive_shifts(units: Units, expected: Complexes, is_rated: Bools) -> Floats:
    """Return the Mvar by which its role's factor of Q moves each unit."""
    share = np.where(_lacks_q(units, expected), customers.OPEN_Q_SPREAD, customers.RATED_Q_SPREAD)
    with_power = np.abs(expected) * np.where(is_rated, share, customers.UNRATED_Q_SPREAD)
    in_common, _ = customers.INVERTER_Q_SPREADS
    return np.maximum(with_power, in_common * units.inverter_mvar * np.abs(units.share))


def build_ratings(
    units: Units, disconnected: Units, surroundings: Surroundings, load_spread: float
) -> Ratings:
    """Sum the units by injection and class.

    `disconnected` units keep the classes' numbers alike across switchings.
    """
    row = units.injection
    count = len(surroundings.level)
    level = surroundings.level[row]
    is_rated = units.nominal > 0
    size = _guess_sizes(surroundings.typical_power, level, units)
    of_element = np.where(is_rated, units.expected, size * UNRATED_DIRECTION[units.role])
    expected = of_element * units.share

    key = class_keys(is_rated, units.category, level, units.role)
    absent = (disconnected.nominal > 0) & (disconnected.role != SLACK)
    absent_keys = (disconnected.category * SLACK + disconnected.role)[absent]
    keys = distinct(np.concatenate((key, absent_keys)))
    classes = len(keys)
    cell = row * classes + keys.searchsorted(key)

    # The factors are one for each class, then one of Q for each rated role and each unrated class.
    reactive_keys = distinct(np.where(keys < 0, keys, keys % SLACK))
    factors = classes + len(reactive_keys)
    reactive_factor = classes + reactive_keys.searchsorted(np.where(is_rated, units.role, key))
    shifts = _reactive_shifts(units, expected, is_rated)
    reactive = np.bincount(row * factors + reactive_factor, shifts, count * factors)

    def by_injection(value: Floats) -> Floats:
        return np.bincount(row, value, count)

    def by_class(value: Floats) -> Floats:
        return np.bincount(cell, value, count * classes).reshape(count, classes)

    along = spread_of(units.role, is_rated, load_spread) ** 2
    narrower = customers.ACROSS_SPREAD**2
    across = np.maximum(narrower * along, _lacks_q(units, of_element) * customers.OPEN_Q_SPREAD**2)
    moments = _deviation_moments(of_element * units.spread, along, across)
    along = _appliance_variance(units, of_element, load_spread)
    of_appliances = _deviation_moments(of_element, along, narrower * along)
    sign = np.where(units.role == TWO_WAY, 0, np.sign(expected.real))
    expects = np.full(len(row), units.share != 0)
    scale = float((size * np.abs(units.share)).sum())
    are_loads = (keys % SLACK == LOAD) & (keys >= 0) & (keys < IDLE_CATEGORY * SLACK)
    is_small = np.bincount(cell % classes, size - customers.HOUSEHOLD_MVA, classes) < 0
    return Ratings(
        mean=side_by_side(by_class(expected.real), by_class(expected.imag)),
        class_moments=side_by_side(*map(by_class, moments)),
        appliance_moments=side_by_side(*map(by_class, of_appliances)),
        fixed_moments=side_by_side(*map(by_injection, _fixed_moments(units, size, of_element))),
        reactive=reactive.reshape(count, factors),
        mixing=_mixing(tuple(keys.tolist()), len(reactive_keys)),
        rated=keys >= 0,
        direction=np.trunc(by_injection(sign) / np.bincount(row, minlength=count)),
        island=surroundings.island,
        islands=surroundings.islands,
        are_households=are_loads & is_small,
        feeds=keys % SLACK == GENERATION,
        teaches=by_injection(expects & (units.category != CONTROLLED_CATEGORY)) > 0,
        empty=by_injection(expects | (np.abs(units.spread) > customers.EMPTY_PHASE_SPREAD)) == 0,
        scale=scale or float(surroundings.typical_power().max()),
    )


def unbalance_spread(units: Units, is_low_voltage: Bools, load_spread: float) -> Floats:
    """Return the relative spread of each phase contrast of an element whose phases are unknown.

    A house is on any one phase, and a larger load is so many houses. Machines are balanced.
    """
    is_rated = units.nominal > 0
    houses = np.maximum(units.nominal / customers.HOUSE_MVA, 1)
    houses[~is_rated & ~is_low_voltage] += customers.STATION_HOUSES
    along = spread_of(units.role, is_rated, load_spread)
    variance = np.where(units.role == MACHINE, 0, (1 + along**2) / (3 * houses))
    return np.sqrt(variance + customers.LEAST_UNBALANCE**2) / along
