"""`create_pseudo_measurements`: the completed entries, as readings for pandapower's own WLS."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from .adapter.matrices import bus_readings
from .adapter.measurements import KINDS, PSEUDO_NAME, find_columns, is_pseudo
from .adapter.power_flow_case import Net, require_net
from .errors import InputError
from .estimator import estimate_mc
from .model.grid import accumulate
from .options import Options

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
    scratch, table = copy.copy(net), net.get("measurement")
    result = estimate_mc(scratch, algorithm, **options)
    if not result:
        raise InputError(f"there is no estimate to take pseudo-measurements from: {result.message}")
    snapshot = result._snapshot
    network, wiring = snapshot.metering.network, snapshot.metering.wiring
    assert snapshot.completed.estimate is not None
    drawn = 0.0 - accumulate(wiring.ports.bus, snapshot.completed.estimate.injection, len(net.bus))
    values, std = snapshot.values["bus"], snapshot.std("bus")
    least_power = _LEAST_POWER_SHARE * max(np.abs(drawn).max(), 1e-3)
    # WLS reads power at buses and branches only, so a meter on a load does not count.
    known = bus_readings(network, wiring, snapshot.fit.readings.without(~wiring.on_bus))
    parts = []
    for kind, value, std_dev in (
        ("v", values[:, 0], np.maximum(std[:, 0], _LEAST_VOLTAGE_STD)),
        ("p", drawn.real, np.maximum(std[:, 2], least_power)),
        ("q", drawn.imag, np.maximum(std[:, 3], least_power)),
    ):
        missing = np.isnan(known[KINDS[kind]]) & (network.bus_node >= 0)
        cells = {"name": PSEUDO_NAME, "measurement_type": kind, "element_type": "bus"}
        cells |= {"element": network.bus_labels, "value": value, "std_dev": std_dev, "side": None}
        parts.append(pd.DataFrame(cells)[missing])
    cells = find_columns(table)
    kept = table[~is_pseudo(cells["name"])] if "name" in cells else table
    new = pd.concat(parts).rename(columns={str(c).strip().lower(): c for c in table.columns})
    numbered = pd.to_numeric(pd.Series(kept.index.to_flat_index()), errors="coerce").fillna(-1)
    new.index = int(numbered.max()) + 1 + np.arange(len(new))
    integers = {
        c: kept[c].dtype
        for c in new
        if c in kept and kept[c].dtype.kind in "iu" and new[c].dtype.kind in "iu"
    }
    net["measurement"] = pd.concat(
        (
            kept.astype({c: object for c in new if c in kept and new[c].dtype == object}),
            new.astype(integers),
        )
    )
    return new.index
