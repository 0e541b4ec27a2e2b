"""Reads one measurement table after another, most of which have the sensors of the last."""

import numpy as np
import pandas as pd

from ..nets.changes import contents_of
from ..nets.pandas_internals import array_at
from .cells import Cells, text
from .measurements import Measurements, read_table


class TableReader:
    """Reads tables like `read_table`.

    If only values have changed, and are sound, it reads only them.
    """

    def __init__(self) -> None:
        self._last: Measurements | None = None

    def read(self, table: pd.DataFrame) -> Measurements:
        """Return the table as arrays, with its faults noted."""
        if self._last is not None and (measurements := self._as_the_last(table, self._last)):
            return measurements
        measurements = read_table(table)
        self._last = None
        if measurements.present.all() and not measurements.problems:
            self._last = measurements
            self._labels = table.columns.tolist()
            names = [text(label) for label in self._labels]
            self._positions = [(name, names.index(name)) for name in measurements.cells]
            self._sensors = self._of_sensors(measurements.cells)
        return measurements

    @staticmethod
    def _of_sensors(columns: dict[str, Cells]) -> list[object]:
        return [
            cells.tolist() if cells.dtype == object else (cells.dtype, contents_of([cells]))
            for name, cells in columns.items()
            if name != "value" and name != "std_dev"
        ]

    def _as_the_last(self, table: object, last: Measurements) -> Measurements | None:
        if not isinstance(table, pd.DataFrame) or table.columns.tolist() != self._labels:
            return None
        cells = {name: array_at(table, position) for name, position in self._positions}
        value = cells["value"]
        std_dev = cells["std_dev"]
        try:
            if (
                not value.dtype == std_dev.dtype == float
                or self._of_sensors(cells) != self._sensors
            ):
                return None
        except (TypeError, ValueError):  # cells such as pandas.NA are neither equal nor unequal
            return None
        if np.count_nonzero(np.isfinite(value + std_dev) & (std_dev >= 0)) < len(value):
            return None
        return last.with_values(table.index, cells, value.copy(), std_dev.copy())
