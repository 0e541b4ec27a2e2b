"""A network with one set of sensors: all that stays the same while only the values change."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .adapter.measurements import Measurements, check_values, locate, read_measurements
from .adapter.network import Network, read_network
from .adapter.plausibility import Plausibility, report_skipped
from .adapter.power_flow_case import Net
from .adapter.wiring import Wiring, shows_injection, wire
from .analysis.observability import NullSpace
from .errors import InputError, listing, warn
from .model.arrays import Bools
from .model.equations import Equations, Readings
from .model.gaussian import GaussianModel
from .model.probes import CURRENT, REACTIVE
from .options import Options


def network_for(net: Net, options: Options) -> Network:
    network = read_network(net, options.prior is not None, options.calculate_voltage_angles)
    for name in "zero_injection", "fuse_buses_with_bb_switch":
        buses = getattr(options, name)
        if isinstance(buses, tuple) and (absent := sorted(set(buses) - set(network.bus_labels))):
            raise InputError(f"{name} lists buses that are not in net.bus: {listing(absent)}")
    return network


def _outside_the_matrix(wiring: Wiring) -> Bools:
    """Branch flows, currents and the slack's power."""
    probes = wiring.probes
    slacks_before = np.append(0, np.cumsum(wiring.ports.free))
    at_slack = slacks_before[probes.first + probes.ports] > slacks_before[probes.first]
    return (probes.kind >= CURRENT) | (
        (probes.kind <= REACTIVE) & ((probes.terminal >= 0) | at_slack)
    )


class Metering:
    def __init__(
        self, network: Network, read: Measurements, options: Options, set_points: bool = True
    ) -> None:
        self.network, self._options = network, options
        self._sensors = locate(read, network)
        check_values(read, self._sensors, network)
        self.wiring = wiring = wire(read, self._sensors, network, options.zero_injection)
        self.model = GaussianModel(Equations(network.grid, wiring.ports, wiring.probes, set_points))
        self._plausibility, self._first_read = Plausibility(wiring), read

    @cached_property
    def _at_bare_bus(self) -> Bools:
        """Only at a bus without elements can a reading's value change the model."""
        equipped = np.zeros(len(self.network.bus_node), bool)
        equipped[self.network.elements.bus[self.network.live_elements]] = True
        return ~equipped[self._sensors.bus]

    def _key(self, read: Measurements) -> bytes:
        return read.sensor_key() + shows_injection(read)[self._at_bare_bus].tobytes()

    @cached_property
    def _own_key(self) -> bytes:
        return self._key(self._first_read)

    def suits(self, read: Measurements) -> bool:
        """Whether this table would have led to the same model."""
        return len(read.kind) == len(self._at_bare_bus) and self._key(read) == self._own_key

    def readings(self, read: Measurements) -> Readings:
        """The values of a table with these sensors. Warns of what is skipped or looks wrong."""
        check_values(read, self._sensors, self.network)
        report_skipped(read.count, len(self.wiring.rows), read.missing)
        readings = self.wiring.readings(read)
        self._plausibility.check(readings)
        if self._options.kind.power_flow or not (outside := _outside_the_matrix(self.wiring)).any():
            return readings
        complaint = (
            f"{self._options.algorithm!r} has no power flow, so it cannot use branch readings, "
            f"currents or the slack's power: rows {listing(read.labels[self.wiring.rows[outside]])}"
        )
        if outside.all():
            raise InputError(complaint)
        warn(complaint)
        return readings.without(outside)

    def null_space(self, read: Measurements, set_points: bool = False) -> NullSpace:
        return NullSpace(self.model, self.wiring.readings(read), set_points)


def least_assuming(network: Network, read: Measurements, options: Options) -> Metering | None:
    """For plain WLS: junctions and set points count only if the readings need them.

    None if the state is unobservable even so.
    """
    rules = ["aux_bus", "auto"] if options.zero_injection == "auto" else [options.zero_injection]
    for rule, set_points in [*((rule, False) for rule in rules), (rules[-1], True)]:
        metering = Metering(network, read, replace(options, zero_injection=rule), set_points)
        if metering.null_space(read, set_points).is_observable:
            return metering
    return None


def survey(net: Net, options: Options) -> tuple[Metering, Measurements, Readings]:
    """The net and its readings for planning, which may start from none at all."""
    network = network_for(net, options)
    read = read_measurements(net.get("measurement"), may_be_empty=True)
    metering = Metering(network, read, options)
    readings = metering.readings(read) if len(read.labels) else metering.wiring.readings(read)
    return metering, read, readings
