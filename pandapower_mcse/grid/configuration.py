"""The measurement configuration: what is read where. It stays the same while values change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints
from .network import Network
from .quantities import NO_TERMINAL, Quantities
from .state import Injections


class Readings(NamedTuple):
    """Beside a list of quantities. Infinite variance leaves a reading out."""

    value: Floats
    variance: Floats

    def without(self, which: Bools) -> "Readings":
        return Readings(self.value, np.where(which, np.inf, self.variance))


class ReactiveLimits(NamedTuple):
    """Of the generators that hold a voltage."""

    injection: Ints
    regulated: Ints  # position in the grid's set points of that name
    mvar: Floats  # (generators, 2), infinite where there is none


@dataclass(frozen=True)
class Configuration:
    """The fields after `rows` describe those rows of the table, which reach the live grid."""

    network: Network
    injections: Injections
    injection_key: Ints  # tells the same non-slack injection in another switching state
    slack_key: Ints  # and the same slack
    junctions: Ints  # positions in net.bus
    rows: Ints
    bus: Ints  # position in net.bus
    island: Ints
    on_bus: Bools  # rather than on an element
    quantities: Quantities
    reactive_limits: ReactiveLimits
    unit: Floats  # model value = unit * table value + shift
    shift: Floats

    def readings(self, value: Floats, std_dev: Floats, rows: Ints | None = None) -> Readings:
        """From a table's columns: in its own rows, or in others, with -1 for a silent sensor."""
        rows = self.rows if rows is None else rows
        value, std_dev = np.append(value, 0)[rows], np.append(std_dev, np.inf)[rows]
        return Readings(self.unit * value + self.shift, (self.unit * std_dev) ** 2)


def bus_quantities(
    network: Network, injections: Injections, kind: int | Ints, bus: Ints
) -> Quantities:
    """The power drawn at these buses, shunts left out."""
    first = np.zeros(len(network.bus_node), np.int64)
    first[injections.bus[::-1]] = np.arange(injections.size)[::-1]
    count = np.bincount(injections.bus, minlength=len(first))
    none = np.zeros(len(bus), np.int64)
    return Quantities(none + kind, none + NO_TERMINAL, first[bus], count[bus], none - 1)


class StepReadings(NamedTuple):
    time: float
    configuration: Configuration
    readings: Readings
    rows: Ints  # of the step's table, for each reading; -1 where it has none
