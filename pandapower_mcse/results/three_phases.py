"""The tables of `runpp_3ph`, and the error bars of all their columns."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import Posterior
from ..grid.admittances import accumulate
from ..grid.configuration import Configuration, at_terminals, bus_quantities, each_phase
from ..grid.network import SIDES, Branches, Network, loading_percent
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Quantities, terminal_currents
from ..grid.state import Estimate, voltage_of
from ..grid.three_phases import ROTATION, neutral_terminals, voltage_terminals
from ..linalg.arrays import Complexes, Floats


def _names(forms: Iterable[str], sides: Iterable[str] = ("",)) -> list[str]:
    return [form.format(x, side) for side in sides for x in "abc" for form in forms]


def _branch_columns(name: str) -> pd.Index:
    sides = SIDES[name]
    columns = _names(("p_{}_{}_mw", "q_{}_{}_mvar"), sides) + _names(("pl_{}_mw", "ql_{}_mvar"))
    columns += _names([f"i_{{}}_{side}_ka" for side in sides])
    if name == "line":
        columns += [*_names(["i_{}_ka"]), "i_n_from_ka", "i_n_to_ka", "i_n_ka"]
    return pd.Index([*columns, *_names(["loading_{}_percent"]), "loading_percent"])


COLUMNS_3PH = {
    "bus": pd.Index(
        [
            *_names(("vm_{}_pu", "va_{}_degree")),
            *_names(("p_{}_mw", "q_{}_mvar")),
            "unbalance_percent",
        ]
    ),
    **{name: _branch_columns(name) for name in ("line", "trafo")},
}


class _Parts(NamedTuple):
    """Of a table of branches, as values or as standard deviations. Currents are in kA."""

    power: Complexes  # (rows, 2, 3)
    loss: Complexes  # (rows, 3)
    current: Floats  # (rows, 2, 3)
    neutral: Floats  # (rows, 2)
    loading: Floats  # (rows, 2, 3)

    def table(self, name: str, values: "_Parts") -> Floats:
        """Where a column is the larger of several, `values` says which that is."""

        def of_largest(own: Floats, by: Floats) -> Floats:
            return np.take_along_axis(own, np.argmax(np.nan_to_num(by), axis=1)[:, None], axis=1)

        count = len(self.loss)
        columns = [_pairs(self.power), _pairs(self.loss), self.current.transpose(0, 2, 1)]
        if name == "line":
            columns += [
                of_largest(self.current, values.current),
                self.neutral,
                of_largest(self.neutral, values.neutral),
            ]
        columns += [
            of_largest(self.loading, values.loading),
            of_largest(*(x.reshape(count, 6) for x in (self.loading, values.loading))),
        ]
        return np.hstack([part.reshape(count, -1) for part in columns])


def _pairs(values: Complexes) -> Floats:
    return np.ascontiguousarray(values).view(float)


def _parts(
    table: Branches, power: Complexes, loss: Complexes, current: Floats, neutral: Floats
) -> _Parts:
    """From MVA at 1 p.u."""
    per_mva = np.where(table.node < 0, np.nan, 3 * table.ka_per_mva)
    current = current * per_mva[..., None]
    return _Parts(
        power, loss, current, neutral * per_mva, loading_percent(current, table.rated_ka[..., None])
    )


def _flows(network: Network, table: Branches, voltage: Complexes, current: Complexes) -> _Parts:
    terminal = network.grid.terminals_at(table.terminal)
    current, voltage = (
        current[terminal] * (table.terminal >= 0)[..., None],
        voltage[network.grid.terminals.at[terminal]],
    )
    power = np.where(current == 0, 0, voltage * current.conj())
    parts = _parts(table, power, power.sum(axis=1), np.abs(current), np.abs(current.sum(axis=2)))
    return parts._replace(loading=parts.loading * np.abs(voltage)) if table.by_power else parts


def drawn_by_phase(
    configuration: Configuration, estimate: Estimate, current: Complexes
) -> Complexes:
    """(buses, 3)"""
    network, injections = configuration.network, configuration.injections
    every = np.arange(len(network.bus_node))
    own = injections.non_slack
    drawn = 0.0 - accumulate(
        3 * injections.bus[own] + injections.node[own] % 3, estimate.injection[own], 3 * len(every)
    )
    terminal = each_phase(network.grid, bus_quantities(network, injections, ACTIVE, every)).terminal
    terminal = terminal[at_source := terminal >= 0]
    drawn[at_source] += (
        estimate.flow_voltage[network.grid.terminals.at[terminal]] * current[terminal].conj()
    )
    return drawn.reshape(-1, 3)


def values_3ph(configuration: Configuration, estimate: Estimate) -> dict[str, Floats]:
    network = configuration.network
    current, nodes = (
        terminal_currents(network.grid, estimate.flow_voltage),
        network.grid.nodes_at(network.bus_node.clip(0)),
    )
    voltage, dead = estimate.voltage[nodes], np.where(network.bus_node < 0, np.nan, 0)[:, None]
    polar = _pairs(estimate.magnitude[nodes] + 1j * np.angle(voltage, deg=True)) + dead
    unbalance = (
        100 * np.abs(voltage @ ROTATION)[:, None] / np.abs(voltage @ ROTATION.conj())[:, None]
        + dead
    )
    values = {
        "bus": np.hstack(
            (polar, _pairs(drawn_by_phase(configuration, estimate, current)), unbalance)
        )
    }
    for name in COLUMNS_3PH.keys() & network.branches.keys():
        parts = _flows(network, network.branches[name], estimate.flow_voltage, current)
        values[name] = parts.table(name, parts)
    return values


def _bus_std(network: Network, posterior: Posterior) -> Floats:
    grid, live = network.grid, np.flatnonzero(network.bus_node >= 0)
    site, injections = network.bus_node[live], posterior.fit.equations.injections
    variance = np.full((len(network.bus_node), 13), np.nan)
    variance[:, 6:12] = 0
    for column, kind in enumerate((MAGNITUDE, ANGLE)):
        variance[live, column:6:2] = posterior.variance(at_terminals(grid, kind, site)).reshape(
            -1, 3
        )
    for column, kind in enumerate((ACTIVE, REACTIVE), 6):
        drawn = each_phase(grid, bus_quantities(network, injections, kind, live))
        variance[live, column:12:2] = posterior.variance(drawn).reshape(-1, 3)
    variance[live, 12] = posterior.current_variance(voltage_terminals(grid, site, 3))
    return np.sqrt(variance) * (*(1, 180 / np.pi) * 3, *[1] * 6, 100)


def std_3ph(name: str, network: Network, posterior: Posterior) -> Floats:
    if name == "bus":
        return _bus_std(network, posterior)
    grid, table = network.grid, network.branches[name]
    live = table.terminal[:, 0] >= 0
    terminal = grid.terminals_at(table.terminal[live])
    power, current = np.zeros((len(live), 2, 3), complex), np.zeros((len(live), 2, 3))
    loss, neutral = power[:, 0].copy(), current[..., 0].copy()
    for kind, unit in (ACTIVE, 1), (REACTIVE, 1j):
        # Both ends of each phase side by side, so that joining their rows gives the loss.
        rows = posterior.linearised(Quantities.at(kind, terminal.transpose(0, 2, 1).ravel()))[1]
        power[live] += unit * np.sqrt(posterior.system.variances(rows)).reshape(-1, 3, 2).transpose(
            0, 2, 1
        )
        joined = rows._replace(indptr=rows.indptr[::2].copy())
        loss[live] += unit * np.sqrt(posterior.system.variances(joined)).reshape(-1, 3)
    current[live] = np.sqrt(posterior.current_variance(terminal.ravel())).reshape(terminal.shape)
    neutral[live] = np.sqrt(
        posterior.current_variance(neutral_terminals(grid, table.terminal[live].ravel()))
    ).reshape(-1, 2)
    voltage = voltage_of(posterior.fit.state, grid.size)
    return _parts(table, power, loss, current, neutral).table(
        name, _flows(network, table, voltage, terminal_currents(grid, voltage))
    )
