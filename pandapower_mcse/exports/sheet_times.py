"""The time of each row of a sheet."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints
from ..readings.cells import spelling
from .clock_changes import localised
from .columns import time_columns
from .sheets import Notes, Sheet
from .spelled_times import DAY, NO_TIME, Stamps, read_clocks, read_stamps
from .spellings import Spellings

_IN_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-])", re.I)
_SKIPPED_TIME = (
    "the clocks of {zone} skip this time. For a logger without summer time, pass "
    "timezone='Etc/GMT-1' (for UTC+1) or the like"
)


class Times(NamedTuple):
    """By row."""

    ticks: Ints  # nanoseconds or steps; NO_TIME where there is none
    kind: str  # "zoned", and so in UTC; "naive"; "steps"; or "none"


class TimeReader:
    """Finds the columns of the time, and reads them. Only `used` rows can be at fault."""

    def __init__(self, sheet: Sheet, spellings: Spellings, notes: Notes) -> None:
        self._sheet = sheet
        self._spellings = spellings
        self._notes = notes
        self._fault = partial(notes.fault, sheet)
        self.columns = time_columns(sheet, spellings.columns.get("time"))

    def read(self, meter: Ints, used: Bools) -> Times:
        """Each row's time. Its `meter` is needed to tell the two passes of an hour apart."""
        if not self.columns:
            return Times(np.zeros(len(used), np.int64), "none")
        which, cells = pd.factorize(self._sheet.cells[self.columns[0]])
        are_steps = (
            len(cells) > 0
            and cells.dtype.kind != "M"
            and all(re.fullmatch(r"\d{1,4}", spelling(cell)) for cell in cells)
        )
        if are_steps:
            ticks = np.array([*(int(spelling(cell)) for cell in cells), NO_TIME])[which]
            is_zoned = np.zeros(len(used), bool)
        else:
            read = partial(
                read_stamps, dayfirst=self._spellings.dayfirst, form=self._spellings.time_format
            )
            ticks, is_zoned = self._by_row(self.columns[0], which, cells, read, used)
        if len(self.columns) > 1:
            ticks, is_zoned = self._with_clock(ticks, used)
        self._notes.skipped["rows with text in place of a time"] += int(
            np.sum(used & (ticks == NO_TIME))
        )
        if are_steps:
            return Times(ticks, "steps")
        if self._spellings.timezone is None and not is_zoned.any():
            return Times(ticks, "naive")
        self._localise(ticks, np.flatnonzero(~is_zoned & (ticks != NO_TIME)), meter, used)
        return Times(ticks, "zoned")

    def _by_row(
        self,
        column: int,
        which: Ints,
        cells: pd.Index,
        read: Callable[[pd.Index], Stamps],
        used: Bools,
    ) -> tuple[Ints, Bools]:
        """From a column's distinct cells: each row's ticks, and whether they are in UTC."""
        cells = pd.Index(np.asarray(cells)) if cells.dtype == "category" else cells
        stamps = read(cells)
        for complaint, faulty in stamps.complaints.items():
            # Text in place of a time marks a sum, a footer or a second header.
            like_times = [i for i in faulty if re.match(r"\W*\d", spelling(cells[i]))]
            blamed = faulty if len(faulty) == len(cells) else like_times
            self._fault(used & np.isin(which, blamed), column, complaint)
        self._fault(used & (which < 0), column, "no time")
        is_zoned = stamps.zoned | bool(_IN_UTC.search(self._sheet.header[column]))
        return np.append(stamps.ticks, NO_TIME)[which], np.append(is_zoned, False)[which]

    def _with_clock(self, dates: Ints, used: Bools) -> tuple[Ints, Bools]:
        """Adds the time of the day from the second column. A third has the interval's start."""
        used = used & (dates != NO_TIME)
        clocks = []
        for column in self.columns[1:]:
            which, cells = pd.factorize(self._sheet.cells[column])
            clocks.append(self._by_row(column, which, cells, read_clocks, used))
        end, is_zoned = clocks[0]
        ticks = dates // DAY * DAY + end
        if len(clocks) > 1:
            start, _ = clocks[-1]
            ticks[(end <= start) & (end < DAY // 24)] += DAY  # the day's last interval
        ticks[(dates == NO_TIME) | (end == NO_TIME)] = NO_TIME
        return ticks, is_zoned

    def _localise(self, ticks: Ints, rows: Ints, meter: Ints, used: Bools) -> None:
        """Turns these rows' ticks into UTC, in place."""
        zone = self._spellings.timezone
        column = self.columns[0]
        if zone is None:
            self._fault(
                rows[used[rows]], column, "no zone, though other times have one. Pass timezone"
            )
        elif len(rows):
            times = localised(ticks[rows], meter[rows], zone)
            ticks[rows] = times.utc
            self._fault(
                rows[times.is_skipped & used[rows]], column, _SKIPPED_TIME.format(zone=zone)
            )
            reason = "rows in the repeated hour of autumn, whose order does not tell the pass"
            self._notes.skipped[reason] += int(np.sum(times.is_open & used[rows]))
