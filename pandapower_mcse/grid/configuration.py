"""The measurement configuration: what is read where. It stays the same while values change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints
from .admittances import Grid
from .network import Network
from .quantities import NO_TERMINAL, Quantities, by_phases
from .state import Injections
from .three_phases import source_terminals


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
    phase: Ints  # 0 to 2 for a to c; else -1
    island: Ints
    on_bus: Bools  # rather than on an element
    quantities: Quantities
    reactive_limits: ReactiveLimits
    unit: Floats  # model value = unit * table value + shift
    shift: Floats

    def readings(self, value: Floats, std_dev: Floats, rows: Ints | None = None) -> Readings:
        """From a table's columns: in its own rows, or in others, with -1 for a silent sensor."""
        if rows is None:
            value, std_dev = value[self.rows], std_dev[self.rows]
        else:
            value, std_dev = np.append(value, 0)[rows], np.append(std_dev, np.inf)[rows]
        return Readings(self.unit * value + self.shift, (self.unit * std_dev) ** 2)


def bus_quantities(
    network: Network, injections: Injections, kind: int | Ints, bus: Ints
) -> Quantities:
    """The power drawn at these buses over all phases, shunts left out."""
    buses, grid = len(network.bus_node), network.grid
    own = (
        np.arange(injections.size)
        if injections.triples is None
        else injections.triples.injection[:, 0]
    )
    first = np.zeros(buses, np.int64)
    first[injections.bus[own[::-1]]] = own[::-1]
    count, none = np.bincount(injections.bus[own], minlength=buses), np.zeros(len(bus), np.int64)
    found = Quantities(none + kind, none + NO_TERMINAL, first[bus], count[bus], none - 1, none)
    if injections.triples is None:
        return found
    terminal = np.full(buses, NO_TERMINAL)
    node, slack = np.unique(injections.node[injections.is_slack], return_index=True)
    source = grid.terminals_at(source_terminals(grid)[node - 3 * grid.sites])[:, 0]
    terminal[injections.bus[injections.is_slack][slack]] = source
    stride = np.bincount(injections.node, minlength=grid.size)[3 * network.bus_node[bus].clip(0)]
    return found._replace(terminal=terminal[bus], stride=np.maximum(stride, 1))


def each_phase(grid: Grid, quantities: Quantities) -> Quantities:
    """Of quantities over all phases: a, b and c of the first, then of the next, and so on."""
    return by_phases(quantities)[0]._replace(
        stride=np.zeros(grid.phases * len(quantities.kind), np.int64)
    )


def at_terminals(grid: Grid, kind: int, single: Ints) -> Quantities:
    """The same, at sites or ends of branches in the single-line numbering."""
    return Quantities.at(kind, grid.terminals_at(single).ravel())


class StepReadings(NamedTuple):
    time: float
    configuration: Configuration
    readings: Readings
    rows: Ints  # of the step's table, for each reading; -1 where it has none
