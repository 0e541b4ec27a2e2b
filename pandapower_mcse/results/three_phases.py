"""The tables of `runpp_3ph`, and the error bars of all their columns."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import Posterior
from ..grid.conductors import ROTATION
from ..grid.configuration import (
    Configuration,
    at_terminals,
    bus_quantities_by_phase,
)
from ..grid.network import SIDES, Branches, Network, loading_percent
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Quantities, terminal_currents
from ..grid.state import Estimate, voltage_of
from ..grid.three_phases import neutral_terminals, neutral_voltage_terminals, voltage_terminals
from ..linalg.arrays import Complexes, Floats, Ints, accumulate, real_pairs


def _names(forms: Iterable[str], sides: Iterable[str] = ("",)) -> list[str]:
    return [form.format(x, side) for side in sides for x in "abc" for form in forms]


def _branch_columns(name: str) -> pd.Index:
    sides = SIDES[name]
    columns = _names(("p_{}_{}_mw", "q_{}_{}_mvar"), sides) + _names(("pl_{}_mw", "ql_{}_mvar"))
    columns += _names([f"i_{{}}_{side}_ka" for side in sides])
    if name == "line":
        columns += [*_names(["i_{}_ka"]), "i_n_from_ka", "i_n_to_ka", "i_n_ka"]
    return pd.Index([*columns, *_names(["loading_{}_percent"]), "loading_percent"])


_NOTHING = complex(np.nan, np.nan)
_POLAR_COLUMNS = _names(("vm_{}_pu", "va_{}_degree"))
_POWER_COLUMNS = _names(("p_{}_mw", "q_{}_mvar"))
COLUMNS_3PH = {
    "bus": pd.Index([*_POLAR_COLUMNS, *_POWER_COLUMNS, "unbalance_percent"]),
    **{name: _branch_columns(name) for name in ("line", "trafo")},
}

_WITH_NEUTRALS = COLUMNS_3PH | {"bus": pd.Index([*COLUMNS_3PH["bus"], "vm_n_pu"])}


def columns_by_phase(network: Network) -> dict[str, pd.Index]:
    """Those of `runpp_3ph`, and the neutral's voltage if the grid has any."""
    return _WITH_NEUTRALS if network.grid.has_neutrals else COLUMNS_3PH


class _Parts(NamedTuple):
    """Of a table of branches, as values or as standard deviations. Currents are in kA."""

    power: Complexes  # (rows, 2, 3)
    loss: Complexes  # (rows, 3)
    current: Floats  # (rows, 2, 3)
    neutral: Floats  # (rows, 2)
    loading: Floats  # (rows, 2, 3)

    def table(self, name: str, values: "_Parts") -> Floats:
        """Where a column is the larger of several, `values` says which that is."""

        def of_largest(candidates: Floats, by: Floats) -> Floats:
            largest = np.argmax(np.nan_to_num(by, nan=-1), axis=1)
            return np.take_along_axis(candidates, largest[:, None], axis=1)

        count = len(self.loss)
        columns = [real_pairs(self.power), real_pairs(self.loss), self.current.transpose(0, 2, 1)]
        if name == "line":
            columns += [
                of_largest(self.current, values.current),
                self.neutral,
                of_largest(self.neutral, values.neutral),
            ]
        columns += [
            of_largest(self.loading, values.loading),
            of_largest(self.loading.reshape(count, 6), values.loading.reshape(count, 6)),
        ]
        return np.hstack([part.reshape(count, -1) for part in columns])


def _parts(
    network: Network,
    table: Branches,
    power: Complexes,
    loss: Complexes,
    current: Floats,
    neutral: Floats,
) -> _Parts:
    """With the currents in kA, from MVA at 1 p.u.; and NaN for a phase that is not there."""
    exists = network.grid.phases_at(table.terminal)
    per_mva = np.where(table.node < 0, np.nan, 3 * table.ka_per_mva)
    current = np.where(exists, current * per_mva[..., None], np.nan)
    return _Parts(
        power=np.where(exists, power, _NOTHING),
        loss=np.where(exists.any(axis=1), loss, _NOTHING),
        current=current,
        neutral=neutral * per_mva,
        loading=loading_percent(current, table.rated_ka[..., None]),
    )


def _flows(network: Network, table: Branches, voltage: Complexes, current: Complexes) -> _Parts:
    grid = network.grid
    terminal = grid.terminals_at(table.terminal)
    is_live = table.terminal >= 0
    neutral = np.where(is_live, current[neutral_terminals(grid, table.terminal)], 0)
    current = np.where(is_live[..., None], current[terminal], 0)
    voltage = voltage[grid.terminals.at[terminal]]
    power = np.where(current == 0, 0, voltage * current.conj())
    parts = _parts(network, table, power, power.sum(axis=1), np.abs(current), np.abs(neutral))
    return parts._replace(loading=parts.loading * np.abs(voltage)) if table.by_power else parts


def _with_a_neutral(network: Network) -> tuple[Ints, Ints]:
    """The buses that have one, and the terminals of its voltage."""
    site = network.bus_node
    buses = np.flatnonzero((site >= 0) & (network.grid.neutral_node[site] >= 0))
    return buses, neutral_voltage_terminals(network.grid, site[buses])


def _bus_table(
    network: Network, polar: Floats, power: Floats, unbalance: Floats, neutral: Floats
) -> Floats:
    """`polar` and `power` are (buses, 6). `neutral` is of the buses that have one."""
    exists = network.bus_phases
    by_phase = np.where(np.tile(exists.repeat(2, axis=1), 2), np.hstack((polar, power)), np.nan)
    columns = [by_phase, np.where(exists.all(axis=1), unbalance, np.nan)]
    if network.grid.has_neutrals:
        columns.append(np.full(len(exists), np.nan))
        columns[-1][_with_a_neutral(network)[0]] = neutral
    return np.column_stack(columns)


def _drawn_by_phase(
    configuration: Configuration, estimate: Estimate, current: Complexes
) -> Complexes:
    """(buses, 3): what the injections draw, and at a slack what its source does."""
    network = configuration.network
    injections = configuration.injections
    buses = np.arange(len(network.bus_node))
    non_slack = injections.non_slack
    cell = 3 * injections.bus[non_slack] + injections.node[non_slack] % 3
    drawn = 0.0 - accumulate(cell, estimate.injection[non_slack], 3 * len(buses))
    terminal = bus_quantities_by_phase(network, injections, ACTIVE, buses).terminal
    at_source = terminal >= 0
    voltage = estimate.flow_voltage[network.grid.terminals.at[terminal[at_source]]]
    drawn[at_source] += voltage * current[terminal[at_source]].conj()
    return drawn.reshape(-1, 3)


def values_3ph(configuration: Configuration, estimate: Estimate) -> dict[str, Floats]:
    """By table that has rows, an array in the order of those and of its columns."""
    network = configuration.network
    current = terminal_currents(network.grid, estimate.flow_voltage)
    nodes = network.grid.nodes_at(network.bus_node.clip(0))
    voltage = estimate.voltage[nodes]
    polar = real_pairs(estimate.magnitude[nodes] + 1j * np.angle(voltage, deg=True))
    unbalance = 100 * np.abs(voltage @ ROTATION) / (np.abs(voltage @ ROTATION.conj()) + 1e-300)
    polar[network.bus_node < 0] = unbalance[network.bus_node < 0] = np.nan
    drawn = real_pairs(_drawn_by_phase(configuration, estimate, current))
    neutral = np.abs(current[_with_a_neutral(network)[1]])
    values = {"bus": _bus_table(network, polar, drawn, unbalance, neutral)}
    for name in COLUMNS_3PH.keys() & network.branches.keys():
        parts = _flows(network, network.branches[name], estimate.flow_voltage, current)
        values[name] = parts.table(name, parts)
    return values


def _bus_std(network: Network, posterior: Posterior) -> Floats:
    grid = network.grid
    injections = posterior.fit.equations.injections
    buses = len(network.bus_node)
    live = np.flatnonzero(network.bus_node >= 0)
    site = network.bus_node[live]

    def std_by_phase(quantities: Quantities) -> Floats:
        return np.sqrt(posterior.variance(quantities)).reshape(-1, 3)

    polar = np.full((buses, 3, 2), np.nan)
    polar[live, :, 0] = std_by_phase(at_terminals(grid, MAGNITUDE, site))
    polar[live, :, 1] = std_by_phase(at_terminals(grid, ANGLE, site)) * (180 / np.pi)
    power = np.zeros((buses, 3, 2))
    for column, kind in enumerate((ACTIVE, REACTIVE)):
        power[live, :, column] = std_by_phase(
            bus_quantities_by_phase(network, injections, kind, live)
        )
    unbalance = np.full(buses, np.nan)
    negative_sequence = voltage_terminals(grid, site, 3)
    unbalance[live] = 100 * np.sqrt(posterior.current_variance(negative_sequence))
    neutral = np.sqrt(posterior.current_variance(_with_a_neutral(network)[1]))
    return _bus_table(network, polar.reshape(buses, 6), power.reshape(buses, 6), unbalance, neutral)


def _branch_std(network: Network, table: Branches, posterior: Posterior) -> _Parts:
    grid = network.grid
    count = len(table.terminal)
    live = table.terminal[:, 0] >= 0
    terminal = grid.terminals_at(table.terminal[live])
    power = np.zeros((count, 2, 3), complex)
    loss = np.zeros((count, 3), complex)
    for kind, unit in (ACTIVE, 1), (REACTIVE, 1j):
        # Both ends of each phase side by side, so that joining their rows gives the loss.
        ends = Quantities.at(kind, terminal.transpose(0, 2, 1).ravel())
        rows = posterior.linearised(ends).jacobian
        std = np.sqrt(posterior.system.variances(rows))
        power[live] += unit * std.reshape(-1, 3, 2).transpose(0, 2, 1)
        both_ends = rows._replace(indptr=rows.indptr[::2].copy())
        loss[live] += unit * np.sqrt(posterior.system.variances(both_ends)).reshape(-1, 3)
    current = np.zeros((count, 2, 3))
    current[live] = np.sqrt(posterior.current_variance(terminal.ravel())).reshape(terminal.shape)
    neutrals = neutral_terminals(grid, table.terminal[live].ravel())
    neutral = np.zeros((count, 2))
    neutral[live] = np.sqrt(posterior.current_variance(neutrals)).reshape(-1, 2)
    return _parts(network, table, power, loss, current, neutral)


def std_3ph(name: str, network: Network, posterior: Posterior) -> Floats:
    """The posterior's standard deviation of every column of one table."""
    if name == "bus":
        return _bus_std(network, posterior)
    table = network.branches[name]
    voltage = voltage_of(posterior.fit.state, network.grid.size)
    values = _flows(network, table, voltage, terminal_currents(network.grid, voltage))
    return _branch_std(network, table, posterior).table(name, values)
