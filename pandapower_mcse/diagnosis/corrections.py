"""Carries findings out, in a net and in its tables of readings."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.equipment import Change
from ..linalg.arrays import Bools
from ..nets.editing import make_changes
from ..nets.net import Net, require_net
from ..readings.cells import text
from ..readings.measurements import PHASES, Measurements, joined, read_table, sensor_numbers

REVERSED = "reversed"  # in place of a column, for a sensor that reads the other sign


def changes_to_sensors(rows: Iterable[int], name: str, value: object) -> tuple[Change, ...]:
    """Return changes of one column of "measurement", in these rows of the table of sensors."""
    return tuple(Change("measurement", int(row), name, value) for row in rows)


def sensors_with(name: str, changes: Iterable[Change], count: int) -> Bools:
    """Mark the sensors, out of `count`, that have a change of this column."""
    rows = [row for table, row, column, _ in changes if (table, column) == ("measurement", name)]
    return np.isin(np.arange(count), rows)


def edited(measurements: Measurements, changes: Iterable[Change]) -> Measurements:
    """Return a copy with the changes to columns of "measurement",
    which name its rows by position.
    """
    arrays: dict[str, Any] = {}
    for table, row, name, value in changes:
        if table == "measurement" and name != REVERSED:
            arrays.setdefault(name, getattr(measurements, name).copy())[row] = value
    return replace(measurements, problems=[], **arrays)


def _in_a_table(change: Change) -> Change:
    """Translate a change for a user's table.

    Values are never rewritten, so a reversed sensor is switched off.
    """
    return change._replace(column="std_dev", value=np.inf) if change.column == REVERSED else change


class _Edit(NamedTuple):
    """A value that is to be written into some rows of a user's table."""

    table: pd.DataFrame
    column: Hashable
    rows: Bools
    value: object


def _edits(table: pd.DataFrame | None, sensors: Measurements, changes: list[Change]) -> list[_Edit]:
    """Return an edit for each change of a sensor,
    covering all of that sensor's rows in this table.
    """
    if table is None or not changes or not len(table):
        return []
    numbers = sensor_numbers(joined([sensors, read_table(table)]))
    of_sensors, of_rows = np.split(numbers, [len(sensors.kind)])
    labels = {text(label): label for label in table.columns}
    return [
        _Edit(
            table,
            labels[name],
            of_rows == of_sensors[sensor],
            PHASES[value] if name == "phase" else value,
        )
        for _, sensor, name, value in changes
    ]


def _require_elements(net: Net, changes: list[Change]) -> None:
    needed = [
        ("bus", change.value["bus"]) if change.index is None else (change.table, change.index)
        for change in changes
    ]
    if absent := [f"{table} {index}" for table, index in needed if index not in net[table].index]:
        raise InputError(f"this is not the net of the findings: it has no {listing(absent)}")


def apply_changes(
    net: Net, readings: pd.DataFrame | None, sensors: Measurements, changes: tuple[Change, ...]
) -> None:
    """Change the net, its `measurement` and the `readings` in place. An error changes nothing."""
    require_net(net)
    of_grid = [change for change in changes if change.table != "measurement"]
    of_meters = [_in_a_table(change) for change in changes if change.table == "measurement"]
    _require_elements(net, of_grid)
    edits = _edits(net.get("measurement"), sensors, of_meters)
    if readings is not net.get("measurement"):
        edits += _edits(readings, sensors, of_meters)
    make_changes(net, of_grid)
    for edit in edits:
        values = edit.table[edit.column].astype(object).to_numpy(copy=True)
        values[edit.rows] = edit.value
        edit.table[edit.column] = pd.Series(values).infer_objects().array
