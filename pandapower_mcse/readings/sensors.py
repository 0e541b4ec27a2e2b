"""Finds each reading's place in the net, and checks that it can be read there."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import hint
from ..grid.network import METERED_SIDES, Network
from ..grid.quantities import CURRENT, MAGNITUDE
from ..linalg.arrays import Ints, distinct
from ..nets.columns import positions
from .cells import BLANK, UNKNOWN
from .measurements import (
    FIRST_PAIR,
    NEUTRAL,
    PHASES,
    SIDE_CODES,
    TABLE_CODES,
    TABLES,
    Measurements,
)

_USUAL_DEVIATION = 0.25  # p.u., of a voltage from 1


class Sensors(NamedTuple):
    """The quantity and the place that each row measures.

    `table` is -1 in rows that are not used.
    """

    kind: Ints
    table: Ints  # in TABLES
    position: Ints  # row of that table
    side: Ints  # of a branch
    bus: Ints  # position in net.bus


def _labels(network: Network, name: str) -> pd.Index:
    if name == "bus":
        return network.bus_labels
    table = network.sided(name) or network.shunts.get(name)
    return table.labels if table else network.element_labels.get(name, network.bus_labels[:0])


def _sides(measurements: Measurements, rows: Ints, name: str, buses: Ints) -> Ints:
    named = np.array([SIDE_CODES[side] for side in METERED_SIDES[name]])
    matches = (measurements.side[rows, None] == named) | (
        measurements.side_bus[rows, None] == buses
    )
    choices = ", ".join(map(repr, METERED_SIDES[name]))
    complaint = f"a reading on a {name} needs the side {choices}, or the index of the bus there"
    measurements.fault(rows[~matches.any(axis=1)], "side", complaint)
    return matches.argmax(axis=1)


def _check_phases(measurements: Measurements, network: Network, table: Ints) -> None:
    phase = np.where(table >= 0, measurements.phase, BLANK)
    if network.grid.phases == 1:
        complaint = "readings of single phases need estimate_mc_3ph(net), or three_phase=True"
        measurements.fault(phase != BLANK, "phase", complaint)
        return
    measurements.fault(phase == UNKNOWN, "phase", f"unknown; {hint('', PHASES)}, or L1 and 1 for a")
    is_pair = (phase >= FIRST_PAIR) & (phase < NEUTRAL)
    on_branch = np.isin(table, [TABLE_CODES[name] for name in METERED_SIDES])
    measurements.fault(
        is_pair & (measurements.kind != MAGNITUDE), "phase", "only a 'v' can be between two phases"
    )
    measurements.fault(
        (phase == NEUTRAL) & ~(on_branch & (measurements.kind == CURRENT)),
        "phase",
        "the neutral takes an 'i' on a branch only",
    )
    measurements.fault(
        table == TABLE_CODES["shunt"], "element_type", "shunts are not read in three phases"
    )


def _place_without_sides(
    measurements: Measurements, rows: Ints, name: str, position: Ints, network: Network
) -> Ints:
    """Return the buses of these rows, which read a bus or an element at one."""
    if name == "bus":
        bus = position
    else:
        if name == "shunt":
            bus = network.shunts[name].bus[position]
        else:
            bus = network.elements.bus[network.elements.first[name] + position]
        currents = rows[measurements.kind[rows] >= CURRENT]
        measurements.fault(
            currents, "measurement_type", f"a {name} takes 'p', 'q', 'v' and 'va' only"
        )
    names_its_bus = measurements.side_bus[rows] == network.bus_labels.values[bus]
    measurements.fault(
        rows[(measurements.side[rows] != BLANK) & ~names_its_bus], "side", f"a {name} has no sides"
    )
    return bus


def locate(measurements: Measurements, network: Network) -> Sensors:
    """Find each row's element. Faults are noted in the measurements."""
    table = np.where(
        measurements.present & (measurements.kind >= 0) & (measurements.table >= 0),
        measurements.table,
        -1,
    )
    position, side, bus = np.zeros((3, len(table)), np.int64)
    is_whole = (measurements.element == np.floor(measurements.element)) & (
        np.abs(measurements.element) < 2**62
    )
    element = np.where(is_whole, measurements.element, -(2**62)).astype(np.int64)
    for code in distinct(table[table >= 0]):
        name = TABLES[code]
        rows = (table == code).nonzero()[0]
        in_table = positions(_labels(network, name), element[rows])
        absent = in_table < 0
        if np.count_nonzero(absent):
            measurements.fault(rows[absent], "element", f"not in the index of net.{name}")
            table[rows[absent]] = -1
            rows = rows[~absent]
            in_table = in_table[~absent]
        if not len(rows):
            continue
        position[rows] = in_table
        if branches := network.sided(name):
            ends = branches.bus[in_table]
            side[rows] = _sides(measurements, rows, name, ends)
            bus[rows] = positions(network.bus_labels, ends[np.arange(len(rows)), side[rows]])
        else:
            bus[rows] = _place_without_sides(measurements, rows, name, in_table, network)
    _check_phases(measurements, network, table)
    return Sensors(measurements.kind, table, position, side, bus)


def check_values(measurements: Measurements, sensors: Sensors, network: Network) -> None:
    """Raise every fault that was noted so far, along with magnitudes that cannot be right."""
    located = sensors.table >= 0
    voltage = located & (sensors.kind == MAGNITUDE)
    odd = voltage & (np.abs(measurements.value - 1) > _USUAL_DEVIATION)
    if np.count_nonzero(odd):
        of_nominal = measurements.value / network.bus_kv[sensors.bus]
        like_nominal = (np.abs(of_nominal - 1) < 0.2) | (np.abs(of_nominal * np.sqrt(3) - 1) < 0.1)
        complaint = "a voltage in kV or V. Give it in per unit of the bus's vn_kv"
        measurements.fault(odd & ((measurements.value > 2) | like_nominal), "value", complaint)
    magnitude = voltage | (located & (sensors.kind == CURRENT))
    measurements.fault(
        magnitude & (measurements.value < -6 * measurements.std_dev),
        "value",
        "a negative magnitude",
    )
    measurements.raise_problems()
