"""The long table of a series: a measurement table with the column `time`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..linalg.arrays import Ints
from .cells import columns_of
from .measurements import KIND_NAMES, PHASES, TABLES, Measurements, read_table, sensor_numbers
from .timeline import Alignment, read_times, refuse_repeated_hour, same_kind

TIME_COLUMN = "measurement column 'time'"  # as errors call it
_COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev"]


class TimedMeasurements(NamedTuple):
    """A long table as arrays."""

    measurements: Measurements
    step: Ints  # by row: the position in `times`, or -1 if it has none
    times: pd.Index


def read_timed(table: pd.DataFrame, may_be_empty: bool = False) -> TimedMeasurements:
    """Read a long table, and note a fault for each reading without a time."""
    measurements = read_table(table, also=("time",), may_be_empty=may_be_empty)
    cells = measurements.cells
    step, times = read_times(cells["time"], TIME_COLUMN)
    cells["time"] = cells["time"].to_numpy(object) if (step < 0).any() else None  # for the fault
    measurements.fault(measurements.present & (step < 0), "time", "missing")
    return TimedMeasurements(measurements, step, times)


def read_series(table: pd.DataFrame, align: Alignment = None) -> TimedMeasurements:
    """Read a long table whose steps are to be estimated.

    They must be distinct, and are aligned if asked.
    """
    measurements, step, times = read_timed(table)
    if measurements.count and not measurements.problems:
        rows = np.flatnonzero(measurements.present)
        refuse_repeated_hour(times, step[rows], lambda: sensor_numbers(measurements)[rows])
    if align is not None:
        moved, times = read_times(times, TIME_COLUMN, align)
        step = np.append(moved, -1)[step]
    return TimedMeasurements(measurements, step, times)


def read_series_at(
    table: pd.DataFrame | None, times: object, align: Alignment
) -> TimedMeasurements:
    """Read a long table, and add a step for each of these times. There may be no readings."""
    if isinstance(times, str) or not isinstance(times, Iterable):
        raise InputError(f"times={times!r} must be a list of times, such as a pandas.date_range")
    step, asked = read_times(pd.Index(list(times)), "times", align)
    if (step < 0).any():
        raise InputError("times has a blank one")
    if table is None or (isinstance(table, pd.DataFrame) and table.empty):
        silent = read_table(pd.DataFrame(columns=_COLUMNS), may_be_empty=True)
        return TimedMeasurements(silent, step[:0], asked)
    measurements, step, heard = read_series(table, align)
    if not same_kind(asked, heard):
        raise InputError(f"times is {asked.dtype}, but the readings' times are {heard.dtype}")
    if zone := getattr(heard, "tz", None):
        asked = asked.tz_convert(zone)
    every = heard.union(asked).rename(heard.name)
    return TimedMeasurements(measurements, np.append(every.get_indexer(heard), -1)[step], every)


def has_times(table: object) -> bool:
    """Tell whether this is a table with the column `time`, and so a series."""
    return isinstance(table, pd.DataFrame) and bool(columns_of(table, ("time",)))


def read_snapshot_or_series(table: pd.DataFrame, align: Alignment = None) -> TimedMeasurements:
    """Read a long table, or a table without times as a series with the one step 0."""
    if has_times(table):
        return read_series(table, align)
    if align is not None:
        raise InputError("align needs readings with the column 'time'")
    measurements = read_table(table)
    return TimedMeasurements(
        measurements, np.zeros(len(measurements.kind), np.int64), pd.Index([0])
    )


def table_of(measurements: Measurements) -> pd.DataFrame:
    """Convert the rows that are readings back to a measurement table."""
    rows = np.flatnonzero(measurements.present)
    kinds = pd.Series(measurements.kind[rows]).map(KIND_NAMES)
    return pd.DataFrame(
        {
            "measurement_type": kinds.mask(measurements.is_local[rows], "ia_local"),
            "element_type": pd.Categorical.from_codes(measurements.table[rows], TABLES),
            "element": measurements.element[rows],
            "value": measurements.value[rows],
            "std_dev": measurements.std_dev[rows],
            "side": pd.Series(measurements.side_names(rows), dtype=object),
            "phase": pd.Categorical.from_codes(measurements.phase[rows], PHASES),
        }
    )
