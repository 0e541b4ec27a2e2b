"""From a balanced state to the tables of `runpp`, with its columns and conventions."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grid.configuration import Configuration
from ..grid.network import SIDES, Branches, Couplers, Network, Switches, loading_percent
from ..grid.quantities import terminal_currents
from ..grid.state import Estimate
from ..linalg.arrays import Complexes, Floats, Ints, accumulate, real_pairs, side_by_side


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
_DEAD = np.nan, np.nan


class _Flows(NamedTuple):
    """The flows and voltages of a state.

    Each array has a last entry for dead places, at index -1.
    """

    power: Complexes  # by terminal, and so is the next
    current: Floats  # in MVA at 1 p.u.
    polar: Floats  # (nodes, 2): the magnitude, and the angle in degrees

    @classmethod
    def of(cls, network: Network, estimate: Estimate) -> "_Flows":
        grid = network.grid
        current = terminal_currents(grid, estimate.flow_voltage)
        power = estimate.flow_voltage[grid.terminals.at] * current.conj()
        polar = side_by_side(estimate.magnitude, np.angle(estimate.voltage, deg=True))
        return cls(np.append(power, 0), np.append(np.abs(current), 0), np.vstack((polar, _DEAD)))

    def current_ka(self, table: Branches) -> Floats:
        current = self.current[table.terminal] * table.ka_per_mva
        current[table.node < 0] = np.nan
        return current


def _branch_values(name: str, network: Network, flows: _Flows) -> Floats:
    """Return one table of branches, in the order of `_branch_columns`."""
    table = network.branches[name]
    power = flows.power[table.terminal]
    current = flows.current_ka(table)
    parts = [real_pairs(power), real_pairs(power.sum(axis=1, keepdims=True)), current]
    if name == "impedance":
        return np.hstack(parts)
    if name == "line":
        parts.append(_largest(current))
    polar = flows.polar.take(table.node, axis=0)
    parts.append(polar.reshape(len(polar), -1))
    if name == "trafo3w":
        parts.append(flows.polar[network.star_node, ::-1])
    load = current * polar[..., 0] if table.by_power else current
    return np.hstack((*parts, _largest(loading_percent(load, table.rated_ka))))


def _largest(by_side: Floats) -> Floats:
    """Return the largest of each row as a column. NumPy's `max` is slow on so short an axis."""
    return reduce(np.maximum, by_side.T)[:, None]


def _coupler_flows(couplers: Couplers, flows: _Flows, drawn: Complexes) -> tuple[Ints, Complexes]:
    """Return the couplers' positions, and the power into each at its first bus."""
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
        magnitude = flows.polar[table.node[rows, 0], 0]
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
    """Return for each table that has rows an array in the order of its rows and of `COLUMNS`."""
    network = configuration.network
    flows = _Flows.of(network, estimate)
    drawn = 0.0 - accumulate(
        configuration.injections.bus, estimate.injection, len(network.bus_node)
    )
    for table in network.shunts.values():
        np.add.at(drawn, table.bus, flows.power[table.terminal])
    values = {"bus": np.hstack((flows.polar[network.bus_node], real_pairs(drawn[:, None])))}
    for name in network.branches:
        values[name] = _branch_values(name, network, flows)
    if network.switches is not None:
        values["switch"] = _switch_values(network, network.switches, flows, drawn)
    if (shunts := network.shunts.get("shunt")) is not None:
        magnitude = np.nan_to_num(values["bus"][shunts.bus, :1])
        values["shunt"] = np.hstack((real_pairs(flows.power[shunts.terminal, None]), magnitude))
    return values
