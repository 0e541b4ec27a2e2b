"""Writes pandapower's result tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.taps import Taps
from ..grid.configuration import Configuration
from ..grid.network import Network
from ..grid.state import Estimate
from ..linalg.arrays import Floats, Ints
from ..nets.net import Net
from ..nets.pandas_internals import frame
from .balanced import COLUMNS, balanced_values
from .three_phases import columns_by_phase, values_3ph

_NO_ROWS = pd.Index([], dtype=np.int64)
_KEYS = {name: f"res_{name}_est" for name in COLUMNS}
_KEYS_3PH = {name: f"res_{name}_3ph_est" for name in COLUMNS}

Tables = dict[str, Floats]  # by name, (rows, columns) in their order. One without rows is absent


def result_values(configuration: Configuration, estimate: Estimate | None) -> Tables:
    """Return the values of all result tables; none without an estimate."""
    if estimate is None:
        return {}
    if len(estimate.model_errors):
        network = configuration.network
        network = replace(network, grid=network.grid.corrected(estimate.model_errors))
        configuration = replace(configuration, network=network)
    if configuration.network.grid.phases > 1:
        return values_3ph(configuration, estimate)
    return balanced_values(configuration, estimate)


def columns_for(network: Network) -> dict[str, pd.Index]:
    """Return the columns of each result table, which are those of `runpp` or of `runpp_3ph`."""
    return COLUMNS if network.grid.phases == 1 else columns_by_phase(network)


def voltage_columns(network: Network) -> list[str]:
    """Return the column of the voltage magnitude, or one column for each phase."""
    return ["vm_pu"] if network.grid.phases == 1 else [f"vm_{phase}_pu" for phase in "abc"]


def row_labels(network: Network) -> dict[str, pd.Index]:
    """Return the index of each result table that has rows."""
    tables: dict[str, Any] = {**network.branches, **network.shunts, "switch": network.switches}
    columns = columns_for(network)
    labels = {"bus": network.bus_labels}
    for name, table in tables.items():
        if table and name in columns:
            labels[name] = table.labels
    return labels


def tap_frame(taps: Taps, offsets: Ints, times: pd.Index) -> pd.DataFrame:
    """Return the positions by time and (element_type, element), from (times, groups) offsets."""
    changers = taps.changers
    columns = pd.MultiIndex.from_arrays(
        [[tap.table for tap in changers], [tap.index for tap in changers]],
        names=("element_type", "element"),
    )
    return pd.DataFrame(offsets[:, taps.group] + [tap.position for tap in changers], times, columns)


def write_tables(net: Net, network: Network, values: Tables) -> None:
    """Replace every res_*_est table. They take over the arrays, or else are left empty."""
    labels = row_labels(network)
    keys = _KEYS_3PH if network.grid.phases > 1 else _KEYS
    for name, columns in columns_for(network).items():
        key = keys[name]
        if name in values:
            net[key] = frame(values[name], labels[name], columns)
        elif key not in net or len(net[key].index):
            net[key] = frame(np.empty((0, len(columns))), _NO_ROWS, columns)
    if "line" in values and network.line_ohm_per_km is not None and network.grid.phases == 1:
        net["res_line_est"]["r_ohm_per_km"] = network.line_ohm_per_km
