"""The measurement configuration: what is read where. It stays the same while values change."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..assumptions.meters import LEAST_LIVE_VOLTAGE
from ..linalg.arrays import Bools, Floats, Ints, marked
from .admittances import Grid
from .network import Network
from .quantities import LINE_TO_LINE, MAGNITUDE, NO_TERMINAL, Quantities, by_phases
from .state import Injections
from .three_phases import source_terminals


class Readings(NamedTuple):
    """The values and variances of a list of quantities.

    An infinite variance leaves a reading out.
    """

    value: Floats
    variance: Floats

    @property
    def used(self) -> Bools:
        """The mask of readings that are not left out."""
        return self.variance < np.inf

    def without(self, which: Bools) -> "Readings":
        """Return the readings with those marked by `which` left out as well."""
        return Readings(self.value, np.where(which, np.inf, self.variance))


class ReactiveLimits(NamedTuple):
    """The limits of the generators that hold a voltage."""

    injection: Ints
    regulated: Ints  # position in the grid's set points of that name
    mvar: Floats  # (generators, 2), infinite where there is none


@dataclass(frozen=True)
class Configuration:
    """The measurement configuration: what is read where.

    The fields after `rows` describe those rows of the table, which reach the live grid.
    """

    network: Network
    injections: Injections
    injection_key: Ints  # tells the same non-slack injection in another switching state
    slack_key: Ints  # and the same slack
    injection_of: Ints  # by element: its first injection, or -1
    junctions: Ints  # positions in net.bus
    rows: Ints
    bus: Ints  # position in net.bus
    phase: Ints  # 0 to 2 for a to c; else -1
    island: Ints
    on_bus: Bools  # rather than on an element
    quantities: Quantities
    reactive_limits: ReactiveLimits
    unit: Floats  # model value = unit * table value + shift
    shift: Floats

    def readings(self, value: Floats, std_dev: Floats, rows: Ints | None = None) -> Readings:
        """Return a table's columns in the model's units. Voltages that cannot be are left out.

        `rows` are the sensors' rows in another table than the first, with -1 for a silent sensor.
        """
        if rows is None:
            value = value[self.rows]
            std_dev = std_dev[self.rows]
        else:
            value = np.append(value, 0)[rows]
            std_dev = np.append(std_dev, np.inf)[rows]
        value = self.unit * value + self.shift
        return Readings(value, np.where(self.is_dead(value), np.inf, (self.unit * std_dev) ** 2))

    @cached_property
    def _least_value(self) -> Floats:
        grid = self.network.grid
        kind = self.quantities.kind
        node = grid.terminals.at[self.quantities.terminal]
        # Without earth, any phase may lie at the potential of earth.
        is_earthed = ~marked(grid.size, grid.floating)[node]
        is_voltage = ((kind == MAGNITUDE) & is_earthed) | (kind == LINE_TO_LINE)
        return np.where(is_voltage, LEAST_LIVE_VOLTAGE * np.abs(grid.start[node]), -np.inf)

    def is_dead(self, value: Floats) -> Bools:
        """Mark the readings, in the model's units, of a voltage that no live bus can have."""
        return value < self._least_value

    def in_table_units(self, value: Floats) -> Floats:
        """Convert a value for each reading from the model's units back to the table's."""
        return (value - self.shift) / self.unit


def source_of_bus(grid: Grid, injections: Injections) -> tuple[Ints, Ints]:
    """Return the bus that each three-phase source counts to, and the terminal of its phase a."""
    first = injections.node.searchsorted(grid.slack.node)
    return injections.bus[first], grid.terminals_at(source_terminals(grid))[:, 0]


def bus_quantities(
    network: Network, injections: Injections, kind: int | Ints, bus: Ints
) -> Quantities:
    """Return the power drawn at these buses over all phases, shunts left out."""
    buses = len(network.bus_node)
    triples = injections.triples
    of_first_phase = np.arange(injections.size) if triples is None else triples.injection[:, 0]
    first = np.zeros(buses, np.int64)
    first[injections.bus[of_first_phase[::-1]]] = of_first_phase[::-1]
    count = np.bincount(injections.bus[of_first_phase], minlength=buses)
    zeros = np.zeros(len(bus), np.int64)
    powers = Quantities(
        kind=zeros + kind,
        terminal=zeros + NO_TERMINAL,
        first=first[bus],
        summed=count[bus],
        relative_to=zeros - 1,
        stride=zeros,
    )
    if triples is None:
        return powers

    # A three-phase slack feeds in through the terminals of its source.
    grid = network.grid
    terminal = np.full(buses, NO_TERMINAL)
    at_source, source = source_of_bus(grid, injections)
    terminal[at_source] = source
    stride = np.bincount(injections.node, minlength=grid.size)[3 * network.bus_node[bus].clip(0)]
    return powers._replace(terminal=terminal[bus], stride=np.maximum(stride, 1))


def bus_quantities_by_phase(
    network: Network, injections: Injections, kind: int, bus: Ints
) -> Quantities:
    """Return the power drawn on each phase: a, b and c of the first bus,
    then of the next, and so on.
    """
    phases = by_phases(bus_quantities(network, injections, kind, bus)).quantities
    return phases._replace(stride=np.zeros(network.grid.phases * len(bus), np.int64))


def at_terminals(grid: Grid, kind: int, single: Ints) -> Quantities:
    """Return a quantity of each phase,
    at sites or ends of branches in the single-line numbering.
    """
    return Quantities.at(kind, grid.terminals_at(single).ravel())
