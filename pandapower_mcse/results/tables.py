"""From a state to pandapower's result tables, with the power flow's columns and conventions."""

from typing import Any

import numpy as np
import pandas as pd
from pandas._libs.internals import BlockPlacement
from pandas.core.internals.blocks import NumpyBlock
from pandas.core.internals.managers import BlockManager

from ..grid.admittances import accumulate
from ..grid.configuration import Configuration
from ..grid.network import SIDES, Branches, Network, Switches, loading_percent
from ..grid.quantities import terminal_currents
from ..grid.state import Estimate
from ..linalg.arrays import Complexes, Floats
from .three_phases import COLUMNS_3PH, values_3ph


def _branch_columns(name: str) -> list[str]:
    sides = SIDES[name]
    columns = [column for s in sides for column in (f"p_{s}_mw", f"q_{s}_mvar")]
    columns += ["pl_mw", "ql_mvar", *(f"i_{s}_ka" for s in sides)]
    if name == "impedance":
        return columns
    columns += ["i_ka"] * (name == "line")
    columns += [column for s in sides for column in (f"vm_{s}_pu", f"va_{s}_degree")]
    columns += ["va_internal_degree", "vm_internal_pu"] * (name == "trafo3w")
    return [*columns, "loading_percent"]


COLUMNS = {
    "bus": pd.Index(["vm_pu", "va_degree", "p_mw", "q_mvar"]),
    **{name: pd.Index(_branch_columns(name)) for name in SIDES},
    "switch": pd.Index(["i_ka", "loading_percent", *_branch_columns("line")[:4]]),
    "shunt": pd.Index(["p_mw", "q_mvar", "vm_pu"]),
}
_DEAD = complex(np.nan, np.nan)
_NO_ROWS = pd.Index([], dtype=np.int64)


def _pairs(values: Complexes) -> Floats:
    """Real and imaginary parts in neighbouring columns."""
    return np.ascontiguousarray(values if values.ndim == 2 else values[:, None]).view(float)


class _Flows:
    """Arrays by node and terminal, with a last entry that index -1 finds for the dead ones."""

    def __init__(self, network: Network, estimate: Estimate) -> None:
        grid, voltage = network.grid, estimate.voltage
        current, count = terminal_currents(grid, estimate.flow_voltage), len(grid.terminals.at) + 1
        self.power, self._current = np.zeros(count, complex), np.zeros(count)
        np.abs(current, out=self._current[:-1])
        np.conjugate(current, out=current)
        np.multiply(estimate.flow_voltage[grid.terminals.at], current, out=self.power[:-1])
        self.polar = np.empty(grid.size + 1, complex)
        self.polar.real[:-1], self.polar[-1] = estimate.magnitude, _DEAD
        np.multiply(np.arctan2(voltage.imag, voltage.real), 180 / np.pi, out=self.polar.imag[:-1])

    def current_ka(self, table: Branches) -> Floats:
        current = self._current[table.terminal] * table.ka_per_mva
        current[table.node < 0] = np.nan
        return current


def _over_sides(operation: np.ufunc, values: Floats) -> Floats:
    """As a column. Reducing along so short an axis would take far longer."""
    found = operation(values[:, 0], values[:, 1])
    return (found if values.shape[1] == 2 else operation(found, values[:, 2]))[:, None]


def _branch_values(name: str, network: Network, flows: _Flows) -> Floats:
    table = network.branches[name]
    power, current = flows.power[table.terminal], flows.current_ka(table)
    parts = [_pairs(power), _over_sides(np.add, power).view(float), current]
    if name == "line":
        parts.append(_over_sides(np.maximum, current))
    if name != "impedance":
        parts.append(_pairs(flows.polar[table.node]))
        if name == "trafo3w":
            parts.append(_pairs(flows.polar[network.star_node])[:, ::-1])
        current = current * flows.polar[table.node].real if table.by_power else current
        parts.append(_over_sides(np.maximum, loading_percent(current, table.rated_ka)))
    return np.concatenate(parts, axis=1)


def _switch_values(network: Network, switches: Switches, flows: _Flows, drawn: Complexes) -> Floats:
    values = np.full((len(switches.labels), 6), np.nan)
    own, table = switches.has_impedance, switches.branches
    values[own, 0] = np.maximum(*flows.current_ka(table).T)[own]
    values[own, 2:] = _pairs(flows.power[table.terminal[own]])
    if (couplers := switches.couplers).order:
        beyond = (
            drawn + accumulate(couplers.bus, flows.power[couplers.terminal], len(drawn))
        ).tolist()
        for _, leaf, other, _ in couplers.order:
            beyond[other] += beyond[leaf]
        own, leaf, _, side = np.array(couplers.order).T
        power = np.array(beyond)[leaf] * (2 * side - 1)
        values[own, 2:] = _pairs(np.stack((power, -power), axis=1))
        values[own, 0] = (
            np.abs(power) / flows.polar[table.node[own, 0]].real * table.ka_per_mva[own, 0]
        )
    if (on := switches.line >= 0).any():
        values[on, 0] = np.maximum(*flows.current_ka(network.branches["line"]).T)[switches.line[on]]
    if (on := switches.trafo_side >= 0).any():
        values[on, 0] = flows.current_ka(network.branches["trafo"]).ravel()[switches.trafo_side[on]]
    values[~switches.closed, 0] = 0
    values[:, 1] = loading_percent(values[:, 0], switches.rated_ka)
    return values


def result_values(configuration: Configuration, estimate: Estimate | None) -> dict[str, Floats]:
    """By table, an array in the order of its rows and COLUMNS. Tables without rows are absent."""
    if estimate is None:
        return {}
    network, injections = configuration.network, configuration.injections
    if network.grid.phases > 1:
        return values_3ph(configuration, estimate)
    flows, buses = _Flows(network, estimate), len(network.bus_node)
    bus = np.zeros((buses, 2), complex)
    bus[:, 0], drawn = flows.polar[network.bus_node], bus[:, 1]
    np.subtract.at(drawn, injections.bus, estimate.injection)
    for table in network.shunts.values():
        np.add.at(drawn, table.bus, flows.power[table.terminal])
    values = {"bus": bus.view(float)}
    for name in network.branches:
        values[name] = _branch_values(name, network, flows)
    if network.switches is not None:
        values["switch"] = _switch_values(network, network.switches, flows, drawn)
    if (shunts := network.shunts.get("shunt")) is not None:
        magnitude = np.nan_to_num(values["bus"][shunts.bus, :1])
        values["shunt"] = np.hstack((_pairs(flows.power[shunts.terminal]), magnitude))
    return values


def columns_for(network: Network) -> dict[str, pd.Index]:
    return COLUMNS if network.grid.phases == 1 else COLUMNS_3PH


def row_labels(network: Network) -> dict[str, pd.Index]:
    tables: dict[str, Any] = {**network.branches, **network.shunts, "switch": network.switches}
    labels, columns = {"bus": network.bus_labels}, columns_for(network)
    for name, table in tables.items():
        if table and name in columns:
            labels[name] = table.labels
    return labels


def frame(values: Floats, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """Around these floats. The checks of pandas' constructor take longer than a small estimate."""
    block = NumpyBlock(values.T, BlockPlacement(slice(0, values.shape[1])), 2)
    manager = BlockManager((block,), [columns._view(), index._view()], verify_integrity=False)
    return pd.DataFrame._from_mgr(manager, manager.axes)


def write_tables(net: Any, network: Network, values: dict[str, Floats]) -> None:
    """Replace every res_*_est table. They take over the arrays, or else are left empty."""
    labels, suffix = row_labels(network), "_3ph_est" if network.grid.phases > 1 else "_est"
    for name, columns in columns_for(network).items():
        key = f"res_{name}{suffix}"
        if name in values:
            net[key] = frame(values[name], labels[name], columns)
        elif key not in net or len(net[key].index):
            net[key] = frame(np.empty((0, len(columns))), _NO_ROWS, columns)
    if "line" in values and network.line_ohm_per_km is not None and network.grid.phases == 1:
        net["res_line_est"]["r_ohm_per_km"] = network.line_ohm_per_km
