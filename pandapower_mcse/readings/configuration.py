"""Decides what each sensor measures, in terms of the state."""

from dataclasses import dataclass, replace

import numpy as np

from ..grid.admittances import Grid
from ..grid.configuration import Configuration, ReactiveLimits, bus_quantities
from ..grid.network import Network, Switches
from ..grid.quantities import (
    ACTIVE,
    ANGLE,
    CURRENT,
    CURRENT_ANGLE,
    LINE_TO_LINE,
    MAGNITUDE,
    NO_TERMINAL,
    REACTIVE,
    Quantities,
)
from ..grid.state import Injections
from ..grid.three_phases import neutral_terminals, source_terminals, voltage_terminals
from ..linalg.arrays import Bools, Floats, Ints, distinct, marked
from ..nets.elements import INJECTING
from ..prior.ratings import LOAD, MACHINE, SLACK
from .cells import BLANK
from .injections import Rated, element_of
from .measurements import BUS, FIRST_PAIR, NEUTRAL, TABLES, Measurements
from .sensors import Sensors


@dataclass
class _SensorPlacement:
    """The place of each row of the table in the state, filled in one kind of element after another.

    Terminals are in the single-line numbering.
    """

    quantities: Quantities
    node: Ints
    source: Ints  # in three phases, the first terminal of the slack's source that a power includes
    is_live: Bools
    unit: Floats  # as in the `Configuration`, and so is the next
    shift: Floats


def _is_voltage(kind: Ints) -> Bools:
    return (kind == MAGNITUDE) | (kind == ANGLE)


def _is_angle(kind: Ints) -> Bools:
    return (kind == ANGLE) | (kind == CURRENT_ANGLE)


def _at_buses(network: Network, injections: Injections, sensors: Sensors) -> _SensorPlacement:
    """Place every row as if it read the bus that it is at."""
    kind = sensors.kind
    node = network.bus_node[sensors.bus]
    powers = bus_quantities(network, injections, kind, sensors.bus)
    unit = np.where(_is_angle(kind), np.pi / 180, 1.0)
    is_current = kind == CURRENT
    if np.count_nonzero(is_current):
        unit[is_current] = np.sqrt(3) * network.bus_kv[sensors.bus[is_current]]
    return _SensorPlacement(
        quantities=powers._replace(terminal=np.full(len(kind), NO_TERMINAL)),
        node=node,
        source=powers.terminal,
        is_live=(sensors.table >= 0) & (node >= 0),
        unit=unit,
        shift=np.zeros(len(kind)),
    )


def _wire_switches(
    wiring: _SensorPlacement,
    rows: Ints,
    switches: Switches,
    sensors: Sensors,
    measurements: Measurements,
) -> None:
    position = sensors.position[rows]
    ends = switches.branches.node[position]
    has_impedance = switches.has_impedance[position]
    is_bypassed = has_impedance & (ends[:, 0] == ends[:, 1]) & wiring.is_live[rows]
    complaint = "other closed couplers bypass this one, so its share of the flow is unknown"
    measurements.fault(rows[is_bypassed], "element", complaint)
    # These read their branch's flow, seen from its other side.
    behind = rows[~has_impedance & (sensors.side[rows] == 1)]
    wiring.unit[behind[sensors.kind[behind] <= REACTIVE]] = -1
    wiring.shift[behind[sensors.kind[behind] == CURRENT_ANGLE]] = np.pi


def _wire_table(
    wiring: _SensorPlacement,
    code: int,
    configuration: Configuration,
    sensors: Sensors,
    measurements: Measurements,
) -> None:
    """Point the rows of one table other than net.bus at their branch end or element."""
    network = configuration.network
    name = TABLES[code]
    rows = (sensors.table == code).nonzero()[0]
    position = sensors.position[rows]
    quantities = wiring.quantities
    quantities.summed[rows] = 0
    if branches := network.sided(name):
        quantities.terminal[rows] = branches.terminal[position, sensors.side[rows]]
        wiring.node[rows] = branches.node[position, sensors.side[rows]]
        wiring.is_live[rows] = quantities.terminal[rows] >= 0
        if branches.share is not None and network.grid.phases == 1:
            share = branches.share[position, sensors.side[rows]]
            wiring.unit[rows] *= np.where(sensors.kind[rows] == CURRENT, share, 1)
    if name == "switch" and network.switches:
        _wire_switches(wiring, rows, network.switches, sensors, measurements)
    if name in network.shunts:
        quantities.terminal[rows] = network.shunts[name].terminal[position]
        wiring.is_live[rows] = quantities.terminal[rows] >= 0
    if name in INJECTING:  # a ward is this and a shunt
        element = network.elements.first[name] + position
        injection = configuration.injection_of[element]  # none at a bus of `zero_injection`
        quantities.first[rows] = injection.clip(0)
        quantities.summed[rows] = injection >= 0
        wiring.is_live[rows] = network.live_elements[element]
        wiring.unit[rows[~_is_voltage(sensors.kind[rows])]] = -INJECTING[name].sign


def _check_bus_currents(
    measurements: Measurements, rows: Ints, bus: Ints, configuration: Configuration
) -> None:
    """Note a fault for a bus's current if anything else draws power at its node."""
    network = configuration.network
    grid = network.grid
    at_node = np.bincount(configuration.injections.node, minlength=grid.size)
    at_site = at_node[: grid.phases * grid.sites : grid.phases]
    if grid.phases > 1:
        at_site[grid.slack_sites] += 1
    for table in network.shunts.values():
        np.add.at(at_site, network.bus_node[table.bus[table.terminal >= 0]], 1)
    at_bus = bus_quantities(network, configuration.injections, ACTIVE, bus).summed
    complaint = (
        "a current at a bus with a shunt or a three-phase source, or fused to other "
        "injections. Give 'p' and 'q'"
    )
    measurements.fault(rows[at_site[network.bus_node[bus]] != at_bus], "element", complaint)


def _wire_nodes(
    wiring: _SensorPlacement,
    configuration: Configuration,
    sensors: Sensors,
    measurements: Measurements,
) -> None:
    """Place the voltages, and the currents of buses, at their nodes."""
    is_bus_current = wiring.is_live & (sensors.kind >= CURRENT) & (sensors.table == BUS)
    if np.count_nonzero(is_bus_current):
        rows = is_bus_current.nonzero()[0]
        _check_bus_currents(measurements, rows, sensors.bus[rows], configuration)
        wiring.shift[is_bus_current & (sensors.kind == CURRENT_ANGLE)] = np.pi  # drawn, not fed in
    at_node = _is_voltage(sensors.kind) | is_bus_current
    wiring.quantities.terminal[at_node] = wiring.node[at_node]
    wiring.quantities.summed[at_node] = 0


def _of_phases(grid: Grid, single: Quantities, phase: Ints, source: Ints) -> Quantities:
    """Convert quantities from single-line to phase numbering.

    An angle without a phase is phase a's.
    """
    offset = np.where((phase >= 0) & (phase < FIRST_PAIR), phase, 0)
    is_pair = (phase >= FIRST_PAIR) & (phase < NEUTRAL)
    of_phase_a = np.where(single.terminal >= 0, grid.terminals_at(single.terminal)[:, 0], source)
    terminal = np.select(
        (is_pair, phase == NEUTRAL, of_phase_a >= 0),
        (
            voltage_terminals(grid, single.terminal, phase - FIRST_PAIR),
            neutral_terminals(grid, single.terminal),
            of_phase_a + offset,
        ),
        NO_TERMINAL,
    )
    is_of_all_phases = (phase < 0) & ~_is_angle(single.kind)
    return single._replace(
        kind=np.where(is_pair, LINE_TO_LINE, single.kind),
        terminal=np.where((terminal >= 0) & (terminal < len(grid.terminals.at)), terminal, -1),
        first=np.where(single.summed > 0, single.first + offset * single.stride, 0),
        stride=np.where(is_of_all_phases, single.stride, 0),
    )


def _phases_there(wiring: _SensorPlacement, network: Network) -> Bools:
    """Mark the phases (rows, 3) of each row's bus or branch end."""
    terminal = wiring.quantities.terminal
    return network.grid.phases_at(np.where(terminal >= 0, terminal, wiring.node))


def _phases_read(
    wiring: _SensorPlacement, network: Network, sensors: Sensors, measurements: Measurements
) -> Ints:
    """Return each row's position in `PHASES`.

    A blank takes the phase of a place that has only one.
    """
    phase = measurements.phase
    assert network.elements.only_phase is not None
    has_phase = _phases_there(wiring, network)
    exists = np.hstack((has_phase, has_phase & np.roll(has_phase, -1, axis=1)))
    is_named = wiring.is_live & (phase >= 0) & (phase < NEUTRAL)
    is_absent = is_named & ~exists[np.arange(len(phase)), phase.clip(0, NEUTRAL - 1)]
    measurements.fault(is_absent, "phase", "its bus or branch does not have this phase")
    measurements.raise_problems()
    only = np.where(has_phase.sum(axis=1) == 1, np.argmax(has_phase, axis=1), BLANK)
    of_element = np.append(network.elements.only_phase, -1)[element_of(network, sensors)]
    only = np.where((of_element >= 0) & (sensors.kind <= REACTIVE), of_element, only)
    return np.where(phase == BLANK, only, phase)


def _wire_phases(wiring: _SensorPlacement, network: Network, sensors: Sensors, phase: Ints) -> None:
    grid = network.grid
    reads_slack = np.append(network.elements.role, LOAD)[element_of(network, sensors)] == SLACK
    slack = np.searchsorted(grid.slack_sites, wiring.node[reads_slack])
    source = source_terminals(grid)[slack.clip(max=len(grid.slack.node) - 1)]
    wiring.source[reads_slack] = grid.terminals_at(source)[:, 0]
    wiring.source[~reads_slack & (sensors.table != BUS)] = NO_TERMINAL
    wiring.quantities.summed[reads_slack] = 0
    wiring.quantities = _of_phases(grid, wiring.quantities, phase, wiring.source)
    wiring.unit[sensors.kind == CURRENT] /= 3


def _refer_angles(
    quantities: Quantities, is_local: Bools, island: Ints, configuration: Configuration
) -> None:
    """Refer each angle to its island's reference or, if it is local, to the voltage there."""
    is_angle = _is_angle(quantities.kind)
    if np.count_nonzero(is_angle):
        grid = configuration.network.grid
        of_voltage = 2 * grid.terminals.at[quantities.terminal]
        reference = 2 * (grid.size + configuration.injections.size) + island
        quantities.relative_to[is_angle] = np.where(is_local, of_voltage, reference)[is_angle]


def _reactive_limits(network: Network, injection_of: Ints) -> ReactiveLimits:
    """Return the reactive limits of the nodes at which every generator has limits."""
    elements = network.elements
    regulated = network.grid.regulated.node
    if not len(regulated):
        return ReactiveLimits(regulated, regulated, np.zeros((0, 2)))
    position = np.full(network.grid.size + 1, -1)
    position[regulated] = np.arange(len(regulated))
    position = position[network.bus_node[elements.bus]]
    holds = (elements.role == MACHINE) & (injection_of >= 0) & (position >= 0)
    limited = np.isfinite(elements.mvar_limits).any(axis=1)
    machines = (holds & ~np.isin(position, position[holds & ~limited])).nonzero()[0]
    return ReactiveLimits(
        injection_of[machines], position[machines], elements.mvar_limits[machines]
    )


def with_sensors(
    configuration: Configuration, measurements: Measurements, sensors: Sensors
) -> Configuration:
    """Return a configuration with the same state, in which these sensors are read.

    Raises:
        InputError: With all faults that were noted in the measurements.
    """
    network = configuration.network
    grid = network.grid
    wiring = _at_buses(network, configuration.injections, sensors)
    for code in distinct(sensors.table[sensors.table > BUS]):
        _wire_table(wiring, code, configuration, sensors, measurements)
    _wire_nodes(wiring, configuration, sensors, measurements)
    measurements.raise_problems()
    phase = measurements.phase
    if grid.phases > 1:
        phase = _phases_read(wiring, network, sensors, measurements)
        _wire_phases(wiring, network, sensors, phase)
    island = grid.island[grid.phases * np.maximum(wiring.node, 0)]
    _refer_angles(wiring.quantities, measurements.is_local, island, configuration)

    rows = wiring.is_live.nonzero()[0]
    return replace(
        configuration,
        rows=rows,
        bus=sensors.bus[rows],
        phase=np.where(phase < FIRST_PAIR, phase, -1)[rows],
        island=island[rows],
        on_bus=sensors.table[rows] == BUS,
        quantities=wiring.quantities.take(rows),
        unit=wiring.unit[rows],
        shift=wiring.shift[rows],
    )


def without_sensors(rated: Rated, scale: float) -> Configuration:
    """Return the configuration in which nothing is read. `scale` is the MVA of the whole grid."""
    network = rated.network
    has_injection = marked(len(network.bus_node), rated.injections.bus)
    slack_sites = network.grid.slack_sites
    none = np.zeros(0, np.int64)
    return Configuration(
        network=network,
        injections=rated.injections._replace(scale=scale),
        injection_key=rated.key,
        injection_of=rated.injection_of,
        slack_key=np.array([(network.bus_node == site).argmax() for site in slack_sites]),
        junctions=(~has_injection & (network.bus_node >= 0)).nonzero()[0],
        reactive_limits=_reactive_limits(network, rated.injection_of),
        rows=none,
        bus=none,
        phase=none,
        island=none,
        on_bus=np.zeros(0, bool),
        quantities=Quantities.at(ACTIVE, none),
        unit=np.zeros(0),
        shift=np.zeros(0),
    )
