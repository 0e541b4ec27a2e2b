"""Reads one measurement table after another, most of which have the sensors of the last."""

from typing import Any

import numpy as np
import pandas as pd

from ..nets.changes import contents_of
from .cells import array_at, text
from .measurements import Measurements, read_table


class TableReader:
    """As `read_table`. Where only values have changed, and are sound, it reads only those."""

    def __init__(self) -> None:
        self._last: Measurements | None = None

    def read(self, table: Any) -> Measurements:
        if self._last is not None and (read := self._as_the_last(table, self._last)):
            return read
        read, self._last = read_table(table), None
        if read.present.all() and not read.problems:
            self._last, self._labels = read, table.columns.tolist()
            names = [text(label) for label in self._labels]
            self._positions = [(name, names.index(name)) for name in read.cells]
            self._sensors = self._of_sensors(read.cells)
        return read

    @staticmethod
    def _of_sensors(cells: dict[str, Any]) -> list[Any]:
        return [
            own.tolist() if own.dtype == object else (own.dtype, contents_of(own))
            for name, own in cells.items()
            if name != "value" and name != "std_dev"
        ]

    def _as_the_last(self, table: Any, last: Measurements) -> Measurements | None:
        if not isinstance(table, pd.DataFrame) or table.columns.tolist() != self._labels:
            return None
        cells = {name: array_at(table, position) for name, position in self._positions}
        value, std_dev = cells["value"], cells["std_dev"]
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
