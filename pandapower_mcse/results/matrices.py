"""The paper's M and X as labelled frames: a row for each live bus that is no slack, and phase."""

import numpy as np
import pandas as pd

from ..grid.configuration import Configuration, Readings, bus_quantities
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE
from ..grid.state import Estimate
from ..linalg.arrays import Floats, accumulate

MATRIX_COLUMNS = ["v_re_pu", "v_im_pu", "vm_pu", "p_pu", "q_pu"]


def _frame(configuration: Configuration, *columns: Floats) -> pd.DataFrame:
    network = configuration.network
    rows = network.bus_node >= 0
    rows[configuration.injections.bus[configuration.injections.is_slack]] = False
    index = network.bus_labels[rows]
    if network.grid.phases > 1:
        index = pd.MultiIndex.from_product((index, list("abc")), names=("bus", "phase"))
    values = np.stack([column.ravel() for column in columns], axis=1)
    frame = pd.DataFrame(values[rows.repeat(network.grid.phases)], index, MATRIX_COLUMNS)
    return frame[network.bus_phases[rows].ravel()] if network.has_conductors else frame


def bus_readings(configuration: Configuration, readings: Readings) -> dict[int, Floats]:
    """Return by kind of quantity the reading of each whole bus and phase;
    NaN where there is none.
    """
    network = configuration.network
    quantities = configuration.quantities
    size = len(network.bus_node) * network.grid.phases
    cell = network.grid.phases * configuration.bus + configuration.phase.clip(0)
    at_bus = bus_quantities(network, configuration.injections, ACTIVE, configuration.bus).summed
    of_whole_bus = (quantities.terminal < 0) & (quantities.summed == at_bus)
    is_entry = (quantities.stride == 0) & (of_whole_bus | (quantities.kind > REACTIVE))
    precision = 1 / np.maximum(readings.variance, 1e-100)
    by_kind = {}
    for kind in (MAGNITUDE, ANGLE, ACTIVE, REACTIVE):
        weight = np.where(is_entry & (quantities.kind == kind), precision, 0)
        total = np.bincount(cell, weight, size)
        weighted = np.bincount(cell, weight * readings.value, size)
        by_kind[kind] = weighted / np.where(total > 0, total, np.nan)
    return by_kind


def known_matrix(configuration: Configuration, readings: Readings) -> pd.DataFrame:
    """Return M: the entries that are read, in per unit and injection-positive,
    and NaN elsewhere.
    """
    known = bus_readings(configuration, readings)
    magnitude = known[MAGNITUDE]
    base_mva = configuration.network.base_mva
    return _frame(
        configuration,
        magnitude * np.cos(known[ANGLE]),
        magnitude * np.sin(known[ANGLE]),
        magnitude,
        -known[ACTIVE] / base_mva,
        -known[REACTIVE] / base_mva,
    )


def completed_matrix(configuration: Configuration, estimate: Estimate) -> pd.DataFrame:
    """Return X: the estimate of every entry of M."""
    network = configuration.network
    injections = configuration.injections
    node = network.grid.nodes_at(network.bus_node.clip(0))
    phases = network.grid.phases
    cell = phases * injections.bus + injections.node % phases
    power = accumulate(cell, estimate.injection, node.size) / network.base_mva
    voltages = estimate.voltage[node].real, estimate.voltage[node].imag, estimate.magnitude[node]
    return _frame(configuration, *voltages, power.real, power.imag)
