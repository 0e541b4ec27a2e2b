"""Decides which buses and elements are ports, and turns sensors into probes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arrays import Bools, Complexes, Floats, Ints
from ..model.equations import Readings
from ..model.ports import LOAD, SLACK, Ports, Units, build_ports
from ..model.probes import ANGLE, CURRENT, CURRENT_ANGLE, MAGNITUDE, NO_TERMINAL, REACTIVE, Probes
from .elements import INJECTING
from .measurements import TABLES, Measurements, Sensors
from .network import SIDES, Network

_NOT_ZERO = 5.0  # standard deviations at which a reading proves that a bus is no junction


@dataclass(frozen=True)
class Wiring:
    """The fields after `rows` describe those rows of the table, which reach the live grid."""

    ports: Ports
    port_key: Ints  # tells the same port in another switching state
    units: Units
    dormant: Units
    active: Bools  # the elements that `units` begins with
    junctions: Ints  # positions in net.bus
    rows: Ints
    bus: Ints  # position in net.bus
    on_bus: Bools  # rather than on an element
    probes: Probes
    unit: Floats  # model value = unit * table value + shift
    shift: Floats

    def readings(self, read: Measurements, rows: Ints | None = None) -> Readings:
        """From this wiring's own rows, or from others, with -1 for a sensor that is silent."""
        rows = self.rows if rows is None else rows
        value, std_dev = np.append(read.value, 0)[rows], np.append(read.std_dev, np.inf)[rows]
        return Readings(self.unit * value + self.shift, (self.unit * std_dev) ** 2)

    def ports_expecting(self, network: Network, expected: Complexes) -> Ports:
        """The ports, were the elements rated at these powers."""
        rated = self.units.expected.copy()
        rated[: np.count_nonzero(self.active)] = expected[self.active]
        units = self.units._replace(expected=rated)
        return build_ports(network.grid, self.ports.node, self.ports.bus, units, self.dormant)


def shows_injection(read: Measurements) -> Bools:
    """The rows that would be at odds with a junction."""
    return (read.table == 0) & (np.abs(read.value) > _NOT_ZERO * read.std_dev)


def _marked(size: int, positions: Ints) -> Bools:
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask


def _injecting_buses(
    network: Network, sensors: Sensors, injecting: Bools, rule: Any
) -> tuple[Bools, Bools]:
    """Buses whose elements count, and buses without any that have an unknown injection."""
    elements, count = network.elements, len(network.bus_node)
    live = network.live_elements
    at_bus = (sensors.table == 0) & ((sensors.kind <= REACTIVE) | (sensors.kind == CURRENT))
    metered = _marked(count, sensors.bus[at_bus])
    counted: Bools = np.ones(count, bool)
    equipped = _marked(count, elements.bus[live])
    has_loads = (elements.role == LOAD).any()
    unknown = _marked(count, sensors.bus[at_bus & injecting])
    if rule == "zero_pwr_bus":
        powered = live & ((elements.expected != 0) | ~np.isnan(elements.vm_pu))
        counted = metered | _marked(count, elements.bus[powered])
    elif rule == "auto" and not has_loads:
        # Without any load in the net, the lack of one says nothing.
        equipped = _marked(count, elements.bus[live & (elements.role == SLACK)])
        unknown[:] = True
    elif rule not in ("auto", "no_inj_bus"):
        beside_others = _marked(network.grid.size + 1, network.bus_node[equipped])
        unknown = metered | ~(has_loads & beside_others[network.bus_node])
        if isinstance(rule, tuple):
            counted[network.bus_labels.get_indexer(np.array(rule, np.int64))] = False
    return counted, unknown & counted & ~equipped & (network.bus_node >= 0)


def _element_of(network: Network, sensors: Sensors) -> Ints:
    first = np.array([network.elements.first.get(name, -1) for name in TABLES] + [-1])
    return np.where(first[sensors.table] >= 0, first[sensors.table] + sensors.position, -1)


def _ports(
    network: Network, sensors: Sensors, injecting: Bools, rule: Any
) -> tuple[Ports, Ints, Units, Units, Bools]:
    """The first fields of a `Wiring`."""
    elements = network.elements
    count = len(elements.bus)
    counted, unknown = _injecting_buses(network, sensors, injecting, rule)
    is_slack = elements.role == SLACK
    read = _element_of(network, sensors)
    alone = _marked(count, read[(read >= 0) & (sensors.kind <= REACTIVE)]) | is_slack
    active = network.live_elements & (counted[elements.bus] | alone)
    bare = np.flatnonzero(unknown)
    zeros = np.zeros(len(bare), np.int64)
    bus = np.concatenate((elements.bus[active], bare))
    key = bus * (count + 1) + np.concatenate((((np.arange(count) + 1) * alone)[active], zeros))
    keys, port = np.unique(key, return_inverse=True)
    order = np.argsort(network.bus_node[keys // (count + 1)], kind="stable")
    keys, port = keys[order], np.argsort(order)[port]
    port_bus = keys // (count + 1)
    fields = elements.role, elements.category, elements.expected, elements.nominal
    units = Units(port, *(np.concatenate((field[active], zeros)) for field in fields))
    dormant = Units(port[:0], *(field[~active] for field in fields))
    ports = build_ports(network.grid, network.bus_node[port_bus], port_bus, units, dormant)
    return ports, keys, units, dormant, active


def bus_probes(network: Network, ports: Ports, kind: int | Ints, bus: Ints) -> Probes:
    """The power drawn at these buses, shunts left out."""
    first = np.zeros(len(network.bus_node), np.int64)
    first[ports.bus[::-1]] = np.arange(ports.count)[::-1]
    count = np.bincount(ports.bus, minlength=len(first))
    none = np.zeros(len(bus), np.int64)
    return Probes(none + kind, none + NO_TERMINAL, first[bus], count[bus])


def _check_bus_currents(read: Measurements, network: Network, ports: Ports, rows: Ints) -> None:
    """A bus's current is modelled as its node's, so nothing else may draw power there."""
    bus = network.bus_labels.get_indexer(read.element[rows].astype(np.int64))
    at_node = np.bincount(ports.node, minlength=network.grid.size)
    for table in network.absorbers.values():
        np.add.at(at_node, network.bus_node[table.bus[table.terminal >= 0]], 1)
    shared = at_node[network.bus_node[bus]] != bus_probes(network, ports, 0, bus).ports
    if shared.any():
        complaint = (
            "a current at a bus with a shunt, or fused to other injections. Give 'p' and 'q'"
        )
        read.fault(rows[shared], "element", complaint)
        raise InputError(*read.problems)


def wire(read: Measurements, sensors: Sensors, network: Network, zero_injection: Any) -> Wiring:
    ports, keys, units, dormant, active = _ports(
        network, sensors, shows_injection(read), zero_injection
    )
    port_of = np.full(len(active), -1)
    port_of[active] = units.port[: np.count_nonzero(active)]
    kind, position, side = sensors.kind, sensors.position, sensors.side
    node = network.bus_node[sensors.bus]
    _, terminal, first, count = bus_probes(network, ports, kind, sensors.bus)
    live = (sensors.table >= 0) & (node >= 0)
    is_current = kind >= CURRENT
    is_voltage = (kind == MAGNITUDE) | (kind == ANGLE)
    unit = np.where((kind == ANGLE) | (kind == CURRENT_ANGLE), np.pi / 180, 1.0)
    unit[kind == CURRENT] = np.sqrt(3) * network.bus_kv[sensors.bus[kind == CURRENT]]
    shift = np.zeros(len(kind))
    for code in np.unique(sensors.table[sensors.table > 0]):
        name, rows = TABLES[code], np.flatnonzero(sensors.table == code)
        count[rows] = 0
        if name in SIDES:
            table = network.branches[name]
            terminal[rows] = table.terminal[position[rows], side[rows]]
            node[rows] = table.node[position[rows], side[rows]]
            live[rows] = terminal[rows] >= 0
        if name in network.absorbers:
            terminal[rows] = network.absorbers[name].terminal[position[rows]]
            live[rows] = terminal[rows] >= 0
        if name in INJECTING:
            element = network.elements.first[name] + position[rows]
            first[rows], count[rows] = port_of[element], 1
            live[rows] = network.live_elements[element]
            unit[rows[~is_voltage[rows]]] = -1 if INJECTING[name][1] else 1
    bus_current = live & is_current & (sensors.table == 0)
    if bus_current.any():
        _check_bus_currents(read, network, ports, np.flatnonzero(bus_current))
        shift[bus_current & (kind == CURRENT_ANGLE)] = np.pi  # drawn, not fed in
    at_node = is_voltage | bus_current
    terminal[at_node], count[at_node] = node[at_node], 0
    rows = np.flatnonzero(live)
    has_port = _marked(len(network.bus_node), ports.bus)
    junctions = np.flatnonzero(~has_port & (network.bus_node >= 0))
    probes = Probes(kind, terminal, first, count).take(rows)
    return Wiring(
        ports,
        keys,
        units,
        dormant,
        active,
        junctions,
        rows,
        sensors.bus[rows],
        sensors.table[rows] == 0,
        probes,
        unit[rows],
        shift[rows],
    )
