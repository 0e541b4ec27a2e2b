"""Turns tables that have one set of sensors into readings."""

from functools import cached_property

import numpy as np

from ..errors import InputError, counted, listing, warn
from ..estimation.options import ZeroInjection
from ..grid.configuration import Configuration, Readings
from ..grid.network import Network
from ..grid.quantities import CURRENT, REACTIVE
from ..linalg.arrays import Bools, Ints
from ..prior.ratings import Ratings
from .configuration import with_sensors, without_sensors
from .expected import Expected, Rater
from .injections import read_injections, shows_injection
from .measurements import BUS, Measurements
from .plausibility import Plausibility, report_skipped
from .sensors import check_values, locate


def _outside_the_matrix(configuration: Configuration) -> Bools:
    """Mark the readings that are no entries of M: branch flows, currents and the slack's power."""
    quantities = configuration.quantities
    slacks_before = np.append(0, np.cumsum(configuration.injections.is_slack))
    at_slack = slacks_before[quantities.first + quantities.summed] > slacks_before[quantities.first]
    is_other_power = (quantities.kind <= REACTIVE) & ((quantities.terminal >= 0) | at_slack)
    return (quantities.kind >= CURRENT) | is_other_power


class Reader:
    """Checks the first table, and keeps what stays valid while only the values change."""

    def __init__(
        self, network: Network, measurements: Measurements, zero_injection: ZeroInjection
    ) -> None:
        self._network = network
        self._first_table = measurements
        self.sensors = locate(measurements, network)
        check_values(measurements, self.sensors, network)
        self.rated = read_injections(network, measurements, self.sensors, zero_injection)
        self.ratings = self.rated.ratings()
        unread = without_sensors(self.rated, self.ratings.scale)
        self.configuration = with_sensors(unread, measurements, self.sensors)
        self._rater: Rater | None = None

    def ratings_with(self, prior: object) -> Ratings:
        """Return the ratings, with history's expectations if the option `prior` is
        a learned one.
        """
        if not isinstance(prior, Expected):
            return self.ratings
        if self._rater is None or not self._rater.suits(prior):
            self._rater = Rater(self.rated, self.ratings, prior)
        return self._rater.ratings(prior)

    @cached_property
    def _plausibility(self) -> Plausibility:
        return Plausibility(self.configuration, self.ratings)

    @cached_property
    def _at_bare_bus(self) -> Ints:
        """The rows at buses without elements,
        since only there can a reading's value change the model.
        """
        equipped = np.zeros(len(self._network.bus_node), bool)
        equipped[self._network.elements.bus[self._network.live_elements]] = True
        return (~equipped[self.sensors.bus] & (self.sensors.table == BUS)).nonzero()[0]

    def _key(self, measurements: Measurements) -> tuple[bytes, bytes]:
        rows = self._at_bare_bus
        return measurements.sensor_key, shows_injection(measurements)[rows].tobytes() if len(
            rows
        ) else b""

    @cached_property
    def _first_key(self) -> tuple[bytes, bytes]:
        return self._key(self._first_table)

    def suits(self, measurements: Measurements) -> bool:
        """Tell whether this table would have led to the same model."""
        return (
            len(measurements.kind) == len(self.sensors.kind)
            and self._key(measurements) == self._first_key
        )

    def values(self, measurements: Measurements, rows: Ints | None = None) -> Readings:
        """Return the table's values in the model's units, unchecked.

        `rows` is the configuration's.
        """
        return self.configuration.readings(measurements.value, measurements.std_dev, rows)

    def readings(self, measurements: Measurements, report: bool = True) -> Readings:
        """Return the checked values of a table that suits.

        Warns of what is skipped or looks wrong.
        """
        readings = self.values(measurements)
        if measurements is not self._first_table:
            check_values(measurements, self.sensors, self._network)
        if report:
            report_skipped(measurements.count, len(self.configuration.rows), measurements.missing)
        self._plausibility.check(readings)
        if np.count_nonzero(is_dead := self.configuration.is_dead(readings.value)):
            rows = self.configuration.rows[is_dead]
            warn(
                f"left out {counted(len(rows), 'voltage')} near 0 at live buses: rows "
                f"{listing(measurements.labels[rows])}. Their meters seem dead. If the buses are, "
                "the net's switching state is wrong: see check_model"
            )
        return readings

    def entries_only(
        self, measurements: Measurements, readings: Readings, algorithm: str
    ) -> Readings:
        """Return the readings that are entries of M, for an algorithm without a power flow."""
        outside = _outside_the_matrix(self.configuration)
        if not outside.any():
            return readings
        complaint = (
            f"{algorithm!r} has no power flow, so it cannot use branch readings, currents or the "
            f"slack's power: rows {listing(measurements.labels[self.configuration.rows[outside]])}"
        )
        if outside.all():
            raise InputError(complaint)
        warn(complaint)
        return readings.without(outside)
