"""From a balanced state to the tables of `runpp`, with its columns and conventions."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grid.configuration import Configuration
from ..grid.network import SIDES, Branches, Couplers, Network, Switches, loading_percent
from ..grid.quantities import size_of, terminal_currents
from ..grid.state import Estimate
from ..linalg.arrays import Complexes, Floats, Ints, accumulate, real_pairs
from ..linalg.compiling import compiled, subroutine


def _branch_columns(name: str) -> list[str]:
    sides = SIDES[name]
    columns = [column for side in sides for column in (f"p_{side}_mw", f"q_{side}_mvar")]
    columns += ["pl_mw", "ql_mvar", *(f"i_{side}_ka" for side in sides)]
    if name == "impedance":
        return columns
    if name == "line":
        columns.append("i_ka")
    columns += [column for side in sides for column in (f"vm_{side}_pu", f"va_{side}_degree")]
    if name == "trafo3w":
        columns += ["va_internal_degree", "vm_internal_pu"]
    return [*columns, "loading_percent"]


COLUMNS = {
    "bus": pd.Index(["vm_pu", "va_degree", "p_mw", "q_mvar"]),
    **{name: pd.Index(_branch_columns(name)) for name in SIDES},
    "switch": pd.Index(["i_ka", "loading_percent", *_branch_columns("line")[:4]]),
    "shunt": pd.Index(["p_mw", "q_mvar", "vm_pu"]),
}
_WIDTHS = {name: len(columns) for name, columns in COLUMNS.items()}
_DEAD = complex(np.nan, np.nan)


class _Flows(NamedTuple):
    """Each array has a last entry for the dead, which index -1 finds."""

    power: Complexes  # by terminal, and so is the next
    current: Floats  # in MVA at 1 p.u.
    polar: Complexes  # by node, the magnitude plus j times the angle in degrees

    @classmethod
    def of(cls, network: Network, estimate: Estimate) -> "_Flows":
        grid = network.grid
        current = terminal_currents(grid, estimate.flow_voltage)
        count = len(current) + 1
        flows = cls(np.zeros(count, complex), np.zeros(count), np.empty(grid.size + 1, complex))
        angle = np.arctan2(estimate.voltage.imag, estimate.voltage.real)
        magnitude = np.ascontiguousarray(estimate.magnitude)
        _fill_flows(grid.terminals.at, estimate.flow_voltage, current, magnitude, angle, flows)
        return flows

    def current_ka(self, table: Branches) -> Floats:
        current = self.current[table.terminal] * table.ka_per_mva
        current[table.node < 0] = np.nan
        return current


@compiled
def _fill_flows(
    node: Ints,
    voltage: Complexes,
    current: Complexes,
    magnitude: Floats,
    angle: Floats,
    flows: _Flows,
) -> None:
    for t in range(len(current)):
        flows.power[t] = voltage[node[t]] * current[t].conjugate()
        flows.current[t] = size_of(current[t])
    for i in range(len(angle)):
        flows.polar[i] = complex(magnitude[i], angle[i] * (180 / math.pi))
    flows.polar[-1] = _DEAD


@compiled
def _fill_buses(
    node: Ints, polar: Complexes, bus: Ints, injection: Complexes, values: Complexes
) -> None:
    """`values` come as zeros: (buses, 2), for the voltage and the power that is drawn."""
    for b in range(len(node)):
        values[b, 0] = polar[node[b]]
    for i in range(len(bus)):
        values[bus[i], 1] -= injection[i]


class _Places(NamedTuple):
    """Where the parts of a branch's row begin, after its powers and losses; -1 if it lacks one."""

    largest_current: int
    polar: int


_PLACES = {
    name: _Places(*COLUMNS[name].get_indexer(["i_ka", f"vm_{sides[0]}_pu"]).tolist())
    for name, sides in SIDES.items()
}


@compiled
def _fill_branches(
    flows: _Flows,
    node: Ints,
    terminal: Ints,
    ka_per_mva: Floats,
    rated_ka: Floats,
    by_power: bool,
    places: _Places,
    values: Floats,
) -> None:
    """The arrays after `flows` are those of `Branches`. A star point's columns are left open."""
    rows, sides = node.shape
    for b in range(rows):
        loss = 0j
        largest = loading = -math.inf
        for side in range(sides):
            power = flows.power[terminal[b, side]]
            polar = flows.polar[node[b, side]]
            current = flows.current[terminal[b, side]] * ka_per_mva[b, side]
            current = current if node[b, side] >= 0 else math.nan
            values[b, 2 * side] = power.real
            values[b, 2 * side + 1] = power.imag
            values[b, 2 * sides + 2 + side] = current
            if places.polar >= 0:
                values[b, places.polar + 2 * side] = polar.real
                values[b, places.polar + 2 * side + 1] = polar.imag
            loss += power
            largest = _larger(largest, current)
            load = current * polar.real if by_power else current
            rated = rated_ka[b, side]
            loading = _larger(loading, 100 * (load / rated) if rated != 0 else math.inf)
        values[b, 2 * sides] = loss.real
        values[b, 2 * sides + 1] = loss.imag
        if places.largest_current >= 0:
            values[b, places.largest_current] = largest
        if places.polar >= 0:
            values[b, -1] = loading


@subroutine
def _larger(a: float, b: float) -> float:
    """NaN if either is."""
    return a if a > b or a != a else b


def _branch_values(name: str, network: Network, flows: _Flows) -> Floats:
    table = network.branches[name]
    values = np.empty((len(table.node), _WIDTHS[name]))
    node, terminal, ka_per_mva, rated_ka = map(
        np.ascontiguousarray, (table.node, table.terminal, table.ka_per_mva, table.rated_ka)
    )
    _fill_branches(
        flows, node, terminal, ka_per_mva, rated_ka, table.by_power, _PLACES[name], values
    )
    if name == "trafo3w":
        star = flows.polar[network.star_node]
        values[:, -3] = star.imag
        values[:, -2] = star.real
    return values


def _coupler_flows(couplers: Couplers, flows: _Flows, drawn: Complexes) -> tuple[Ints, Complexes]:
    """The couplers' positions, and the power into each at its first bus: all that lies beyond."""
    beyond = (drawn + accumulate(couplers.bus, flows.power[couplers.terminal], len(drawn))).tolist()
    for coupler in couplers.order:
        beyond[coupler.next_bus] += beyond[coupler.leaf]
    switch, leaf, _, leaf_side = np.array(couplers.order).T
    return switch, np.array(beyond)[leaf] * np.where(leaf_side == 1, 1, -1)


def _switch_values(network: Network, switches: Switches, flows: _Flows, drawn: Complexes) -> Floats:
    table = switches.branches
    values = np.full((len(switches.labels), len(COLUMNS["switch"])), np.nan)
    current = values[:, 0]
    powers = values[:, 2:]
    is_branch = switches.has_impedance
    current[is_branch] = np.maximum(*flows.current_ka(table).T)[is_branch]
    powers[is_branch] = real_pairs(flows.power[table.terminal[is_branch]])
    if switches.couplers.order:
        rows, power = _coupler_flows(switches.couplers, flows, drawn)
        powers[rows] = real_pairs(np.stack((power, -power), axis=1))
        magnitude = flows.polar[table.node[rows, 0]].real
        current[rows] = np.abs(power) / magnitude * table.ka_per_mva[rows, 0]
    on_line = switches.line >= 0
    if on_line.any():
        of_lines = np.maximum(*flows.current_ka(network.branches["line"]).T)
        current[on_line] = of_lines[switches.line[on_line]]
    on_trafo = switches.trafo_side >= 0
    if on_trafo.any():
        of_trafos = flows.current_ka(network.branches["trafo"]).ravel()
        current[on_trafo] = of_trafos[switches.trafo_side[on_trafo]]
    current[~switches.closed] = 0
    values[:, 1] = loading_percent(current, switches.rated_ka)
    return values


def balanced_values(configuration: Configuration, estimate: Estimate) -> dict[str, Floats]:
    """By table that has rows, an array in the order of those and of `COLUMNS`."""
    network = configuration.network
    flows = _Flows.of(network, estimate)
    bus = np.zeros((len(network.bus_node), 2), complex)
    _fill_buses(
        network.bus_node, flows.polar, configuration.injections.bus, estimate.injection, bus
    )
    drawn = bus[:, 1]
    for table in network.shunts.values():
        np.add.at(drawn, table.bus, flows.power[table.terminal])
    values = {"bus": bus.view(float)}
    for name in network.branches:
        values[name] = _branch_values(name, network, flows)
    if network.switches is not None:
        values["switch"] = _switch_values(network, network.switches, flows, drawn)
    if (shunts := network.shunts.get("shunt")) is not None:
        magnitude = np.nan_to_num(values["bus"][shunts.bus, :1])
        values["shunt"] = np.hstack((real_pairs(flows.power[shunts.terminal, None]), magnitude))
    return values
