"""Turns tables that have one set of sensors into readings."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing, warn
from ..grid.configuration import Configuration, Readings
from ..grid.network import Network
from ..grid.quantities import CURRENT, REACTIVE
from ..linalg.arrays import Bools, Ints
from ..prior.ratings import Ratings
from .configuration import configure, shows_injection
from .expected import Expected, rater
from .measurements import Measurements, check_values, locate
from .plausibility import Plausibility, report_skipped


def _outside_the_matrix(configuration: Configuration) -> Bools:
    """Branch flows, currents and the slack's power."""
    quantities = configuration.quantities
    slacks_before = np.append(0, np.cumsum(configuration.injections.is_slack))
    at_slack = slacks_before[quantities.first + quantities.summed] > slacks_before[quantities.first]
    return (quantities.kind >= CURRENT) | (
        (quantities.kind <= REACTIVE) & ((quantities.terminal >= 0) | at_slack)
    )


class Reader:
    """Checks the first table, and keeps all that stays the same while only the values change."""

    def __init__(self, network: Network, read: Measurements, zero_injection: Any) -> None:
        self._network, self._first_read, self._sensors = network, read, locate(read, network)
        check_values(read, self._sensors, network)
        self.configuration, self.ratings, self.rated = configure(
            read, self._sensors, network, zero_injection
        )
        self._rater: tuple[Ints, Callable[[Expected], Ratings]] | None = None

    def ratings_with(self, prior: Any) -> Ratings:
        """With what history expects, if the option `prior` is that."""
        if not isinstance(prior, Expected):
            return self.ratings
        if self._rater is None or self._rater[0] is not prior.place:
            self._rater = prior.place, rater(self.rated, self.ratings, prior)
        return self._rater[1](prior)

    @cached_property
    def _plausibility(self) -> Plausibility:
        return Plausibility(self.configuration, self.ratings)

    @cached_property
    def _at_bare_bus(self) -> Ints:
        """Only at a bus without elements can a reading's value change the model."""
        equipped = np.zeros(len(self._network.bus_node), bool)
        equipped[self._network.elements.bus[self._network.live_elements]] = True
        return (~equipped[self._sensors.bus] & (self._sensors.table == 0)).nonzero()[0]

    def _key(self, read: Measurements) -> tuple[bytes, bytes]:
        rows = self._at_bare_bus
        return read.sensor_key, shows_injection(read)[rows].tobytes() if len(rows) else b""

    @cached_property
    def _own_key(self) -> tuple[bytes, bytes]:
        return self._key(self._first_read)

    def suits(self, read: Measurements) -> bool:
        """Whether this table would have led to the same model."""
        return len(read.kind) == len(self._sensors.kind) and self._key(read) == self._own_key

    def values(self, read: Measurements, rows: Ints | None = None) -> Readings:
        return self.configuration.readings(read.value, read.std_dev, rows)

    def readings(self, read: Measurements, report: bool = True) -> Readings:
        """The checked values of a table that suits. Warns of what is skipped or looks wrong."""
        readings, used = self.values(read), len(self.configuration.rows)
        if (
            0 < used == len(read.value)
            and not read.problems
            and self._plausibility.is_usual(readings)
        ):
            return readings
        if read is not self._first_read:
            check_values(read, self._sensors, self._network)
        if report:
            report_skipped(read.count, used, read.missing)
        self._plausibility.check(readings)
        return readings

    def entries_only(self, read: Measurements, readings: Readings, algorithm: str) -> Readings:
        """For an algorithm without a power flow."""
        if not (outside := _outside_the_matrix(self.configuration)).any():
            return readings
        complaint = (
            f"{algorithm!r} has no power flow, so it cannot use branch readings, currents or the "
            f"slack's power: rows {listing(read.labels[self.configuration.rows[outside]])}"
        )
        if outside.all():
            raise InputError(complaint)
        warn(complaint)
        return readings.without(outside)
