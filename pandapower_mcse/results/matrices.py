"""The paper's M and X as labelled frames: a row for each live bus that is no slack."""

import numpy as np
import pandas as pd

from ..grid.admittances import accumulate
from ..grid.configuration import Configuration, Readings
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE
from ..grid.state import Estimate
from ..linalg.arrays import Floats, Ints

MATRIX_COLUMNS = ["v_re_pu", "v_im_pu", "vm_pu", "p_pu", "q_pu"]


def _frame(configuration: Configuration, *columns: Floats) -> pd.DataFrame:
    network = configuration.network
    rows = network.bus_node >= 0
    rows[configuration.injections.bus[configuration.injections.is_slack]] = False
    return pd.DataFrame(np.stack(columns, axis=1)[rows], network.bus_labels[rows], MATRIX_COLUMNS)


def _mean(bus: Ints, value: Floats, weight: Floats, size: int) -> Floats:
    total = np.bincount(bus, weight, size)
    return np.bincount(bus, weight * value, size) / np.where(total > 0, total, np.nan)


def bus_readings(configuration: Configuration, readings: Readings) -> dict[int, Floats]:
    """By kind of quantity, what is read for each whole bus; NaN where nothing is."""
    quantities, size = configuration.quantities, len(configuration.network.bus_node)
    whole_bus = (quantities.terminal < 0) & (
        quantities.summed
        == np.bincount(configuration.injections.bus, minlength=size)[configuration.bus]
    )
    weight = 1 / np.maximum(readings.variance, 1e-100)
    return {
        kind: _mean(
            configuration.bus, readings.value, weight * (quantities.kind == kind) * counts, size
        )
        for kind, counts in ((MAGNITUDE, 1), (ANGLE, 1), (ACTIVE, whole_bus), (REACTIVE, whole_bus))
    }


def known_matrix(configuration: Configuration, readings: Readings) -> pd.DataFrame:
    read = bus_readings(configuration, readings)
    magnitude, angle = read[MAGNITUDE], read[ANGLE]
    powers = (-read[kind] / configuration.network.base_mva for kind in (ACTIVE, REACTIVE))
    parts = magnitude * np.cos(angle), magnitude * np.sin(angle), magnitude
    return _frame(configuration, *parts, *powers)


def completed_matrix(configuration: Configuration, estimate: Estimate) -> pd.DataFrame:
    node = configuration.network.bus_node
    power = accumulate(configuration.injections.bus, estimate.injection, len(node))
    power /= configuration.network.base_mva
    voltages = estimate.voltage[node].real, estimate.voltage[node].imag, estimate.magnitude[node]
    return _frame(configuration, *voltages, power.real, power.imag)
