"""A series' long table, by time and by sensor."""

from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Ints
from .measurements import KINDS, PHASES, TABLES, Measurements, read_table, sensor_numbers
from .timeline import read_times, refuse_repeated_hour


def by_sensor(read: Measurements, step: Ints) -> tuple[Ints, tuple]:
    """Rows of the table in order of sensor and time; and their sensor, place, kind, step, value
    and variance."""
    rows = np.flatnonzero(read.present)
    own = read.take(rows)
    sensor, place = sensor_numbers(own), sensor_numbers(own, by_kind=False)
    order = np.argsort(sensor * (step.max(initial=0) + 1) + step[rows], kind="stable")
    fields = sensor, place, own.kind, step[rows], own.value, own.std_dev**2
    return rows[order], tuple(field[order] for field in fields)


def read_series(table: pd.DataFrame, align: Any = None) -> tuple[Measurements, Ints, pd.Index]:
    """A long table, each row's step, and the steps' times."""
    read, where = read_table(table, also=("time",)), "measurement column 'time'"
    step, times = read_times(read.cells["time"], where)
    read.cells["time"] = read.cells["time"].to_numpy(object) if (step < 0).any() else None
    read.fault(read.present & (step < 0), "time", "missing")
    if read.count and not read.problems:
        rows = np.flatnonzero(read.present)
        refuse_repeated_hour(times, step[rows], lambda: sensor_numbers(read)[rows])
    if align is not None:
        moved, times = read_times(times, where, align)
        step = np.append(moved, -1)[step]
    return read, step, times


def table_of(read: Measurements, step: Ints, times: pd.Index | None) -> pd.DataFrame:
    """The rows that are in use, as a table again."""
    rows, kinds = np.flatnonzero(read.present), {code: name for name, code in KINDS.items()}
    is_local = read.is_local[rows]
    table = pd.DataFrame({
        "measurement_type": pd.Series(read.kind[rows]).map(kinds).mask(is_local, "ia_local"),
        "element_type": pd.Categorical.from_codes(read.table[rows], TABLES),
        "element": read.element[rows],
        "value": read.value[rows],
        "std_dev": read.std_dev[rows],
        "side": pd.Series(read.side_names(rows), dtype=object),
        "phase": pd.Categorical.from_codes(read.phase[rows], PHASES),
    })  # fmt: skip
    return table if times is None else table.assign(time=times[step[rows]])
