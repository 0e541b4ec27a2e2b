"""The paper's M and X as labelled frames: a row for each live bus that is no slack."""

import numpy as np
import pandas as pd

from ..model.arrays import Floats, Ints
from ..model.completion import Estimate
from ..model.equations import Readings
from ..model.grid import accumulate
from ..model.probes import ACTIVE, ANGLE, MAGNITUDE, REACTIVE
from .network import Network
from .wiring import Wiring

MATRIX_COLUMNS = ["v_re_pu", "v_im_pu", "vm_pu", "p_pu", "q_pu"]


def _frame(network: Network, wiring: Wiring, *columns: Floats) -> pd.DataFrame:
    rows = network.bus_node >= 0
    rows[wiring.ports.bus[wiring.ports.free]] = False
    return pd.DataFrame(np.stack(columns, axis=1)[rows], network.bus_labels[rows], MATRIX_COLUMNS)


def _mean(bus: Ints, value: Floats, weight: Floats, size: int) -> Floats:
    total = np.bincount(bus, weight, size)
    return np.bincount(bus, weight * value, size) / np.where(total > 0, total, np.nan)


def bus_readings(network: Network, wiring: Wiring, readings: Readings) -> dict[int, Floats]:
    """By kind of probe, what is read for each whole bus; NaN where nothing is."""
    probes, size = wiring.probes, len(network.bus_node)
    whole_bus = (probes.terminal < 0) & (
        probes.ports == np.bincount(wiring.ports.bus, minlength=size)[wiring.bus]
    )
    weight = 1 / np.maximum(readings.variance, 1e-100)
    return {
        kind: _mean(wiring.bus, readings.value, weight * (probes.kind == kind) * counts, size)
        for kind, counts in ((MAGNITUDE, 1), (ANGLE, 1), (ACTIVE, whole_bus), (REACTIVE, whole_bus))
    }


def known_matrix(network: Network, wiring: Wiring, readings: Readings) -> pd.DataFrame:
    read = bus_readings(network, wiring, readings)
    magnitude, angle = read[MAGNITUDE], read[ANGLE]
    powers = (-read[kind] / network.base_mva for kind in (ACTIVE, REACTIVE))
    parts = magnitude * np.cos(angle), magnitude * np.sin(angle), magnitude
    return _frame(network, wiring, *parts, *powers)


def completed_matrix(network: Network, wiring: Wiring, estimate: Estimate) -> pd.DataFrame:
    node = network.bus_node
    power = accumulate(wiring.ports.bus, estimate.injection, len(node)) / network.base_mva
    voltages = estimate.voltage[node].real, estimate.voltage[node].imag, estimate.magnitude[node]
    return _frame(network, wiring, *voltages, power.real, power.imag)
