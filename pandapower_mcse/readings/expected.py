"""Joins what history expects at one moment to the elements of a net."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError, listing, warn
from ..grid.network import Network
from ..grid.state import COMPONENTS, Injections
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.borrowing import Members, UnitShares, learned_units, with_history
from ..prior.customers import Expectation
from ..prior.ratings import LOAD, UNRATED_DIRECTION, Ratings, class_keys, spread_of
from .identities import find_rows, identities, names_of
from .injections import Rated


class Expected(NamedTuple):
    """The prior of one moment, as `prior.at(time)` returns it. Its fields are not for users."""

    time: object
    elements: Ints  # as in a `Layout`
    place: Ints  # by element: that of its customer, or -1
    expectation: Expectation
    meters: Ints  # as in a `Layout`, those that would read a customer; then a column of its place

    def __repr__(self) -> str:
        return f"<learned prior at {self.time}>"

    def places_in(self, network: Network, report: bool = False) -> Ints:
        """Return the customer's place for each element and then each bus of this net, or -1.

        A customer is left out if one of its elements has changed; with `report`, that is said.
        """
        present = identities(network)
        position = find_rows(self.elements, present)
        gone = (position < 0) & (self.place >= 0)
        if report and gone.any():
            warn(
                "the prior's history is not used for the customers of elements that have been "
                f"removed or moved since: {listing(names_of(self.elements[gone]))}"
            )
        is_valid = (position >= 0) & ~np.isin(self.place, self.place[gone])
        place = np.full(len(present), -1)
        place[position[is_valid]] = self.place[is_valid]
        return place


def _members(network: Network, chosen: Ints, place: Ints, injection: Ints) -> Members:
    """Describe the members, whose positions among the elements and then the buses are `chosen`."""
    elements = network.elements
    buses = len(network.bus_labels)
    bus = np.append(elements.bus, np.arange(buses))[chosen]
    role = np.append(elements.role, np.full(buses, LOAD))[chosen]
    category = np.append(elements.category, np.full(buses, 0))[chosen]
    expected = np.append(elements.expected, np.full(buses, 0))[chosen]
    level = network.grid.level[network.grid.phases * network.bus_node[bus].clip(0)]
    direction = np.where(UNRATED_DIRECTION == 0, 1, UNRATED_DIRECTION)[role]
    key = class_keys(expected != 0, category, level, role)
    return Members(
        place=place[chosen],
        group=np.unique(key, return_inverse=True)[1],
        role=role,
        rated=np.where(
            expected != 0, expected, network.grid.strength.typical_power[level] * direction
        ),
        spread=spread_of(role, True, network.assumptions.load_spread),
        injection=injection,
    )


def _phase_weights(injections: Injections) -> Floats:
    """Return the weight (injections, 3) of each phase's power in each row of the prior."""
    weights = np.zeros((injections.size, 3))
    if (triples := injections.triples) is not None:
        weights[triples.injection] = np.where(triples.is_even[:, None, None], COMPONENTS, np.eye(3))
    return weights


def _members_and_shares(rated: Rated, place: Ints) -> tuple[Members, UnitShares]:
    """Return the members, which are all that have a unit or a history, and the units' shares."""
    injections = rated.injections
    injection = injections.non_slack[rated.units.injection]
    as_bus = len(rated.network.elements.bus) + injections.bus[injection]
    of_units = np.where(rated.element >= 0, rated.element, as_bus)
    chosen, member = np.unique(np.append(of_units, np.flatnonzero(place >= 0)), return_inverse=True)
    member = member[: len(injection)]
    shared = np.full(len(chosen), -1)
    shared[member] = injection
    shared[shared >= 0] = np.unique(shared[shared >= 0], return_inverse=True)[1]
    shares = UnitShares(
        member=member,
        share=np.broadcast_to(np.asarray(rated.units.share).real, len(injection)),
        spread=np.broadcast_to(np.abs(rated.units.spread), len(injection)),
        of_phases=_phase_weights(injections)[injection],
    )
    return _members(rated.network, chosen, place, shared), shares


class Rater:
    """Gives the ratings at any moment of one prior, as long as that is not updated."""

    def __init__(self, rated: Rated, plain: Ratings, any_moment: Expected) -> None:
        self._rated = rated
        self._plain = plain
        self._place = any_moment.place
        self._members, self._shares = _members_and_shares(
            rated, any_moment.places_in(rated.network)
        )
        self._of_the_rest: dict[bytes, Ratings] = {}

    def suits(self, moment: Expected) -> bool:
        """Tell whether this moment is from the same prior, with no update in between."""
        return moment.place is self._place

    def ratings(self, moment: Expected) -> Ratings:
        """Return the plain ratings, replaced by history wherever that knows the customer."""
        if not (self._members.place >= 0).any():
            return self._plain
        powers, is_learned = learned_units(moment.expectation, self._members, self._shares)
        injection = self._rated.units.injection[is_learned]
        return with_history(
            self._plain, self._without(is_learned), powers.take(is_learned), injection
        )

    def _without(self, is_learned: Bools) -> Ratings:
        key = is_learned.tobytes()
        if key not in self._of_the_rest:
            units = self._rated.units
            units = units._replace(
                share=np.where(is_learned, 0, units.share),
                spread=np.where(is_learned, 0, units.spread),
            )
            self._of_the_rest[key] = self._rated._replace(units=units).ratings()
        return self._of_the_rest[key]


def report_changes(network: Network, prior: object) -> None:
    """Warn of a learned prior's customers that this net lacks, and raise if it lacks all."""
    if isinstance(prior, Expected) and not (prior.places_in(network, report=True) >= 0).any():
        raise InputError(
            "the prior was learned on another net: none of its customers is in this net"
        )
