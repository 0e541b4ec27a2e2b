"""The completed entries of an estimate, as rows of a measurement table."""

from numbers import Real

import numpy as np
import pandas as pd

from ..linalg.arrays import accumulate
from ..nets.net import Net
from ..readings.cells import text
from ..readings.measurements import KINDS, PSEUDO_NAME, find_columns, is_pseudo
from .matrices import bus_readings
from .result import Result

# WLS forms normal equations, which fail on weights that are too far apart.
_LEAST_VOLTAGE_STD = 1e-4
_LEAST_POWER_SHARE = 1e-4


def pseudo_measurements(result: Result) -> pd.DataFrame:
    """Return rows of |v|, P and Q from a successful run,
    for each live bus without such a reading.
    """
    snapshot = result._snapshot
    configuration = snapshot.configuration
    network = configuration.network
    estimate = snapshot.completed.estimate
    assert estimate is not None
    drawn = 0.0 - accumulate(
        configuration.injections.bus, estimate.injection, len(network.bus_node)
    )
    least_power = _LEAST_POWER_SHARE * max(np.abs(drawn).max(), 1e-3)
    # WLS reads power at buses and branches only, so a meter on a load does not count.
    known = bus_readings(configuration, snapshot.fit.readings.without(~configuration.on_bus))
    parts = []
    for kind, column, value, least_std in (
        ("v", "vm_pu", result._frame("bus")["vm_pu"].to_numpy(), _LEAST_VOLTAGE_STD),
        ("p", "p_mw", drawn.real, least_power),
        ("q", "q_mvar", drawn.imag, least_power),
    ):
        cells = {
            "name": PSEUDO_NAME,
            "measurement_type": kind,
            "element_type": "bus",
            "element": network.bus_labels,
            "value": value,
            "std_dev": np.maximum(result.bus_std[column].to_numpy(), least_std),
            "side": None,
        }
        parts.append(pd.DataFrame(cells)[np.isnan(known[KINDS[kind]]) & (network.bus_node >= 0)])
    return pd.concat(parts)


def replace_pseudo_measurements(net: Net, new: pd.DataFrame) -> pd.Index:
    """Replace the earlier pseudo-measurements by these rows, and return their index.

    They go under the table's own column names and, where those can hold the new cells, its types.
    """
    table = net["measurement"]
    if (names := find_columns(table).get("name")) is not None:
        table = table[~is_pseudo(names)]
    new = new.rename(columns={text(label): label for label in table.columns})
    highest = max((label for label in table.index if isinstance(label, Real)), default=-1)
    new.index = int(float(highest)) + 1 + np.arange(len(new))
    for label in new.columns.intersection(table.columns):
        if new[label].dtype.kind == "O" and table[label].dtype != new[label].dtype:
            table = table.astype({label: object})
        elif {new[label].dtype.kind, table[label].dtype.kind} <= {"i", "u"}:
            needed = np.min_scalar_type(new[label].values.max(initial=0))
            new = new.astype({label: np.result_type(needed, table[label].dtype.type)})
    net["measurement"] = pd.concat((table, new)) if len(new) else table
    return new.index
