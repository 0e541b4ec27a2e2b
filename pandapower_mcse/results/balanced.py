"""From a balanced state to the tables of `runpp`, with its columns and conventions."""

import numpy as np
import pandas as pd

from ..grid.configuration import Configuration
from ..grid.network import SIDES, Branches, Couplers, Network, Switches, loading_percent
from ..grid.quantities import terminal_currents
from ..grid.state import Estimate
from ..linalg.arrays import Complexes, Floats, Ints, accumulate, real_pairs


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
_DEAD = complex(np.nan, np.nan)


class _Flows:
    """Each array has a last entry for the dead, which index -1 finds.

    Attributes:
        power: By terminal.
        polar: By node, the magnitude plus j times the angle in degrees.
    """

    def __init__(self, network: Network, estimate: Estimate) -> None:
        grid = network.grid
        voltage = estimate.voltage
        current = terminal_currents(grid, estimate.flow_voltage)
        # In place, since fresh memory is much of the time on a large grid.
        self._current = np.zeros(len(current) + 1)
        np.abs(current, out=self._current[:-1])
        self.power = np.zeros(len(current) + 1, complex)
        np.conjugate(current, out=current)
        np.multiply(estimate.flow_voltage[grid.terminals.at], current, out=self.power[:-1])
        self.polar = np.empty(grid.size + 1, complex)
        self.polar.real[:-1] = estimate.magnitude
        np.multiply(np.arctan2(voltage.imag, voltage.real), 180 / np.pi, out=self.polar.imag[:-1])
        self.polar[-1] = _DEAD

    def current_ka(self, table: Branches) -> Floats:
        current = self._current[table.terminal] * table.ka_per_mva
        current[table.node < 0] = np.nan
        return current


def _over_sides(operation: np.ufunc, values: Floats) -> Floats:
    """As a column. Reducing along so short an axis would take far longer."""
    reduced = operation(values[:, 0], values[:, 1])
    if values.shape[1] == 3:
        reduced = operation(reduced, values[:, 2])
    return reduced[:, None]


def _branch_values(name: str, network: Network, flows: _Flows) -> Floats:
    table = network.branches[name]
    power = flows.power[table.terminal]
    current = flows.current_ka(table)
    parts = [real_pairs(power), _over_sides(np.add, power).view(float), current]
    if name == "line":
        parts.append(_over_sides(np.maximum, current))
    if name != "impedance":
        parts.append(real_pairs(flows.polar[table.node]))
        if name == "trafo3w":
            parts.append(real_pairs(flows.polar[network.star_node, None])[:, ::-1])
        if table.by_power:
            current = current * flows.polar[table.node].real
        parts.append(_over_sides(np.maximum, loading_percent(current, table.rated_ka)))
    return np.concatenate(parts, axis=1)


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
    flows = _Flows(network, estimate)
    bus = np.zeros((len(network.bus_node), 2), complex)
    bus[:, 0] = flows.polar[network.bus_node]
    drawn = bus[:, 1]
    np.subtract.at(drawn, configuration.injections.bus, estimate.injection)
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
