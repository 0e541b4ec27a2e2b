"""Joins what history expects at one moment to the elements of a net."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listing, warn
from ..grid.network import Network
from ..grid.state import COMPONENTS
from ..history.layout import find, identities, names_of
from ..linalg.arrays import Ints
from ..prior.borrowing import Members, Shares, learned_units, with_history
from ..prior.customers import Expectation
from ..prior.ratings import LOAD, SLACK, UNRATED_DIRECTION, Ratings
from .configuration import Rated


class Expected(NamedTuple):
    """The prior of one moment, as `prior.at(time)` returns it. Its fields are not for users."""

    time: object
    elements: Ints  # as in a `Layout`
    place: Ints  # by element: that of its customer, or -1
    expectation: Expectation

    def __repr__(self) -> str:
        return f"<learned prior at {self.time}>"

    def places_in(self, network: Network, report: bool = False) -> Ints:
        """By element and then by bus. A customer is left out if one of its elements has changed."""
        every = identities(network)
        found = find(self.elements, every)
        gone = (found < 0) & (self.place >= 0)
        if report and gone.any():
            warn(
                "the prior's history is not used for the customers of elements that have been "
                f"removed or moved since: {listing(names_of(self.elements[gone]))}"
            )
        place, valid = (
            np.full(len(every), -1),
            (found >= 0) & ~np.isin(self.place, self.place[gone]),
        )
        place[found[valid]] = self.place[valid]
        return place


def _members(rated: Rated, place: Ints) -> tuple[Members, Shares]:
    network, injections, units = rated.network, rated.injections, rated.units
    elements, buses = network.elements, len(network.bus_labels)
    injection = injections.non_slack[units.injection]
    member = np.where(
        rated.element >= 0, rated.element, len(elements.bus) + injections.bus[injection]
    )
    own, member = np.unique(np.append(member, np.flatnonzero(place >= 0)), return_inverse=True)
    member = member[: len(injection)]
    bus = np.append(elements.bus, np.arange(buses))[own]
    role, category, expected = (
        np.append(field, np.full(buses, blank))[own]
        for field, blank in ((elements.role, LOAD), (elements.category, 0), (elements.expected, 0))
    )
    level = network.grid.level[network.grid.phases * network.bus_node[bus].clip(0)]
    guess = (
        network.grid.strength.typical_power[level]
        * np.where(UNRATED_DIRECTION == 0, 1, UNRATED_DIRECTION)[role]
    )
    key = np.where(expected != 0, category, -1 - level) * SLACK + role
    shared = np.full(len(own), -1)
    shared[member] = injection
    shared[shared >= 0] = np.unique(shared[shared >= 0], return_inverse=True)[1]
    members = Members(
        place[own],
        np.unique(key, return_inverse=True)[1],
        role,
        np.where(expected != 0, expected, guess),
        shared,
    )
    of_phases = np.zeros((len(injection), 3))
    if (triples := injections.triples) is not None:
        rows = np.zeros((injections.size, 3))
        rows[triples.injection] = np.where(triples.is_even[:, None, None], COMPONENTS, np.eye(3))
        of_phases = rows[injection]
    share, spread = (
        np.broadcast_to(x, len(injection)) for x in (np.real(units.share), np.abs(units.spread))
    )
    return members, Shares(member, share, spread, of_phases)


def rater(rated: Rated, plain: Ratings, any_moment: Expected) -> Callable[[Expected], Ratings]:
    """For all moments of one prior, as long as it is not updated."""
    members, shares = _members(rated, any_moment.places_in(rated.network))
    rests: dict[bytes, Ratings] = {}

    def ratings(moment: Expected) -> Ratings:
        if not (members.place >= 0).any():
            return plain
        powers, learned = learned_units(moment.expectation, members, shares)
        if (key := learned.tobytes()) not in rests:
            units = rated.units._replace(
                share=rated.units.share * ~learned, spread=rated.units.spread * ~learned
            )
            rests[key] = rated._replace(units=units).ratings()
        own = type(powers)(*(field[learned] for field in powers))
        return with_history(plain, rests[key], own, rated.units.injection[learned])

    return ratings


def report_changes(network: Network, prior: object) -> None:
    if isinstance(prior, Expected) and not (prior.places_in(network, report=True) >= 0).any():
        raise InputError("the prior was learned on another net: none of its customers is in this")
