"""`create_pseudo_measurements`: the completed entries, as readings for pandapower's own WLS."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimation.options import Options
from ..grid.admittances import accumulate
from ..nets.power_flow_case import Net, require_net
from ..readings.cells import text
from ..readings.measurements import KINDS, PSEUDO_NAME, find_columns, is_pseudo
from ..results.matrices import bus_readings
from .estimate_mc import estimate_mc

# WLS forms normal equations, which fail on weights that are too far apart.
_LEAST_VOLTAGE_STD, _LEAST_POWER_SHARE = 1e-4, 1e-4


def create_pseudo_measurements(
    net: Net, algorithm: str = Options.algorithm, **options: Any
) -> pd.Index:
    """Add |v|, P and Q from the completed matrix for every bus that has no such reading.

    The rows are named "mcse_pseudo", and replace those of an earlier call. This package's own
    functions leave them out. Options are those of `estimate_mc`; result tables are not written.

    Returns:
        The index of the new rows: `net.measurement.drop(index)` removes them.
    """
    require_net(net)
    result = estimate_mc(copy.copy(net), algorithm, **options)
    if not result:
        raise InputError(f"there is no estimate to take pseudo-measurements from: {result.message}")
    snapshot = result._snapshot
    network, configuration = snapshot.configuration.network, snapshot.configuration
    assert snapshot.completed.estimate is not None
    drawn = 0.0 - accumulate(
        configuration.injections.bus, snapshot.completed.estimate.injection, len(net.bus)
    )
    values, std = result._values["bus"], result.bus_std.to_numpy()
    least_power = _LEAST_POWER_SHARE * max(np.abs(drawn).max(), 1e-3)
    # WLS reads power at buses and branches only, so a meter on a load does not count.
    known = bus_readings(configuration, snapshot.fit.readings.without(~configuration.on_bus))
    parts = []
    for kind, value, std_dev in (
        ("v", values[:, 0], np.maximum(std[:, 0], _LEAST_VOLTAGE_STD)),
        ("p", drawn.real, np.maximum(std[:, 2], least_power)),
        ("q", drawn.imag, np.maximum(std[:, 3], least_power)),
    ):
        missing = np.isnan(known[KINDS[kind]]) & (network.bus_node >= 0)
        labels = {"name": PSEUDO_NAME, "measurement_type": kind, "element_type": "bus"}
        cells = {"element": network.bus_labels, "value": value, "std_dev": std_dev, "side": None}
        parts.append(pd.DataFrame({**labels, **cells})[missing])
    return _append(net, pd.concat(parts))


def _append(net: Net, new: pd.DataFrame) -> pd.Index:
    """Under the table's own column names and, where they can hold the new cells, its types."""
    table = net["measurement"]
    if (names := find_columns(table).get("name")) is not None:
        table = table[~is_pseudo(names)]
    new = new.rename(columns={text(label): label for label in table.columns})
    highest = max((label for label in table.index if isinstance(label, Real)), default=-1)
    new.index = int(float(highest)) + 1 + np.arange(len(new))
    for label in new.columns.intersection(table.columns):
        if new[label].dtype.kind == "O":
            table = table.astype({label: object})
        elif {new[label].dtype.kind, table[label].dtype.kind} <= {"i", "u"}:
            wide = np.result_type(
                np.min_scalar_type(new[label].values.max(initial=0)), table[label].dtype.type
            )
            new = new.astype({label: wide})
    net["measurement"] = pd.concat((table, new)) if len(new) else table
    return new.index
