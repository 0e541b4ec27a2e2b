"""The readings that the page draws beside an element's estimate, and the buses that have meters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grid.network import Network, loading_percent
from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from ..linalg.arrays import Ints
from ..readings.measurements import FIRST_PAIR, TABLE_CODES, Measurements
from ..readings.sensors import locate


class ShownReadings(NamedTuple):
    """The readings that the page draws, and the buses that have meters."""

    metered_buses: Ints  # positions in net.bus
    table: pd.DataFrame  # element_type, position, step, phase, and a voltage or a loading as value


def _loadings(rows: pd.DataFrame, network: Network, name: str) -> pd.DataFrame:
    """Return loadings from currents, or from P and Q at nominal voltage,
    at the worst side and phase.
    """
    table = network.branches[name]
    keys = ["position", "step", "side", "phase"]
    by_kind = rows.groupby([*keys, "kind"])["value"].mean().unstack()
    by_kind = by_kind.reindex(columns=[ACTIVE, REACTIVE, CURRENT]).reset_index()
    place = by_kind["position"], by_kind["side"]
    mva = np.hypot(by_kind[ACTIVE], by_kind[REACTIVE].fillna(0))
    of_powers = mva * np.where(by_kind["phase"] >= 0, 3, 1) * table.ka_per_mva[place]
    current = by_kind[CURRENT].fillna(of_powers).to_numpy()
    loading = by_kind.assign(value=loading_percent(current, table.rated_ka[place]))
    worst = loading.groupby(["position", "step"], as_index=False)["value"].max()
    return worst.assign(element_type=name, phase=-1)


def shown_readings(network: Network, measurements: Measurements, step: Ints) -> ShownReadings:
    """Gather the readings to draw. `step` is by row of the measurements."""
    sensors = locate(replace(measurements, problems=[]), network)
    cells = {"step": step, "phase": measurements.phase, "value": measurements.value}
    rows = pd.DataFrame(sensors._asdict() | cells)[sensors.table >= 0]
    metered = np.unique(rows["bus"])
    rows = rows[rows["phase"] < FIRST_PAIR]
    voltages = rows[rows["kind"] == MAGNITUDE]
    parts = [voltages.assign(element_type="bus", position=voltages["bus"])]
    for name in network.branches.keys() & {"line", "trafo", "trafo3w"}:
        of_table = rows[(rows["table"] == TABLE_CODES[name]) & (rows["kind"] != MAGNITUDE)]
        if len(of_table):
            parts.append(_loadings(of_table, network, name))
    table = pd.concat(parts)[["element_type", "position", "step", "phase", "value"]]
    return ShownReadings(metered, table[np.isfinite(table["value"])])
