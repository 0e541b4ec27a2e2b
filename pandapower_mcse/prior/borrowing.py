"""From what is expected of the customers to the prior of the injections.

An element without history borrows from its class: a regression of the customers' powers on their
elements' ratings gives each class's level, its loadings, and how far its members scatter. The same
levels split a customer's power among its elements.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..assumptions.customers import (
    EMPTY_PHASE_SPREAD,
    GENERATION_OPEN_Q,
    LOAD_SPREAD,
    OPEN_Q_SPREAD,
    SELECTION_SPREAD,
    UNTAUGHT_LEVEL_SPREAD,
)
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .customers import Expectation
from .ratings import GENERATION, MACHINE, Learned, Ratings

_LEAST_SPREAD = 0.003  # as a share of the rating
_LEAST_REACTIVE = 0.01  # as a share of P's spread


class Members(NamedTuple):
    """The elements, and the buses that inject without any."""

    place: Ints  # of its customer, or -1
    group: Ints  # its class
    role: Ints
    rated: Complexes  # injected MVA, never 0
    spread: Floats  # around its class, as a share of its rating
    injection: Ints  # equal for those that share one; -1 if it has none


class UnitShares(NamedTuple):
    """The units, which with three phases are three to a member."""

    member: Ints
    share: Floats
    spread: Floats
    of_phases: Floats  # (units, 3): the weight of each phase's power in the unit's row


class Powers(NamedTuple):
    """The expected powers of some customers, places, members or units."""

    p: Floats  # (…, 1 + factors): the mean, and the loadings
    q: Floats
    variance: Floats
    slope: Floats
    reactive_variance: Floats

    def take(self, which: Ints | Bools) -> "Powers":
        """Return the powers at these positions."""
        return Powers(*(field[which] for field in self))


class _Classes(NamedTuple):
    """The level and scatter of each class, as shares of its members' ratings."""

    level: Floats  # (classes, 1 + factors)
    level_std: Floats
    scatter: Floats  # the variance of a member around the level
    is_taught: Bools
    turn: Floats  # what Q / P lies above the ratings'


class _Borrowed(NamedTuple):
    """The powers that each member takes from its own history or from its class."""

    powers: Powers
    share: Floats  # of its customer
    injection_share: Floats  # the same, together with the others of its injection
    is_learned: Bools


def _sums(where: Ints, values: Floats, count: int) -> Floats:
    return np.stack([np.bincount(where, column, count) for column in values.T], axis=1)


def _of_customers(expected: Expectation) -> Powers:
    p = np.column_stack((expected.mean.real, expected.loadings))
    q = np.column_stack((expected.mean.imag, expected.loadings * expected.slope[:, None]))
    return Powers(p, q, expected.variance, expected.slope, expected.reactive_variance)


def _of_places(customers: Powers, place: Ints) -> Powers:
    """Return the sums over each place's phases."""
    count = place.max() + 1
    variance = np.bincount(place, customers.variance, count)
    return Powers(
        p=_sums(place, customers.p, count),
        q=_sums(place, customers.q, count),
        variance=variance,
        slope=np.bincount(place, customers.slope * customers.variance, count) / (variance + 1e-300),
        reactive_variance=np.bincount(place, customers.reactive_variance, count),
    )


def _by_place_and_class(members: Members, places: int, value: Floats) -> Floats:
    classes = members.group.max(initial=-1) + 1
    has_history = members.place >= 0
    cell = members.place[has_history] * classes + members.group[has_history]
    return np.bincount(cell, value[has_history], places * classes).reshape(places, classes)


def _rated_tangents(members: Members) -> Floats:
    p = members.rated.real
    return np.divide(members.rated.imag, p, out=np.zeros(len(p)), where=p != 0)


def _regress_classes(places: Powers, members: Members, place_size: Floats) -> _Classes:
    """Return a ridge regression of the places' powers on their members' ratings."""
    by_class = partial(_by_place_and_class, members, len(places.p))
    size = np.abs(members.rated)
    design = by_class(members.rated.real)
    squares = by_class(size**2)
    has_size = place_size > 1e-200
    # Each customer counts by its size, and so the class's sum comes out right.
    variance = place_size * np.median(place_size[has_size]) * LOAD_SPREAD**2
    weight = np.where(has_size, 1 / (variance + 1e-200), 0)
    ridge = 0.05 * np.eye(design.shape[1]) / UNTAUGHT_LEVEL_SPREAD**2
    inverse = np.linalg.inv(design.T * weight @ design + ridge)
    level = inverse @ (design.T * weight) @ places.p
    level[:, 0] += inverse.sum(axis=1) * 0.05 / UNTAUGHT_LEVEL_SPREAD**2

    # How far each place speaks for each class, and how many places do so.
    speaks = (squares / (squares.sum(axis=1, keepdims=True) + 1e-300)) ** 2
    speakers = speaks.sum(axis=0)
    left = places.p - design @ level
    unexplained = left[:, 0] ** 2 + np.sum(left[:, 1:] ** 2, axis=1) + places.variance
    surprise = unexplained / (squares.sum(axis=1) + 1e-200)
    surprise = np.minimum(surprise, 25 * np.median(surprise[has_size]))
    typical = np.sum(level**2, axis=1) + 0.05**2
    spread = np.zeros(len(level))
    spread[members.group] = members.spread
    scatter = (surprise @ speaks + 2 * spread**2 * typical) / (speakers + 2)

    p = places.p[:, 0]
    has_q = np.isfinite(places.q[:, 0]) & has_size
    usual_q = p * by_class(size * _rated_tangents(members)).sum(axis=1) / place_size
    q_weight = speaks * (np.where(has_q, p, 0) * weight)[:, None]
    return _Classes(
        level=level,
        level_std=np.sqrt(scatter / (speakers + 1) + SELECTION_SPREAD**2 * typical),
        scatter=scatter,
        is_taught=inverse.diagonal() < UNTAUGHT_LEVEL_SPREAD**2,
        turn=np.nan_to_num(places.q[:, 0] - usual_q) @ q_weight / (p @ q_weight + 1e-3),
    )


def _split(known: Floats, guessed: Floats, place: Ints, share: Floats) -> Floats:
    """Return each member's guess, plus its share of what the guesses leave of the `known` power."""
    has_history = place >= 0
    rest = known - _sums(place[has_history], guessed[has_history], len(known))
    rest = np.vstack((rest, 0 * known[:1]))  # for place -1
    return guessed + share[:, None] * rest[place]


def _of_members(places: Powers, members: Members) -> _Borrowed:
    place = members.place
    group = members.group
    has_history = place >= 0
    size = np.abs(members.rated)
    rated = members.rated.real

    def of_place(values: Floats, blank: float = 0) -> Floats:
        return np.append(values, blank)[place]

    place_size = _by_place_and_class(members, len(places.p), size).sum(axis=1) + 1e-300
    classes = _regress_classes(places, members, place_size)
    tangent = _rated_tangents(members) + classes.turn[group]
    share = np.where(has_history, size / of_place(place_size, 1), 0)
    piece = np.unique(place * (len(size) + 1) + members.injection, return_inverse=True)[1]
    injection_share = np.bincount(piece, share)[piece]

    # An injection that is a whole customer needs no guess.
    is_part = injection_share < 1 - 1e-9
    guess = np.where(is_part[:, None], rated[:, None] * classes.level[group], 0)
    p = _split(places.p, guess, place, share)
    reads_q = of_place(np.isfinite(places.q[:, 0]) & (place_size > 1e-200), False)
    read_q = _split(np.nan_to_num(places.q), guess * tangent[:, None], place, share)
    q = np.where(reads_q[:, None], read_q, p * tangent[:, None])

    between = np.maximum(1 - injection_share, 0) * classes.scatter[group] * size**2
    variance = share * of_place(places.variance) + between
    open_q = OPEN_Q_SPREAD * np.sqrt(p[:, 0] ** 2 + variance)
    open_q *= np.where(members.role == GENERATION, GENERATION_OPEN_Q, 1)
    reactive_variance = np.where(
        reads_q,
        share * of_place(places.reactive_variance) + OPEN_Q_SPREAD**2 * between,
        open_q**2 / 2 + np.where(members.role == MACHINE, size**2, 0),
    )

    # Further factors: the error of each class's level, and a power factor that all may miss.
    level_error = np.where(has_history, 0, rated * classes.level_std[group])
    of_class = level_error[:, None] * np.eye(len(classes.level))[group]
    powers = Powers(
        p=np.column_stack((p, of_class, np.zeros(len(size)))),
        q=np.column_stack((q, of_class * tangent[:, None], np.where(reads_q, 0, open_q / 2))),
        variance=variance,
        slope=np.where(reads_q, of_place(places.slope), tangent),
        reactive_variance=reactive_variance,
    )
    return _Borrowed(powers, share, injection_share, has_history | classes.is_taught[group])


def _shared_out(of_member: Powers, units: UnitShares, usual: Floats) -> Powers:
    """Return each unit's share of its member.

    One without a share scatters by the `usual` variance.
    """
    share = units.share
    scatter = np.where(share == 0, units.spread**2 * usual, 0)
    return Powers(
        p=of_member.p * share[:, None],
        q=of_member.q * share[:, None],
        variance=of_member.variance * share**2 + scatter,
        slope=of_member.slope,
        reactive_variance=of_member.reactive_variance * share**2 + OPEN_Q_SPREAD**2 * scatter,
    )


def _from_phases(
    phases: Powers, weight: Floats, share: Floats, shared_out: Powers, usual: Floats
) -> Powers:
    """Return the powers of units whose place is read by phase.

    `phases` and `weight` are (units, 3, ...).
    """
    has_q = np.isfinite(phases.q[..., 0])
    slope = np.where(has_q, phases.slope, shared_out.slope[:, None])
    q_by_phase = np.where(has_q[..., None], phases.q, phases.p * slope[..., None])
    p = np.zeros(shared_out.p.shape)
    q = np.zeros(shared_out.q.shape)
    width = phases.p.shape[-1]
    p[:, :width] = np.einsum("u,ux,uxf->uf", share, weight, phases.p)
    q[:, :width] = np.einsum("u,ux,uxf->uf", share, weight, q_by_phase)

    spread = share[:, None] * weight**2 * phases.variance
    empty = EMPTY_PHASE_SPREAD**2 * usual
    variance = spread.sum(axis=1) + empty
    open_q = OPEN_Q_SPREAD**2 * (phases.p[..., 0] ** 2 + phases.variance)
    left = np.where(has_q, phases.reactive_variance, open_q)
    return Powers(
        p=p,
        q=q,
        variance=variance,
        slope=np.sum(spread * slope, axis=1) / (variance + 1e-300),
        reactive_variance=share * np.sum(weight**2 * left, axis=1) + OPEN_Q_SPREAD**2 * empty,
    )


def learned_units(
    expected: Expectation, members: Members, units: UnitShares
) -> tuple[Powers, Bools]:
    """Return each unit's expected power, and a mask of the units that history knows anything of."""
    customers = _of_customers(expected)
    places = _of_places(customers, expected.place)
    borrowed = _of_members(places, members)
    of_member = borrowed.powers.take(units.member)
    mean_square = of_member.p[:, 0] ** 2 + of_member.variance
    usual = members.spread[units.member] ** 2 * mean_square
    powers = _shared_out(of_member, units, usual)

    by_phase = np.full((len(places.p) + 1, 3), -1)  # each place's customers
    read = np.flatnonzero(expected.phase >= 0)
    by_phase[expected.place[read], expected.phase[read]] = read
    phases = by_phase[members.place[units.member]]
    is_whole_customer = borrowed.injection_share[units.member] > 1 - 1e-9
    rows = np.flatnonzero(
        (phases >= 0).any(axis=1) & is_whole_customer & units.of_phases.any(axis=1)
    )
    if len(rows):
        better = _from_phases(
            customers.take(phases[rows]),
            weight=np.where(phases[rows] >= 0, units.of_phases[rows], 0),
            share=borrowed.share[units.member[rows]],
            shared_out=powers.take(rows),
            usual=usual[rows],
        )
        for values, better_values in zip(powers, better):
            values[rows] = better_values

    least = _LEAST_SPREAD * np.abs(members.rated[units.member]) * units.spread
    variance = powers.variance + least**2
    reactive_variance = powers.reactive_variance + _LEAST_REACTIVE**2 * variance
    powers = powers._replace(variance=variance, reactive_variance=reactive_variance)
    return powers, borrowed.is_learned[units.member]


def with_history(plain: Ratings, rest: Ratings, powers: Powers, injection: Ints) -> Ratings:
    """Return the `plain` ratings, with the learned units' `powers` added to these injections.

    `rest` is rated without those units.
    """
    count = len(plain.island)
    p, q, variance, slope, reactive_variance = powers
    summed = np.stack((_sums(injection, p, count), _sums(injection, q, count)), axis=1)
    moments = np.column_stack((variance, slope * variance, slope**2 * variance + reactive_variance))
    moments = _sums(injection, moments, count)
    further_factors = ((0, 0), (0, p.shape[1] - 1))
    is_learned = np.bincount(injection, minlength=count) > 0
    # A row that is known to be empty, or to be far from it, overrules the model.
    mean_p = summed[:, 0, 0]
    spread = np.sqrt(moments[:, 0] + mean_p**2)
    return replace(
        plain,
        mean=rest.mean,
        class_moments=rest.class_moments,
        appliance_moments=rest.appliance_moments,
        fixed_moments=rest.fixed_moments + moments,
        reactive=np.pad(rest.reactive, further_factors),
        mixing=np.pad(plain.mixing, further_factors),
        learned=Learned(summed[..., 0], summed[..., 1:]),
        direction=np.where(plain.direction * mean_p < -0.5 * spread, 0, plain.direction),
        teaches=np.where(is_learned, np.abs(mean_p) > 1e-3 * spread, plain.teaches),
    )
