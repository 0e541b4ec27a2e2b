"""Carries findings out, in a net and in its tables of readings."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.equipment import Change
from ..nets.power_flow_case import Net, require_net
from ..readings.cells import text
from ..readings.measurements import PHASES, Measurements, joined, read_table, sensor_numbers
from .equipment import make_changes


class Names:
    """Of the elements that findings speak of, as a field crew knows them."""

    def __init__(self, net: Net) -> None:
        tables = "bus", "line", "trafo", "trafo3w", "switch"
        self._names = {name: net[name]["name"].copy() for name in tables if "name" in net[name]}

    def __call__(self, table: str, index: Any) -> str:
        name = self._names[table].get(index) if table in self._names else None
        return f"{table} {index}" + (f" ({name})" if isinstance(name, str) and name else "")


def edited(read: Measurements, changes: Iterable[Change]) -> Measurements:
    """With the changes to "measurement", which name its rows by position."""
    arrays: Any = {}
    for table, row, name, value in changes:
        if table == "measurement":
            arrays.setdefault(name, getattr(read, name).copy())[row] = value
    return replace(read, problems=[], **arrays)


def _cells_to_change(table: Any, sensors: Measurements, changes: list[Change]) -> list[tuple]:
    if table is None or not changes or not len(table):
        return []
    read = read_table(table)
    number = sensor_numbers(joined([sensors, read]))
    own, theirs = np.split(number, [len(sensors.kind)])
    labels = {text(label): label for label in table.columns}
    return [
        (labels[name], theirs == own[row], PHASES[value] if name == "phase" else value)
        for _, row, name, value in changes
    ]


def apply_changes(
    sensors: Measurements, net: Net, readings: pd.DataFrame | None, changes: tuple[Change, ...]
) -> None:
    require_net(net)
    of_grid = [one for one in changes if one.table != "measurement"]
    named = [("bus", one.value["bus"]) if one.index is None else one[:2] for one in of_grid]
    if absent := [f"{table} {index}" for table, index in named if index not in net[table].index]:
        raise InputError(f"this is not the net of the findings: it has no {listing(absent)}")
    of_meters = [one for one in changes if one.table == "measurement"]
    tables: list[Any] = [
        net.get("measurement"),
        *[readings] * (readings is not net.get("measurement")),
    ]
    cells = [_cells_to_change(table, sensors, of_meters) for table in tables]
    make_changes(net, of_grid)
    for table, own in zip(tables, cells):
        for label, rows, value in own:
            values = table[label].astype(object).to_numpy(copy=True)
            values[rows] = value
            table[label] = pd.Series(values).infer_objects().array
