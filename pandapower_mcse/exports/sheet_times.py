"""The time of each row of a sheet: the end of its interval, and that interval's length."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints
from ..readings.cells import spelling
from ..readings.spelled_times import DAY, NO_TIME, Stamps, read_clocks, read_stamps
from .clock_changes import localised
from .columns import minutes_east
from .periods import (
    HOUR,
    MINUTE,
    length_in,
    length_of_numbered,
    period_in,
    time_kind,
    with_last_moment,
)
from .sheets import Distinct, Notes, Sheet
from .spellings import Spellings
from .time_columns import TimeColumns, is_numbered, spans

_SKIPPED_TIME = (
    "the clocks of {zone} skip this time, as summer time begins. Delete the row; or for a logger "
    "without summer time, pass timezone='Etc/GMT-1' (for UTC+1) or the like"
)
_OPEN_NUMBERS = "the numbers do not tell how long an interval is. Pass interval"
_LONG_DAY = "more intervals than a day has. If the clocks go back then, pass timezone"


class Times(NamedTuple):
    """The time of each row of a sheet."""

    ticks: Ints  # nanoseconds or steps; NO_TIME where there is none
    kind: str  # "zoned", and so in UTC; "naive"; "steps"; or "none"
    length: Ints | None = None  # of its interval, where the file says
    are_starts: bool = False  # only where the length is not known


class RowContext(NamedTuple):
    """The facts about each row that the reader of times needs from its caller."""

    series: Ints  # the same for the rows of one tag, whose order tells the passes of an hour apart
    used: Bools  # only these can be at fault
    is_zero: Callable[[Ints], Bools]  # whether all values of some rows are


class _Instants(NamedTuple):
    """The instant of each row, as it is written in the sheet."""

    ticks: Ints
    is_zoned: Bools
    length: Ints | None = None  # of the interval that it starts, where the day's are numbered


def _plus(ticks: Ints, length: Ints | int) -> Ints:
    return np.where(ticks == NO_TIME, NO_TIME, ticks + length)


def _usual_across_changes(length: Ints, start: Ints) -> Ints:
    """Give the usual length to an interval with a change of clock,
    which seems an hour off locally.
    """
    counts = pd.Series(length[length > 0]).value_counts()
    usual = int(counts.index[0]) if len(counts) else 0
    at_night = (start + 2 * HOUR) % DAY < 6 * HOUR
    is_change = at_night & np.isin(length - usual, (HOUR, -HOUR, DAY - HOUR)) & (usual <= HOUR)
    return np.where(is_change, usual, length)


class TimeReader:
    """Reads one set of columns of times."""

    def __init__(
        self,
        sheet: Sheet,
        columns: TimeColumns,
        rows: RowContext,
        spellings: Spellings,
        notes: Notes,
    ) -> None:
        self._sheet = sheet
        self._columns = columns
        self._rows = rows
        self._spellings = spellings
        self._notes = notes
        self._fault = partial(notes.fault, sheet)
        self._first = (columns.start or columns.end or (0,))[0]

    def read(self) -> Times:
        """Return each row's time."""
        columns = self._columns
        if not columns.columns:
            return Times(np.zeros(len(self._rows.used), np.int64), "none")
        if len(columns.columns) == 1 and (steps := self._steps()) is not None:
            return Times(steps, "steps")
        if columns.start and columns.end:
            return self._between(
                self._moments(columns.start, "start"), self._moments(columns.end, "end")
            )
        moments = self._moments(columns.start or columns.end)
        is_start = bool(columns.start) or moments.length is not None
        length = moments.length if columns.length is None else self._lengths(columns.length)
        ticks, kind = self._in_utc(moments)
        if is_start and length is not None:
            return Times(_plus(ticks, length), kind, length)
        return Times(ticks, kind, length, is_start)

    def _steps(self) -> Ints | None:
        which, cells = self._sheet.distinct(self._first)
        if not len(cells) or cells.dtype.kind == "M":
            return None
        if not all(re.fullmatch(r"[0-9]{1,4}", spelling(cell)) for cell in cells):
            return None
        return np.array([*(int(spelling(cell)) for cell in cells), NO_TIME])[which]

    def _lengths(self, column: int) -> Ints:
        which, cells = self._sheet.distinct(column)
        length = np.array([*(length_in(cell, self._sheet.header[column]) for cell in cells), 0])[
            which
        ]
        self._fault(self._rows.used & (length == 0), column, "no duration, such as 15 or 15min")
        return length

    def _cells(self, column: int, end: str | None) -> Distinct:
        """Return the cells of a column. For a column of periods, return this end of each."""
        which, cells = self._sheet.distinct(column)
        if end and self._columns.start == self._columns.end and column == self._columns.end[-1]:
            cells = pd.Index([getattr(period_in(cell), end, cell) for cell in cells], object)
        return Distinct(which, cells)

    def _by_row(self, column: int, distinct: Distinct, stamps: Stamps, used: Bools) -> _Instants:
        which, cells = distinct
        for complaint, faulty in stamps.complaints.items():
            # Text in place of a time marks a sum, a footer or a second header.
            like_times = [i for i in faulty if re.match(r"\W*\d|=", spelling(cells[i]))]
            blamed = faulty if len(faulty) == len(cells) else like_times
            self._fault(used & np.isin(which, blamed), column, complaint)
        self._fault(used & (which < 0), column, "no time")
        ticks = stamps.ticks
        is_zoned = stamps.zoned
        return _Instants(np.append(ticks, NO_TIME)[which], np.append(is_zoned, False)[which])

    def _stamps(self, column: int, distinct: Distinct) -> _Instants:
        spellings = self._spellings
        stamps = read_stamps(
            distinct.cells, spellings.dayfirst, spellings.time_format, self._sheet.day_zero
        )
        return self._by_row(column, distinct, stamps, self._rows.used)

    def _on_the_day(self, dates: Ints, column: int, end: str | None) -> _Instants:
        """Add to these dates the time of day from this column."""
        used = self._rows.used & (dates != NO_TIME)
        midnight = np.where(dates == NO_TIME, NO_TIME, dates // DAY * DAY)
        if is_numbered(self._sheet, column) and all(
            len(spelling(cell)) < 4 for cell in self._sheet.sample(column)
        ):
            return self._numbered(midnight, column, used)
        distinct = self._cells(column, end)
        clocks = self._by_row(column, distinct, read_clocks(distinct.cells), used)
        return clocks._replace(
            ticks=np.where(clocks.ticks == NO_TIME, NO_TIME, _plus(midnight, clocks.ticks))
        )

    def _moments(self, columns: tuple[int, ...], end: str | None = None) -> _Instants:
        """Return the times of one end, with any offset that their headings give."""
        first = self._cells(columns[0], end)
        if spans(self._spellings.time_format, len(columns)):
            parts = self._sheet.cells[list(columns)].astype(object).map(spelling)
            moments = self._stamps(columns[0], Distinct(*pd.factorize(parts.agg(" ".join, axis=1))))
        elif len(columns) > 1:
            moments = self._on_the_day(self._stamps(columns[0], first).ticks, columns[1], end)
        elif end == "end" and "clock" in map(time_kind, first.cells[:3]):  # a period with one date
            starts = self._stamps(columns[0], self._cells(columns[0], "start"))
            moments = self._on_the_day(starts.ticks, columns[0], end)
        else:
            moments = self._stamps(columns[0], first)
        offsets = (
            minutes_east(self._sheet, column) for column in (*columns, *self._columns.columns)
        )
        if (east := next((offset for offset in offsets if offset is not None), None)) is None:
            return moments
        ticks = np.where(moments.is_zoned, moments.ticks, _plus(moments.ticks, -east * MINUTE))
        return moments._replace(ticks=ticks, is_zoned=np.ones(len(ticks), bool))

    def _numbered(self, midnight: Ints, column: int, used: Bools) -> _Instants:
        """Add numbered intervals to midnight.

        Intervals count from 1; hours from 0 are times of day.
        """
        which, cells = self._sheet.distinct(column)
        texts = list(map(spelling, cells))
        number = np.array(
            [*(int(text) if re.fullmatch("[0-9]{1,3}", text) else -1 for text in texts), -1]
        )[which]
        self._fault(used & (number < 0), column, "no number of an interval")
        midnight = np.where(number < 0, NO_TIME, midnight)
        unzoned = np.zeros(len(number), bool)
        is_from_zero = bool((number == 0).any())
        length = length_of_numbered(number + is_from_zero, self._sheet.header[column])
        if self._spellings.interval_hours:
            length = round(self._spellings.interval_hours * HOUR)
        if not length:
            self._fault(used, column, _OPEN_NUMBERS)
        since_midnight = (number - (not is_from_zero)) * length
        ticks = _plus(midnight, since_midnight)
        if is_from_zero and length == HOUR:
            return _Instants(ticks, unzoned)
        is_counted = self._count_elapsed(midnight, since_midnight + length, used)
        self._fault(used & ~is_counted & (since_midnight >= DAY), column, _LONG_DAY)
        if is_counted.any():
            ticks[is_counted] = self._in_zone(midnight[is_counted]) + since_midnight[is_counted]
        return _Instants(ticks, is_counted, np.full(len(ticks), length))

    def _in_zone(self, wall: Ints) -> Ints:
        times = pd.DatetimeIndex(wall.view("datetime64[ns]"))
        return times.tz_localize(
            self._spellings.timezone, np.ones(len(wall), bool), "shift_forward"
        ).asi8

    def _count_elapsed(self, midnight: Ints, end: Ints, used: Bools) -> Bools:
        """Return the rows of days on which the clocks change, if their numbers run through it."""
        if self._spellings.timezone is None:
            return np.zeros(len(end), bool)
        is_dated = used & (midnight != NO_TIME)
        last = pd.Series(end[is_dated]).groupby(midnight[is_dated]).max()
        days = last.index.to_numpy(np.int64)
        duration = self._in_zone(days + DAY) - self._in_zone(days)
        return np.isin(midnight, days[(duration != DAY) & (last.to_numpy() == duration)])

    def _between(self, start: _Instants, end: _Instants) -> Times:
        is_timed = (start.ticks != NO_TIME) & (end.ticks != NO_TIME)
        length = np.where(is_timed, end.ticks - start.ticks, 0)
        has_one_date = self._columns.start[0] == self._columns.end[0]
        length[has_one_date & is_timed & (length < -HOUR)] += DAY  # the day's last interval
        length = with_last_moment(length)
        on_the_wall = ~start.is_zoned & is_timed
        usual = np.where(on_the_wall, _usual_across_changes(length, start.ticks), length)
        is_backwards = (usual < 0) & self._rows.used
        self._fault(is_backwards, self._columns.end[-1], "an interval that ends before its start")
        start = start._replace(ticks=np.where(is_timed, start.ticks, NO_TIME))
        ticks, kind = self._in_utc(start)
        if kind == "naive":
            return Times(_plus(ticks, length), kind, usual)
        is_long = on_the_wall & (usual > HOUR) & (ticks != NO_TIME)  # such as a day of 23 hours
        if is_long.any():
            usual[is_long] = self._in_zone((start.ticks + length)[is_long]) - ticks[is_long]
        return Times(_plus(ticks, usual), kind, usual)

    def _in_utc(self, moments: _Instants) -> tuple[Ints, str]:
        """Return the times as ticks, in UTC where their zone is known,
        and the kind of those ticks.
        """
        ticks = moments.ticks
        series, used, is_zero = self._rows
        zone = self._spellings.timezone
        skipped = self._notes.skipped
        skipped["rows with text in place of a time"] += int(np.sum(used & (ticks == NO_TIME)))
        if zone is None and not moments.is_zoned.any():
            return ticks, "naive"
        rows = np.flatnonzero(~moments.is_zoned & (ticks != NO_TIME))
        if zone is None:
            self._fault(
                rows[used[rows]], self._first, "no zone, though other times have one. Pass timezone"
            )
        elif len(rows):
            times = localised(ticks[rows], series[rows], zone)
            ticks = ticks.copy()
            ticks[rows] = times.utc
            # A file that has all hours of every day fills the one that spring skips with zeros.
            in_the_gap = rows[times.is_skipped & used[rows]]
            is_filler = is_zero(in_the_gap)
            skipped["rows of zeros in the hour that spring skips"] += int(is_filler.sum())
            self._fault(in_the_gap[~is_filler], self._first, _SKIPPED_TIME.format(zone=zone))
            reason = "rows in the repeated hour of autumn, whose order does not tell the pass"
            skipped[reason] += int(np.sum(times.is_open & used[rows]))
        return ticks, "zoned"
