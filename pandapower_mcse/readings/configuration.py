"""Decides which buses and elements are injections, and what each sensor measures."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..grid.admittances import Grid
from ..grid.configuration import Configuration, ReactiveLimits, bus_quantities
from ..grid.network import Network
from ..grid.quantities import (
    ANGLE,
    CURRENT,
    CURRENT_ANGLE,
    LINE_TO_LINE,
    MAGNITUDE,
    REACTIVE,
    Quantities,
)
from ..grid.state import Injections, Triples
from ..grid.three_phases import neutral_terminals, source_terminals, voltage_terminals
from ..linalg.arrays import Bools, Complexes, Ints, distinct
from ..nets.elements import INJECTING
from ..prior.ratings import (
    EMPTY_SPREAD,
    IDLE_CATEGORY,
    LOAD,
    MACHINE,
    SLACK,
    Ratings,
    Units,
    build_ratings,
    unbalance_spread,
)
from .measurements import NEUTRAL, TABLES, Measurements, Sensors

_NOT_ZERO = 5.0  # standard deviations at which a reading proves that a bus is no junction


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
    has_loads = np.count_nonzero(elements.role == LOAD) > 0
    unknown = _marked(count, sensors.bus[at_bus & injecting])
    if rule == "zero_pwr_bus":
        powered = live & (
            (elements.expected != 0) & (elements.category < IDLE_CATEGORY)
            | ~np.isnan(elements.vm_pu)
        )
        counted = metered | _marked(count, elements.bus[powered])
    elif rule == "auto" and not has_loads:
        # Without any load in the net, the lack of one says nothing.
        equipped = _marked(count, elements.bus[live & (elements.role == SLACK)])
        unknown[:] = True
    elif rule not in ("auto", "no_inj_bus"):
        beside_others = _marked(network.grid.sites + 1, network.bus_node[equipped])
        unknown = metered | ~(has_loads & beside_others[network.bus_node])
        if isinstance(rule, tuple):
            counted[network.bus_labels.get_indexer(np.array(rule, np.int64))] = False
    return counted, unknown & counted & ~equipped & (network.bus_node >= 0)


def _element_of(network: Network, sensors: Sensors) -> Ints:
    first = np.array([network.elements.first.get(name, -1) for name in TABLES] + [-1])
    return np.where(first[sensors.table] >= 0, first[sensors.table] + sensors.position, -1)


class Rated(NamedTuple):
    """The elements behind the injections."""

    network: Network
    injections: Injections
    units: Units  # elements, then one of unknown size for each bus that injects without any
    element: Ints  # by unit, or -1
    disconnected: Units

    def ratings(self, expected: Complexes | None = None) -> Ratings:
        """With `expected`, were the elements rated at these powers."""
        grid, injections, units = self.network.grid, self.injections, self.units
        if expected is not None:
            units = units._replace(expected=np.append(expected, 0)[self.element])
        node = injections.node[injections.non_slack]
        levels, islands = (
            (grid.level[node], lambda: grid.strength.typical_power),
            (grid.island[node], grid.islands),
        )
        return build_ratings(units, self.disconnected, *levels, *islands)


def _injections(
    network: Network, sensors: Sensors, injecting: Bools, rule: Any
) -> tuple[Rated, Ints, Ints]:
    """Also each injection's key, and each element's injection or -1."""
    elements = network.elements
    count = len(elements.bus)
    counted, unknown = _injecting_buses(network, sensors, injecting, rule)
    is_slack = elements.role == SLACK
    read = _element_of(network, sensors)
    alone = _marked(count, read[(read >= 0) & (sensors.kind <= REACTIVE)]) | is_slack
    alone |= np.isfinite(elements.mvar_limits[:, 0]) | np.isfinite(elements.mvar_limits[:, 1])
    active = network.live_elements & (counted[elements.bus] | alone)
    bare = unknown.nonzero()[0]
    zeros = np.zeros(len(bare), np.int64)
    bus = np.concatenate((elements.bus[active], bare))
    element = np.concatenate((active.nonzero()[0], zeros - 1))
    key = bus * (count + 1) + (element + 1) * np.concatenate((alone[active], zeros))
    style = np.zeros(len(key), np.int64)  # wye or delta, and phases known or not, are kept apart
    if elements.by_phase is not None and elements.is_delta is not None:
        style = np.append(2 * elements.is_delta + elements.by_phase.any(axis=1), 0)[element]
    keys = distinct(key := 4 * key + style)
    order = network.bus_node[keys // (4 * count + 4)].argsort(kind="stable")
    keys, injection = keys[order], order.argsort()[keys.searchsorted(key)]
    bus = keys // (4 * count + 4)
    of_active = injection[: len(injection) - len(bare)]
    slack = _marked(len(keys), of_active[is_slack[active]])
    injections = Injections(network.bus_node[bus], bus, slack, (~slack).nonzero()[0], np.nan)
    of_element = np.full(count, -1)
    of_element[active] = of_active
    fields = elements.role, elements.category, elements.expected, elements.nominal
    has_prior, inactive = ~slack[injection], ~active
    element, row = element[has_prior], ((~slack).cumsum() - 1)[injection[has_prior]]
    units = Units(
        row, *(field[element] * (element >= 0) if len(bare) else field[element] for field in fields)
    )
    disconnected = Units(row[:0], *(field[inactive] for field in fields))
    rated = Rated(network, injections, units, element, disconnected)
    if network.grid.phases == 1:
        return rated, keys[~slack], of_element
    return _by_phase(rated, keys[~slack], of_element)


def _by_phase(single: Rated, keys: Ints, of_element: Ints) -> tuple[Rated, Ints, Ints]:
    """Each injection becomes three, but a slack's, which moves to its source's inner node."""
    network, (site, bus, slack, groups, *_), units, element, _ = single
    grid, site = network.grid, site[groups]
    begin, at_site = np.searchsorted(site, site), np.bincount(site)[site]
    three = (2 * begin + np.arange(len(site)))[:, None] + np.arange(3) * at_site[:, None]
    sources = slack.nonzero()[0]
    inner = grid.slack.node[np.searchsorted(grid.slack_sites, single.injections.node[sources])]
    node, own_bus, own_keys = np.zeros((3, three.size), np.int64)
    node[three], own_bus[three], own_keys[three] = (
        grid.nodes_at(site),
        bus[groups, None],
        3 * keys[:, None] + np.arange(3),
    )
    triples = Triples(three, keys % 4 >= 2, keys % 2 == 0)
    is_slack = np.arange(three.size + len(sources)) >= three.size
    injections = Injections(
        np.append(node, inner),
        np.append(own_bus, bus[sources]),
        is_slack,
        np.arange(three.size),
        np.nan,
        triples,
    )
    first = np.zeros(len(slack) + 1, np.int64) - 1
    first[groups], first[sources] = three[:, 0], is_slack.nonzero()[0]

    assert network.elements.by_phase is not None
    share = np.vstack((network.elements.by_phase, np.zeros(3)))[element]
    spread, even = np.where(share == 0, EMPTY_SPREAD, share), triples.is_even[units.injection]
    is_low = network.bus_kv[bus[groups][units.injection]] <= 1
    share[even, 0] = spread[even, 0] = 1
    spread[even, 1:] = unbalance_spread(units.nominal, units.role, is_low)[even, None]
    fields = (field.repeat(3) for field in units[1:5])
    units = Units(three[units.injection].ravel(), *fields, share.ravel(), spread.ravel())  # type: ignore[call-arg]
    return (
        single._replace(injections=injections, units=units, element=element.repeat(3)),
        own_keys,
        first[of_element],
    )


def _check_bus_currents(
    read: Measurements, network: Network, injections: Injections, rows: Ints
) -> None:
    """A bus's current is modelled as its node's, so nothing else may draw power there."""
    bus = network.bus_labels.get_indexer(read.element[rows].astype(np.int64))
    grid = network.grid
    at_node = np.bincount(injections.node, minlength=grid.size)[
        : grid.phases * grid.sites : grid.phases
    ]
    at_node[grid.slack_sites] += grid.phases > 1
    for table in network.shunts.values():
        np.add.at(at_node, network.bus_node[table.bus[table.terminal >= 0]], 1)
    shared = at_node[network.bus_node[bus]] != bus_quantities(network, injections, 0, bus).summed
    if shared.any():
        complaint = (
            "a current at a bus with a shunt or a three-phase source, or fused to other "
            "injections. Give 'p' and 'q'"
        )
        read.fault(rows[shared], "element", complaint)


def _reactive_limits(network: Network, injection_of: Ints) -> ReactiveLimits:
    elements, regulated = network.elements, network.grid.regulated.node
    if not len(regulated):
        return ReactiveLimits(regulated, regulated, np.zeros((0, 2)))
    position = np.full(network.grid.size + 1, -1)
    position[regulated] = np.arange(len(regulated))
    position = position[network.bus_node[elements.bus]]
    holds = (elements.role == MACHINE) & (injection_of >= 0) & (position >= 0)
    limited = np.isfinite(elements.mvar_limits).any(axis=1)
    own = (holds & ~np.isin(position, position[holds & ~limited])).nonzero()[0]
    return ReactiveLimits(injection_of[own], position[own], elements.mvar_limits[own])


def _of_phases(grid: Grid, single: Quantities, phase: Ints, source: Ints) -> Quantities:
    """From the single-line numbering. An angle without a phase is that of a."""
    is_angle = (single.kind == ANGLE) | (single.kind == CURRENT_ANGLE)
    own, is_pair = np.where((phase >= 0) & (phase < 3), phase, 0), (phase >= 3) & (phase < NEUTRAL)
    first = np.where(single.terminal >= 0, grid.terminals_at(single.terminal)[:, 0], source)
    terminal = np.select(
        (is_pair, phase == NEUTRAL),
        (
            voltage_terminals(grid, single.terminal, phase - 3),
            neutral_terminals(grid, single.terminal),
        ),
        first + own * (first >= 0),
    )
    return single._replace(
        kind=np.where(is_pair, LINE_TO_LINE, single.kind),
        terminal=np.where((terminal >= 0) & (terminal < len(grid.terminals.at)), terminal, -1),
        first=np.where(single.summed > 0, single.first + own * single.stride, 0),
        stride=single.stride * ((phase < 0) & ~is_angle),
    )


def configure(
    read: Measurements, sensors: Sensors, network: Network, zero_injection: Any
) -> tuple[Configuration, Ratings, Rated]:
    rated, keys, injection_of = _injections(network, sensors, shows_injection(read), zero_injection)
    ratings = rated.ratings()
    injections = rated.injections._replace(scale=ratings.scale)
    kind, position, side = sensors.kind, sensors.position, sensors.side
    node, terminal = network.bus_node[sensors.bus], np.full(len(kind), -1)
    _, source, first, count, relative_to, stride = bus_quantities(
        network, injections, kind, sensors.bus
    )
    live = (sensors.table >= 0) & (node >= 0)
    is_current = kind >= CURRENT
    is_voltage = (kind == MAGNITUDE) | (kind == ANGLE)
    is_angle = (kind == ANGLE) | (kind == CURRENT_ANGLE)
    unit = np.where(is_angle, np.pi / 180, 1.0)
    if np.count_nonzero(is_current):
        unit[kind == CURRENT] = np.sqrt(3) * network.bus_kv[sensors.bus[kind == CURRENT]]
    shift = np.zeros(len(kind))
    for code in distinct(sensors.table[sensors.table > 0]):
        name, rows = TABLES[code], (sensors.table == code).nonzero()[0]
        count[rows] = 0
        if table := network.sided(name):
            terminal[rows] = table.terminal[position[rows], side[rows]]
            node[rows] = table.node[position[rows], side[rows]]
            live[rows] = terminal[rows] >= 0
        if name == "switch" and network.switches:
            ends, own = (
                network.switches.branches.node[position[rows]],
                network.switches.has_impedance[position[rows]],
            )
            complaint = "other closed couplers bypass this one, so its share of the flow is unknown"
            read.fault(rows[own & (ends[:, 0] == ends[:, 1]) & live[rows]], "element", complaint)
            behind = rows[~own & (side[rows] == 1)]  # the branch's flow, seen from its other side
            unit[behind[kind[behind] <= REACTIVE]] = -1
            shift[behind[kind[behind] == CURRENT_ANGLE]] = np.pi
        if name in network.shunts:
            terminal[rows] = network.shunts[name].terminal[position[rows]]
            live[rows] = terminal[rows] >= 0
        if name in INJECTING:
            element = network.elements.first[name] + position[rows]
            first[rows], count[rows] = injection_of[element], 1
            live[rows] = network.live_elements[element]
            unit[rows[~is_voltage[rows]]] = -1 if INJECTING[name][1] else 1
    bus_current = live & is_current & (sensors.table == 0)
    if np.count_nonzero(bus_current):
        _check_bus_currents(read, network, injections, bus_current.nonzero()[0])
        shift[bus_current & (kind == CURRENT_ANGLE)] = np.pi  # drawn, not fed in
    if read.problems:
        raise InputError(*read.problems)
    at_node = is_voltage | bus_current
    terminal[at_node], count[at_node] = node[at_node], 0
    quantities, grid = Quantities(kind, terminal, first, count, relative_to, stride), network.grid
    if grid.phases > 1:
        slack = np.append(network.elements.role, LOAD)[_element_of(network, sensors)] == SLACK
        source[slack] = grid.terminals_at(
            source_terminals(grid)[
                np.searchsorted(grid.slack_sites, node[slack]).clip(max=len(grid.slack.node) - 1)
            ]
        )[:, 0]
        count[slack], source[~slack & (sensors.table != 0)] = 0, -1
        quantities = _of_phases(grid, quantities, read.phase, source)
        unit[kind == CURRENT] /= 3
    island = grid.island[grid.phases * np.maximum(node, 0)]
    if np.count_nonzero(is_angle):
        at, reference = (
            grid.terminals.at[quantities.terminal],
            2 * (grid.size + injections.size) + island,
        )
        relative_to[is_angle] = np.where(read.is_local, 2 * at, reference)[is_angle]
    rows = live.nonzero()[0]
    has_injection = _marked(len(network.bus_node), injections.bus)
    junctions = (~has_injection & (network.bus_node >= 0)).nonzero()[0]
    quantities = quantities.take(rows)
    slack_key = np.array([(network.bus_node == one).argmax() for one in network.grid.slack_sites])
    configuration = Configuration(
        network, injections, keys, slack_key, junctions,
        rows, sensors.bus[rows], np.where(read.phase < 3, read.phase, -1)[rows], island[rows],
        sensors.table[rows] == 0, quantities,
        _reactive_limits(network, injection_of), unit[rows], shift[rows],
    )  # fmt: skip
    return configuration, ratings, rated
