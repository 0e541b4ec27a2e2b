"""One sheet of an export, as values by meter and time."""

from collections import defaultdict
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.cells import spelling
from ..readings.spelled_times import NO_TIME
from .columns import unit_in
from .day_rows import unfolded
from .layout import COLUMN, SheetLayout, meters_in, tags_of
from .meter_list import METER_COLUMNS, MeterList
from .meter_rows import nearest
from .quality import flagged_as_bad
from .sheet_times import RowContext, TimeReader
from .sheets import Notes, Sheet
from .spelled_numbers import Numbers, marks_shown, read_numbers
from .spellings import Spellings
from .time_columns import TimeColumns
from .units import is_unit

_TOO_MANY_CELLS = "more cells than the header has. Is the separator also the decimal mark?"
_OF_A_PERCENT = {"%": 1.0, "pu": 0.01, "p.u.": 0.01, "p.u": 0.01, "": 1.0}


class Values(NamedTuple):
    """The values that were read from a sheet.

    A value is NaN where a status or a flag replaces it.
    """

    sheet: Sheet
    meter: Ints
    step: Ints  # in `ticks`
    value: Floats
    std_dev: Floats | None
    row: Ints  # of the sheet
    ticks: Ints
    kind: str  # of those, as for `Times`
    length: Ints | None  # of its interval, where the file says
    stamp: str | None  # the end of its interval that the ticks are at, if that is known

    def take(self, chosen: Bools) -> "Values":
        """Return the values at these positions."""
        return self._replace(
            meter=self.meter[chosen],
            step=self.step[chosen],
            value=self.value[chosen],
            std_dev=None if self.std_dev is None else self.std_dev[chosen],
            row=self.row[chosen],
            length=None if self.length is None else self.length[chosen],
        )


class SheetReader:
    """Reads one sheet by its layout."""

    def __init__(
        self,
        sheet: Sheet,
        layout: SheetLayout,
        meters: MeterList,
        spellings: Spellings,
        notes: Notes,
    ) -> None:
        self._unused = [] if layout.slots else layout.unused(sheet)
        self._sheet, self._layout = unfolded(sheet, layout) if layout.slots else (sheet, layout)
        self._meters = meters
        self._spellings = spellings
        self._notes = notes
        self._fault = partial(notes.fault, self._sheet)
        self._decimal = spellings.decimal or sheet.decimal
        self._tags = tags_of(self._sheet, self._layout.tag)
        self._series = self._tags.of_row if self._layout.tag else self._meters_described()

    def read(self) -> list[Values]:
        """Read the values, for each set of columns that share their times."""
        by_times = defaultdict(list)
        for column, times in self._layout.values.items():
            by_times[times].append(column)
        others = self._layout.others
        self._settle_decimal(
            [*self._layout.values, *(others[name] for name in others.keys() & {"std_dev"})]
        )
        self._check_unused_columns()
        return [self._block(columns, times) for times, columns in by_times.items()]

    def _meters_described(self) -> Ints:
        """Return each row's meter, from the row's own cells."""
        cells = self._sheet.cells
        columns = self._layout.others
        describing = [column for name, column in columns.items() if name in METER_COLUMNS]
        keys = [cells[column] for column in describing]
        grouping = {"dropna": False, "observed": True, "sort": False}
        repeat = None
        if "std_dev" in columns:  # pandapower's own table, which may read one thing twice
            times = next(iter(self._layout.values.values()))
            repeat = cells.groupby(describing + times.columns, **grouping).cumcount()
            keys.append(repeat)
        group = cells.groupby(keys, **grouping).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        repeats = None if repeat is None else repeat.to_numpy()[first]
        return self._meters.add(self._sheet, columns, first, repeats)[group]

    def _meters_of(self, columns: list[int]) -> Ints:
        """Return the meter of each cell, as (columns, rows), or -1.

        It is (columns, 1) where all rows have the same.
        """
        if not self._layout.tag:
            return self._series[None]
        names = [self._sheet.header[column] for column in columns]
        by_stem = np.array([meters_in(self._tags, name, self._meters) for name in names])
        if not any(isinstance(part, int) for part in self._layout.tag):
            return by_stem
        meter = np.column_stack((by_stem, np.full(len(columns), -1, np.int32)))[:, self._series]
        headers = " ".join(
            self._sheet.header[part] for part in self._layout.tag if isinstance(part, int)
        )
        unknown = [
            tag
            for name, meters in zip(names, by_stem)
            for tag, i in zip(self._tags.in_column(name), meters)
            if i < 0 and tag.strip() and not tag.startswith(headers)
        ]
        self._tell_unknown(unknown, int(np.sum((meter < 0) & (self._series >= 0))))
        return meter

    def _block(self, columns: list[int], time_columns: TimeColumns) -> Values:
        """Read the columns that share these time columns. Arrays are (columns, rows)."""
        sheet = self._sheet
        meter = self._meters_of(columns)
        value, word, faulty, _, percent = map(np.array, zip(*map(self._numbers, columns)))
        is_listed = meter >= 0
        has_value = ~np.isnan(value)
        used = (has_value & is_listed).any(axis=0)
        rows = RowContext(
            self._series, used, lambda rows: ~np.nan_to_num(value[:, rows]).any(axis=0)
        )
        times = TimeReader(sheet, time_columns, rows, self._spellings, self._notes).read()
        self._check_untagged(has_value, time_columns)
        is_reading = is_listed & (times.ticks != NO_TIME)
        meter = np.broadcast_to(meter, value.shape)
        if percent.any():
            faulty |= self._as_percent(value, percent & is_listed, meter)
        for i in np.flatnonzero((faulty & is_reading).any(axis=1))[:20].tolist():
            self._fault(faulty[i] & is_reading[i], columns[i], "no number")
        self._convert_units(columns, value, meter)
        self._leave_out_flagged(columns, value, has_value & is_reading)

        kept = (has_value | word) & is_reading
        self._notes.skipped["status words"] += int(np.count_nonzero(word & is_reading))
        self._notes.skipped["blanks"] += int(np.count_nonzero(is_reading) - np.count_nonzero(kept))
        row = np.arange(len(sheet.cells), dtype=np.int32).repeat(kept.sum(axis=0))
        step, ticks = pd.factorize(times.ticks)
        std_dev = self._layout.others.get("std_dev")
        is_known = time_columns.is_named or times.length is not None
        return Values(
            sheet=sheet,
            meter=meter.T[kept.T],
            step=step.astype(np.int32)[row],
            value=value.T[kept.T],
            std_dev=None if std_dev is None else self._numbers(std_dev).value[row],
            row=row,
            ticks=ticks,
            kind=times.kind,
            length=None if times.length is None else times.length[row],
            stamp="start" if times.are_starts else "end" if is_known else None,
        )

    def _check_untagged(self, has_value: Bools, times: TimeColumns) -> None:
        columns = [part for part in self._layout.tag if isinstance(part, int)]
        if columns:
            rows = np.flatnonzero((self._series < 0) & has_value.any(axis=0))
            has_time = self._sheet.cells[times.columns].iloc[rows].notna().all(axis=1)
            self._fault(rows[has_time.to_numpy()], columns[0], "no tag")

    def _as_percent(self, value: Floats, percent: Bools, meter: Ints) -> Bools:
        """Scale cells such as 98.5% in place. Return the cells of meters that read no share."""
        factor = np.array(
            [_OF_A_PERCENT.get(listed.unit, np.nan) for listed in self._meters.meters]
        )
        value[percent] *= factor[meter[percent]]
        return percent & np.isnan(value)

    def _leave_out_flagged(self, columns: list[int], value: Floats, is_counted: Bools) -> None:
        by_flag = defaultdict(list)
        for i, column in enumerate(columns):
            by_flag[self._layout.flags.get(column)].append(i)
        for flag, rows in by_flag.items():
            if flag is not None:
                good = frozenset({"good"}) if self._sheet.trade_format else self._spellings.good
                bad = np.flatnonzero(flagged_as_bad(self._sheet, flag, good, self._notes))
                cells = np.ix_(np.array(rows), bad)
                self._notes.skipped["values flagged as bad"] += int(is_counted[cells].sum())
                value[cells] = np.nan
                if self._sheet.trade_format:
                    self._name_flags(flag, bad[is_counted[cells].any(axis=0)])

    def _name_flags(self, column: int, rows: Ints) -> None:
        if flags := self._sheet.cells[column].iloc[rows].unique().tolist():
            self._notes.remarks.append(
                f"{self._sheet.name} marks the values that are left out as {quoted(flags, 5)}"
            )

    def _convert_units(self, columns: list[int], value: Floats, meter: Ints) -> None:
        """Check the sheet's units against the list's. The units of a trade format are converted."""
        if not self._layout.tag:
            return
        has_one_tag = not any(isinstance(part, int) for part in self._layout.tag)
        for i, column in enumerate(columns):
            for unit, is_certain in self._units_above(column).items():
                for position in meter[i, :1] if has_one_tag else np.unique(meter[i]):
                    self._meters.note_unit(int(position), unit, self._sheet, is_certain)
            if column in self._layout.units:
                value[i] *= self._factors_by_row(self._layout.units[column], meter[i])

    def _units_above(self, column: int) -> dict[str, bool]:
        """Return the units in a column's name and below it, and whether each is surely one."""
        units = {}
        for row, is_of_units in zip(self._sheet.below_header, self._is_row_of_units):
            cell = row[column] if column < len(row) else ""
            if is_of_units or cell.startswith("[") or is_unit(cell.strip("() ")):
                units[cell.strip("[]() ")] = COLUMN in self._layout.tag
        units[unit_in(self._sheet.header[column])] = False
        return {unit: is_certain for unit, is_certain in units.items() if unit}

    @cached_property
    def _is_row_of_units(self) -> list[bool]:
        """The mask of rows below the header that hold a unit.

        A single letter may be a phase instead.
        """
        return [
            any(len(word := cell.strip("[]() ")) > 1 and is_unit(word) for cell in row)
            for row in self._sheet.below_header
        ]

    def _factors_by_row(self, column: int, meter: Ints) -> Floats:
        """Return the factors from the units in this column to those of these meters."""
        which, cells = self._sheet.distinct(column)
        units = ["", *(spelling(cell).strip("[]() ") for cell in cells)]
        # One column of units beside several of values need not speak for all of them.
        columns = self._layout.units.values()
        is_certain = COLUMN not in self._layout.tag or len(set(columns)) == len(columns)
        group, pairs = pd.factorize(meter.astype(np.int64) * len(units) + which + 1)
        factors = [
            self._meters.note_unit(position, units[unit], self._sheet, is_certain)
            for position, unit in (divmod(pair, len(units)) for pair in pairs.tolist())
        ]
        return np.array(factors)[group]

    def _check_unused_columns(self) -> None:
        """Check the unused columns.

        A named one may be an unlisted tag, and an unnamed last one shows a split row.
        """
        sheet = self._sheet
        last_value = max(self._layout.values)
        is_wide = COLUMN in self._layout.tag
        unlisted = []
        count = 0
        for column in self._unused:
            is_filled = sheet.cells[column].notna().to_numpy()
            if sheet.header[column] and is_wide and is_filled.any():
                unlisted.append(sheet.header[column])
                count += int(is_filled.sum())
            elif not sheet.header[column] and column > last_value:
                times = self._layout.values[last_value].columns
                has_time = sheet.cells[times].notna().all(axis=1).to_numpy()
                self._fault(is_filled & has_time, column, _TOO_MANY_CELLS)
        self._tell_unknown(unlisted, count)

    def _settle_decimal(self, columns: list[int]) -> None:
        """Settle the decimal mark of the sheet. One column may show it for all."""
        cells = self._sheet.cells
        if self._decimal is None:
            texts = (cells[column] for column in columns if cells[column].dtype.kind == "O")
            distinct = (
                cell for values in texts for cell in values.unique() if isinstance(cell, str)
            )
            self._decimal = marks_shown(distinct).only

    def _numbers(self, column: int) -> Numbers:
        is_settled = self._spellings.decimal is not None
        numbers = read_numbers(
            self._sheet.cells[column], self._decimal, self._sheet.usual_decimal, is_settled
        )
        complaint = "the mark may be for decimals or for thousands. Pass decimal=',' or '.'"
        self._fault(numbers.ambiguous, column, complaint)
        return numbers

    def _tell_unknown(self, tags: list[str], count: int) -> None:
        if tags and self._meters.is_given:
            self._notes.skipped["values of tags that are not in the list of meters"] += count
            close = nearest(tags[0], self._meters.tags)
            self._notes.remarks.append(
                f"{self._sheet.name} has the unlisted tags {quoted(tags, 5)}{close}"
            )
