"""The tables of `runpp_3ph`, and the error bars of all their columns."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import Posterior
from ..grid.admittances import Grid
from ..grid.conductors import TO_PHASES
from ..grid.configuration import (
    Configuration,
    at_terminals,
    bus_quantities_by_phase,
    source_of_bus,
)
from ..grid.network import LINE_TO_LINE_COLUMNS, NEUTRAL_COLUMN, SIDES, Branches, Network
from ..grid.quantities import (
    ACTIVE,
    ANGLE,
    MAGNITUDE,
    REACTIVE,
    Quantities,
    terminal_currents,
)
from ..grid.state import Estimate, grid_at, voltage_of
from ..grid.three_phases import neutral_terminals, neutral_voltage_terminals, voltage_terminals
from ..linalg.arrays import Bools, Complexes, Floats, Ints, real_pairs
from ..linalg.compiling import compiled


def _names(forms: Iterable[str], sides: Iterable[str] = ("",)) -> list[str]:
    return [form.format(x, side) for side in sides for x in "abc" for form in forms]


def _branch_columns(name: str) -> pd.Index:
    sides = SIDES[name]
    columns = _names(("p_{}_{}_mw", "q_{}_{}_mvar"), sides) + _names(("pl_{}_mw", "ql_{}_mvar"))
    columns += _names([f"i_{{}}_{side}_ka" for side in sides])
    if name == "line":
        columns += [*_names(["i_{}_ka"]), "i_n_from_ka", "i_n_to_ka", "i_n_ka"]
    return pd.Index([*columns, *_names(["loading_{}_percent"]), "loading_percent"])


_POLAR_COLUMNS = _names(("vm_{}_pu", "va_{}_degree"))
_POWER_COLUMNS = _names(("p_{}_mw", "q_{}_mvar"))
COLUMNS_3PH = {
    "bus": pd.Index([*_POLAR_COLUMNS, *_POWER_COLUMNS, "unbalance_percent"]),
    **{name: _branch_columns(name) for name in ("line", "trafo")},
}


@cache
def _with_further_voltages(further: tuple[str, ...]) -> dict[str, pd.Index]:
    return COLUMNS_3PH | {"bus": pd.Index([*COLUMNS_3PH["bus"], *further])}


def columns_by_phase(network: Network) -> dict[str, pd.Index]:
    """Return the columns of `runpp_3ph`, with the voltages of any neutrals and deltas."""
    return _with_further_voltages(network.further_voltages)


class _BranchFlows(NamedTuple):
    """The flows of a table of branches, as values or standard deviations.

    Currents are in MVA at 1 p.u.
    """

    power: Complexes  # (rows, 2, 3)
    loss: Complexes  # (rows, 3)
    current: Floats  # (rows, 2, 3)
    load: Floats  # the same, times the voltage where the loading is by power
    neutral: Floats  # (rows, 2)


class _BranchEnds(NamedTuple):
    """The terminals and ratings of a table of branches. Arrays are (rows, 2)."""

    terminal: Ints  # that of phase a, which those of b and c follow; -1 if it is dead
    neutral: Ints  # the terminal of the neutral
    ka_per_mva: Floats  # NaN where there is no voltage
    rated_ka: Floats
    exists: Bools  # by terminal of the grid

    @classmethod
    def of(cls, grid: Grid, table: Branches) -> "_BranchEnds":
        first = grid.phases * (table.terminal - grid.sites) + grid.size
        return cls(
            terminal=np.where(table.terminal >= 0, first, -1),
            neutral=neutral_terminals(grid, table.terminal),
            ka_per_mva=np.where(table.node < 0, np.nan, 3 * table.ka_per_mva),
            rated_ka=np.ascontiguousarray(table.rated_ka),
            exists=grid.exists,
        )


# Where the parts of a branch's row begin. A transformer's has no _LARGEST or _NEUTRAL.
_LOSS = 12
_CURRENT = 18
_LARGEST = 24
_NEUTRAL = 27
_LOADING = -4


@compiled
def _fill_rows(ends: _BranchEnds, parts: _BranchFlows, values: _BranchFlows, rows: Floats) -> None:
    """Fill a table, which comes as NaN, with `parts`.

    Where a column is the largest of several, `values` says which that is.
    """
    is_line = rows.shape[1] > _NEUTRAL + 3
    for b in range(len(rows)):
        row = rows[b]
        worst = -1.0
        for phase in range(3):
            most = highest = -1.0
            for side in range(2):
                terminal = ends.terminal[b, side]
                if terminal >= 0 and not ends.exists[terminal + phase]:
                    continue
                ka = ends.ka_per_mva[b, side]
                rated = ends.rated_ka[b, side]
                row[6 * side + 2 * phase] = parts.power[b, side, phase].real
                row[6 * side + 2 * phase + 1] = parts.power[b, side, phase].imag
                row[_LOSS + 2 * phase] = parts.loss[b, phase].real
                row[_LOSS + 2 * phase + 1] = parts.loss[b, phase].imag
                row[_CURRENT + 2 * phase + side] = ka * parts.current[b, side, phase]
                if is_line and ka * values.current[b, side, phase] > most:
                    most = ka * values.current[b, side, phase]
                    row[_LARGEST + phase] = ka * parts.current[b, side, phase]
                per_mva = 100 * ka / rated
                loading = per_mva * parts.load[b, side, phase] if rated else np.inf
                usage = per_mva * values.load[b, side, phase] if rated else np.inf
                if usage > highest:
                    highest = usage
                    row[_LOADING + phase] = loading
                if usage > worst:
                    worst = usage
                    row[-1] = loading
        most = -1.0
        for side in range(2 if is_line else 0):
            row[_NEUTRAL + side] = ends.ka_per_mva[b, side] * parts.neutral[b, side]
            if ends.ka_per_mva[b, side] * values.neutral[b, side] > most:
                most = ends.ka_per_mva[b, side] * values.neutral[b, side]
                row[_NEUTRAL + 2] = row[_NEUTRAL + side]


def _table(name: str, ends: _BranchEnds, parts: _BranchFlows, values: _BranchFlows) -> Floats:
    rows = np.full((len(ends.terminal), len(COLUMNS_3PH[name])), np.nan)
    _fill_rows(ends, parts, values, rows)
    return rows


def _flows(grid: Grid, ends: _BranchEnds, by_power: bool, voltage: Complexes) -> _BranchFlows:
    """Return the flows at these node voltages. They are 0 at a dead end, and in an absent phase."""
    is_live = ends.terminal >= 0
    terminal = ends.terminal[..., None] + np.arange(3)
    currents = terminal_currents(grid, voltage)
    current = np.where(is_live[..., None] & grid.exists[terminal], currents[terminal], 0)
    at_terminal = voltage[grid.terminals.at[terminal]]
    power = np.where(current != 0, at_terminal * current.conj(), 0)
    size = np.abs(current)
    return _BranchFlows(
        power=power,
        loss=power[:, 0] + power[:, 1],
        current=size,
        load=size * np.abs(at_terminal) if by_power else size,
        neutral=np.where(is_live, np.abs(currents[ends.neutral]), 0),
    )


def _with_a_neutral(network: Network) -> tuple[Ints, Ints]:
    """Return the buses that have a neutral, and the terminals of its voltage."""
    site = network.bus_node
    buses = np.flatnonzero((site >= 0) & (network.grid.neutral_node[site] >= 0))
    return buses, neutral_voltage_terminals(network.grid, site[buses])


def _bus_table(
    network: Network,
    polar: Floats,
    power: Floats,
    unbalance: Floats,
    size_at: Callable[[Ints], Floats],
) -> Floats:
    """Build the table of buses.

    `polar` and `power` are (buses, 6), and `size_at` gives the cells of the voltages' terminals.
    """
    table = np.full((len(polar), len(columns_by_phase(network)["bus"])), np.nan)
    has_phase = network.bus_phases
    has_column = has_phase.repeat(2, axis=1)
    np.copyto(table[:, :6], polar, where=has_column)
    np.copyto(table[:, 6:12], power, where=has_column)
    np.copyto(table[:, 12], unbalance, where=has_phase[:, 0] & has_phase[:, 1] & has_phase[:, 2])
    grid = network.grid
    if NEUTRAL_COLUMN in network.further_voltages:
        buses, terminals = _with_a_neutral(network)
        table[buses, 13] = size_at(terminals)
    if LINE_TO_LINE_COLUMNS[0] in network.further_voltages:
        pairs = voltage_terminals(grid, network.bus_node[:, None], np.arange(3))
        has_pair = grid.exists[pairs] & (network.bus_node[:, None] >= 0)
        table[:, -3:][has_pair] = size_at(pairs[has_pair])
    return table


def _drawn_by_phase(configuration: Configuration, estimate: Estimate) -> Complexes:
    """Return the power (buses, 3) that the injections draw,
    and at a slack that its source draws.
    """
    network = configuration.network
    grid = network.grid
    injections = configuration.injections
    non_slack = injections.non_slack
    drawn = np.zeros((len(network.bus_node), 3), complex)
    cell = 3 * injections.bus[non_slack] + injections.node[non_slack] % 3
    np.subtract.at(drawn.ravel(), cell, estimate.injection[non_slack])
    bus, source = source_of_bus(grid, injections)
    terminal = source[:, None] + np.arange(3)
    current = terminal_currents(grid, estimate.flow_voltage, terminal.ravel()).reshape(-1, 3)
    drawn[bus] += estimate.flow_voltage[grid.terminals.at[terminal]] * current.conj()
    return drawn


def _unbalance_percent(voltage: Complexes) -> Floats:
    """Return the unbalance of (buses, 3) voltages.

    A matrix product would leave BLAS's threads spinning.
    """
    a, b, c = voltage.T
    negative, positive = (np.abs(x * a + y * b + z * c) for x, y, z in TO_PHASES.T[1:])
    return 100 * negative / (positive + 1e-300)


def values_3ph(configuration: Configuration, estimate: Estimate) -> dict[str, Floats]:
    """Return for each table that has rows an array in the order of its rows and columns."""
    network = configuration.network
    phases = slice(3 * network.grid.sites)
    voltage = estimate.voltage[phases].reshape(-1, 3).take(network.bus_node, axis=0)
    polar = np.empty((len(voltage), 6))
    polar[:, ::2] = estimate.magnitude[phases].reshape(-1, 3).take(network.bus_node, axis=0)
    polar[:, 1::2] = np.angle(voltage, deg=True)
    unbalance = _unbalance_percent(voltage)
    polar[network.bus_node < 0] = unbalance[network.bus_node < 0] = np.nan
    drawn = real_pairs(_drawn_by_phase(configuration, estimate))

    def size_at(terminals: Ints) -> Floats:
        return np.abs(terminal_currents(network.grid, estimate.flow_voltage, terminals))

    values = {"bus": _bus_table(network, polar, drawn, unbalance, size_at)}
    for name in COLUMNS_3PH.keys() & network.branches.keys():
        table = network.branches[name]
        ends = _BranchEnds.of(network.grid, table)
        flows = _flows(network.grid, ends, table.by_power, estimate.flow_voltage)
        values[name] = _table(name, ends, flows, flows)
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

    def std_at(terminals: Ints) -> Floats:
        return np.sqrt(posterior.current_variance(terminals))

    return _bus_table(network, polar.reshape(buses, 6), power.reshape(buses, 6), unbalance, std_at)


def _branch_std(network: Network, table: Branches, posterior: Posterior) -> _BranchFlows:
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
    return _BranchFlows(power, loss, current, current, neutral)


def std_3ph(name: str, network: Network, posterior: Posterior) -> Floats:
    """Return the posterior's standard deviation of every column of one table."""
    if name == "bus":
        return _bus_std(network, posterior)
    table = network.branches[name]
    grid = network.grid
    ends = _BranchEnds.of(grid, table)
    voltage = voltage_of(posterior.fit.state, grid.size)
    values = _flows(grid_at(grid, posterior.fit.state), ends, table.by_power, voltage)
    return _table(name, ends, _branch_std(network, table, posterior), values)
