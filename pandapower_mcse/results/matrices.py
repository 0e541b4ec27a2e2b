"""The paper's M and X as labelled frames: a row for each live bus that is no slack, and phase."""

import numpy as np
import pandas as pd

from ..grid.admittances import accumulate
from ..grid.configuration import Configuration, Readings, bus_quantities
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE
from ..grid.state import Estimate
from ..linalg.arrays import Floats

MATRIX_COLUMNS = ["v_re_pu", "v_im_pu", "vm_pu", "p_pu", "q_pu"]


def _frame(configuration: Configuration, *columns: Floats) -> pd.DataFrame:
    network = configuration.network
    rows = network.bus_node >= 0
    rows[configuration.injections.bus[configuration.injections.is_slack]] = False
    index = network.bus_labels[rows]
    if network.grid.phases > 1:
        index = pd.MultiIndex.from_product((index, list("abc")), names=("bus", "phase"))
    values = np.stack([column.ravel() for column in columns], axis=1)
    return pd.DataFrame(values[rows.repeat(network.grid.phases)], index, MATRIX_COLUMNS)


def bus_readings(configuration: Configuration, readings: Readings) -> dict[int, Floats]:
    """By kind of quantity, what is read for each whole bus and phase; NaN where nothing is."""
    network, quantities = configuration.network, configuration.quantities
    phases, size = network.grid.phases, len(network.bus_node) * network.grid.phases
    every = bus_quantities(network, configuration.injections, ACTIVE, configuration.bus).summed
    whole_bus = (quantities.terminal < 0) & (quantities.summed == every)
    cell = phases * configuration.bus + configuration.phase.clip(0)
    weight, found = (quantities.stride == 0) / np.maximum(readings.variance, 1e-100), {}
    for kind, counts in (MAGNITUDE, 1), (ANGLE, 1), (ACTIVE, whole_bus), (REACTIVE, whole_bus):
        own = weight * (quantities.kind == kind) * counts
        total = np.bincount(cell, own, size)
        found[kind] = np.bincount(cell, own * readings.value, size) / np.where(
            total > 0, total, np.nan
        )
    return found


def known_matrix(configuration: Configuration, readings: Readings) -> pd.DataFrame:
    read = bus_readings(configuration, readings)
    magnitude, angle = read[MAGNITUDE], read[ANGLE]
    powers = (-read[kind] / configuration.network.base_mva for kind in (ACTIVE, REACTIVE))
    parts = magnitude * np.cos(angle), magnitude * np.sin(angle), magnitude
    return _frame(configuration, *parts, *powers)


def completed_matrix(configuration: Configuration, estimate: Estimate) -> pd.DataFrame:
    network, injections = configuration.network, configuration.injections
    node, phases = network.grid.nodes_at(network.bus_node.clip(0)), network.grid.phases
    cell = phases * injections.bus + injections.node % phases
    power = accumulate(cell, estimate.injection, node.size) / network.base_mva
    voltages = estimate.voltage[node].real, estimate.voltage[node].imag, estimate.magnitude[node]
    return _frame(configuration, *voltages, power.real, power.imag)
