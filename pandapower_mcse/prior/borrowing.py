"""From what is expected of the customers to the prior of the injections.

An element without history borrows from its class: a regression of the customers' powers on their
elements' ratings gives each class's level, its loadings, and how far its members scatter. The same
levels split a customer's power among its elements.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .customers import Expectation
from .ratings import EMPTY_SPREAD, GENERATION, MACHINE, RATED_SPREAD, Learned, Ratings

_UNTAUGHT = 0.7  # the spread of a class's level, as a share of the rating
_SELECTION = 0.1  # how unlike the metered members of a class the others may be, on the whole
_OPEN_REACTIVE = 0.2  # of Q without history, as a share of P: once in common, once by element
_LEAST_SPREAD, _LEAST_REACTIVE = 0.003, 0.01  # as a share of the rating, and of P's spread


class Members(NamedTuple):
    """The elements, and the buses that inject without any."""

    place: Ints  # of its customer, or -1
    group: Ints  # its class
    role: Ints
    rated: Complexes  # injected MVA, never 0
    injection: Ints  # equal for those that share one; -1 if it has none


class _Powers(NamedTuple):
    """Arrays by place, class or member."""

    p: Floats  # (…, 1 + factors): the mean, and the loadings
    q: Floats
    variance: Floats
    slope: Floats
    reactive_variance: Floats


def _sums(where: Ints, values: Floats, count: int) -> Floats:
    return np.stack([np.bincount(where, column, count) for column in values.T], axis=1)


def _of_customers(expected: Expectation) -> _Powers:
    p = np.column_stack((expected.mean.real, expected.loadings))
    q = np.column_stack((expected.mean.imag, expected.loadings * expected.slope[:, None]))
    return _Powers(p, q, expected.variance, expected.slope, expected.reactive_variance)


def _of_places(own: _Powers, place: Ints, count: int) -> _Powers:
    variance = np.bincount(place, own.variance, count)
    slope = np.bincount(place, own.slope * own.variance, count) / (variance + 1e-300)
    left = np.bincount(place, own.reactive_variance, count)
    return _Powers(_sums(place, own.p, count), _sums(place, own.q, count), variance, slope, left)


def _of_members(places: _Powers, members: Members) -> tuple[_Powers, Floats, Floats, Bools]:
    """Also each one's share of its customer, its injection's share, and whether it is learned."""
    count, classes = len(places.p), members.group.max(initial=-1) + 1
    has, size, rated = members.place >= 0, np.abs(members.rated), members.rated.real
    place, group = members.place[has], members.group[has]

    def by_class(value: Floats) -> Floats:
        return np.bincount(place * classes + group, value[has], count * classes).reshape(
            count, classes
        )

    design, sizes, squares = by_class(rated), by_class(size), by_class(size**2)
    total = sizes.sum(axis=1) + 1e-300
    # Each customer counts by its size, and so the class's sum comes out right.
    weight = (
        1
        / (total * np.median(total[total > 1e-200]) * RATED_SPREAD[0] ** 2 + 1e-200)
        * (total > 1e-200)
    )
    inverse = np.linalg.inv(design.T * weight @ design + 0.05 * np.eye(classes) / _UNTAUGHT**2)
    level = inverse @ (design.T * weight) @ places.p
    level[:, 0] += inverse.sum(axis=1) * 0.05 / _UNTAUGHT**2
    left = places.p - design @ level
    # Weights of the customers that speak for a class, as a number of them.
    speaks = (squares / (squares.sum(axis=1, keepdims=True) + 1e-300)) ** 2
    surprise = (left[:, 0] ** 2 + np.sum(left[:, 1:] ** 2, axis=1) + places.variance) / (
        squares.sum(axis=1) + 1e-200
    )
    surprise = np.minimum(surprise, 25 * np.median(surprise[total > 1e-200]))
    number, typical = speaks.sum(axis=0), np.sum(level**2, axis=1) + 0.05**2
    scatter = (surprise @ speaks + 2 * RATED_SPREAD[0] ** 2 * typical) / (number + 2)
    taught = inverse.diagonal() < _UNTAUGHT**2
    unsure = np.sqrt(scatter / (number + 1) + _SELECTION**2 * typical)

    has_q = np.isfinite(places.q[:, 0]) & (total > 1e-200)
    tangent = np.divide(members.rated.imag, rated, out=np.zeros(len(size)), where=rated != 0)
    usual_q = places.p[:, 0] * by_class(size * tangent).sum(axis=1) / total
    of_p = speaks * (has_q * places.p[:, 0] * weight)[:, None]
    turn = np.nan_to_num(places.q[:, 0] - usual_q) @ of_p / (places.p[:, 0] @ of_p + 1e-3)
    tangent += turn[members.group]

    share = np.where(has, size / np.append(total, 1)[members.place], 0)
    piece = np.unique(members.place * (len(size) + 1) + members.injection, return_inverse=True)[1]
    whole = np.bincount(piece, share)[piece]
    guess = rated[:, None] * level[members.group] * (whole < 1 - 1e-9)[:, None]

    def split(known: Floats, guessed: Floats) -> Floats:
        rest = np.vstack((known - _sums(place, guessed[has], count), 0 * known[:1]))
        return guessed + share[:, None] * rest[members.place]

    p, reads_q = split(places.p, guess), np.append(has_q, False)[members.place]
    q = np.where(
        reads_q[:, None],
        split(np.nan_to_num(places.q), guess * tangent[:, None]),
        p * tangent[:, None],
    )
    variance, slope, reactive = (np.append(field, 0)[members.place] for field in places[2:])
    between = np.maximum(1 - whole, 0) * scatter[members.group] * size**2
    variance = share * variance + between
    open_q = (
        _OPEN_REACTIVE
        * np.sqrt(p[:, 0] ** 2 + variance)
        * np.where(members.role == GENERATION, 0.3, 1)
    )
    reactive = np.where(
        reads_q,
        share * reactive + _OPEN_REACTIVE**2 * between,
        open_q**2 / 2 + (members.role == MACHINE) * size**2,
    )
    # Further factors: the error of each class's level, and a power factor that all may miss.
    of_class = (~has * rated * unsure[members.group])[:, None] * np.eye(classes)[members.group]
    p = np.column_stack((p, of_class, 0 * size))
    q = np.column_stack((q, of_class * tangent[:, None], ~reads_q * open_q / 2))
    powers = _Powers(p, q, variance, np.where(reads_q, slope, tangent), reactive)
    return powers, share, whole, has | taught[members.group]


class Shares(NamedTuple):
    """Of the units, which with three phases are three to a member."""

    member: Ints
    share: Floats
    spread: Floats
    of_phases: Floats  # (units, 3): the weight of each phase's power in the unit's row


def learned_units(expected: Expectation, members: Members, units: Shares) -> tuple[_Powers, Bools]:
    """By unit, and which of them anything is known of."""
    own = _of_customers(expected)
    places = _of_places(own, expected.place, expected.place.max() + 1)
    powers, of_customer, whole, learned = _of_members(places, members)
    p, q, variance, slope, reactive = (field[units.member] for field in powers)
    square, share = p[:, 0] ** 2 + variance, units.share
    p, q, variance, reactive = (
        p * share[:, None],
        q * share[:, None],
        variance * share**2,
        reactive * share**2,
    )
    unshared = (share == 0) * (units.spread * RATED_SPREAD[0]) ** 2 * square
    variance, reactive = variance + unshared, reactive + _OPEN_REACTIVE**2 * unshared

    by_phase = np.full((len(places.p) + 1, 3), -1)
    read = np.flatnonzero(expected.phase >= 0)
    by_phase[expected.place[read], expected.phase[read]] = read
    customers = by_phase[members.place[units.member]]
    rows = np.flatnonzero(
        (customers >= 0).any(axis=1)
        & (whole[units.member] > 1 - 1e-9)
        & units.of_phases.any(axis=1)
    )
    if len(rows):
        customers, part = customers[rows], of_customer[units.member[rows]]
        weight, width = units.of_phases[rows] * (customers >= 0), own.p.shape[1]
        has_q = np.isfinite(own.q[customers, 0])
        own_slope = np.where(has_q, own.slope[customers], slope[rows, None])
        own_q = np.where(
            has_q[..., None], own.q[customers], own.p[customers] * own_slope[..., None]
        )
        open_q = _OPEN_REACTIVE**2 * (own.p[customers, 0] ** 2 + own.variance[customers])
        p[rows], q[rows] = 0, 0
        p[rows, :width] = np.einsum("u,ux,uxf->uf", part, weight, own.p[customers])
        q[rows, :width] = np.einsum("u,ux,uxf->uf", part, weight, own_q)
        spread = part[:, None] * weight**2 * own.variance[customers]
        empty = (EMPTY_SPREAD * RATED_SPREAD[0]) ** 2 * square[rows]
        variance[rows] = spread.sum(axis=1) + empty
        slope[rows] = np.sum(spread * own_slope, axis=1) / (variance[rows] + 1e-300)
        left = np.where(has_q, own.reactive_variance[customers], open_q)
        reactive[rows] = part * np.sum(weight**2 * left, axis=1) + _OPEN_REACTIVE**2 * empty
    variance += (_LEAST_SPREAD * np.abs(members.rated[units.member]) * units.spread) ** 2
    return _Powers(p, q, variance, slope, reactive + _LEAST_REACTIVE**2 * variance), learned[
        units.member
    ]


def with_history(plain: Ratings, rest: Ratings, powers: _Powers, injection: Ints) -> Ratings:
    """`rest` is rated without the learned units, whose `powers` go to these injections."""
    count, (p, q, variance, slope, reactive) = len(plain.island), powers
    both = np.stack((_sums(injection, p, count), _sums(injection, q, count)), axis=1)
    moments = np.column_stack((variance, slope * variance, slope**2 * variance + reactive))
    moments, added = _sums(injection, moments, count), ((0, 0), (0, p.shape[1] - 1))
    is_learned = np.bincount(injection, minlength=count) > 0
    # A row that is known to be empty, or to be far from it, overrules the model.
    spread = np.sqrt(moments[:, 0] + both[:, 0, 0] ** 2)
    return replace(
        plain,
        mean=rest.mean,
        class_moments=rest.class_moments,
        fixed_moments=rest.fixed_moments + moments,
        reactive=np.pad(rest.reactive, added),
        mixing=np.pad(plain.mixing, added),
        learned=Learned(both[..., 0], both[..., 1:]),
        direction=np.where(plain.direction * both[:, 0, 0] < -0.5 * spread, 0, plain.direction),
        teaches=np.where(is_learned, np.abs(both[:, 0, 0]) > 1e-3 * spread, plain.teaches),
    )
