"""One sheet of an export, as values by meter and time."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.cells import spelling
from .columns import named_columns, quality_columns
from .meter_list import METER_COLUMNS, MeterList
from .meter_rows import nearest
from .quality import flagged_as_bad
from .sheet_times import TimeReader
from .sheets import MOST_READINGS, Notes, Sheet
from .spelled_numbers import Numbers, marks_shown, read_numbers
from .spelled_times import NO_TIME
from .spellings import Spellings
from .units import UNITS

_TOO_MANY_CELLS = "more cells than the header has. Is the separator also the decimal mark?"


class Values(NamedTuple):
    """Arrays by value. It is NaN where a status or a flag stands in its place."""

    sheet: Sheet
    meter: Ints
    step: Ints  # in `ticks`
    value: Floats
    std_dev: Floats | None
    row: Ints  # of the sheet
    ticks: Ints
    kind: str  # of those, as for `Times`


class SheetReader:
    """It knows three layouts: a column for each tag; or a row for each value, with its tag or else
    with the cells of a list of meters.
    """

    def __init__(self, sheet: Sheet, meters: MeterList, spellings: Spellings, notes: Notes) -> None:
        self._sheet = sheet
        self._meters = meters
        self._spellings = spellings
        self._notes = notes
        self._fault = partial(notes.fault, sheet)
        self._times = TimeReader(sheet, spellings, notes)
        self._decimal = spellings.decimal or sheet.decimal

    def read(self) -> Values | None:
        """The sheet's values, or None if it has none of the layouts."""
        sheet = self._sheet
        if not self._meters.is_given:
            columns = named_columns(sheet, self._spellings.columns)
            if {"value", "element_type", "element", "quantity"} <= columns.keys():
                return self._long(columns, self._meters_described_in(columns))
            return None
        named = [
            column for column in sheet.columns_but(*self._times.columns) if sheet.header[column]
        ]
        meter_of = {column: self._meters.of_tag(sheet.header[column]) for column in named}
        if tags := {column: meter for column, meter in meter_of.items() if meter >= 0}:
            return self._wide(tags)
        columns = named_columns(sheet, self._spellings.columns)
        rest = [column for column in named if column not in columns.values()]
        if "value" not in columns and len(rest) == 1:
            columns["value"] = rest[0]
        return self._tagged(columns) if "value" in columns else None

    # A row for each value.

    def _meters_described_in(self, columns: dict[str, int]) -> Ints:
        """Each row's meter, from the row's own cells."""
        cells = self._sheet.cells
        describing = [column for name, column in columns.items() if name in METER_COLUMNS]
        keys = [cells[column] for column in describing]
        grouping = {"dropna": False, "observed": True, "sort": False}
        repeat = None
        if "std_dev" in columns:  # pandapower's own table, which may read one thing twice
            repeat = cells.groupby(describing + self._times.columns, **grouping).cumcount()
            keys.append(repeat)
        group = cells.groupby(keys, **grouping).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        repeats = None if repeat is None else repeat.to_numpy()[first]
        return self._meters.add(self._sheet, columns, first, repeats)[group]

    def _tagged(self, columns: dict[str, int]) -> Values | None:
        """The tags are in the first column that has a listed one."""
        sheet = self._sheet
        for column, name in enumerate(sheet.header):
            if not name and column > columns["value"]:
                self._fault(sheet.cells[column].notna().to_numpy(), column, _TOO_MANY_CELLS)
        others = sheet.columns_but(*self._times.columns, *columns.values())
        for column in [columns["tag"], *others] if "tag" in columns else others:
            meter = self._meters_tagged_in(column, columns["value"])
            if meter is None:
                continue
            if "unit" in columns:
                pairs = pd.DataFrame(
                    {"meter": meter, "unit": sheet.cells[columns["unit"]].to_numpy()}
                )
                self._check_units(pairs.drop_duplicates().itertuples(index=False))
            return self._long(columns, meter)
        return None

    def _meters_tagged_in(self, column: int, value_column: int) -> Ints | None:
        """Each row's meter, or -1; None if the column has no listed tag at all."""
        sheet = self._sheet
        which, cells = pd.factorize(sheet.cells[column])
        tags = [spelling(cell) for cell in cells]
        meter_of = np.array([*map(self._meters.of_tag, tags), -1], np.int32)
        if not (meter_of >= 0).any():
            return None
        meter = meter_of[which]
        unknown = [
            tag for tag, i in zip(tags, meter_of) if i < 0 and tag not in ("", sheet.header[column])
        ]
        self._tell_unknown(unknown, int(np.sum((meter < 0) & (which >= 0))))
        untagged = np.flatnonzero(which < 0)
        is_reading = (
            sheet.cells.iloc[untagged, [*self._times.columns, value_column]].notna().all(axis=1)
        )
        self._fault(untagged[is_reading.to_numpy()], column, "no tag")
        return meter

    def _long(self, columns: dict[str, int], meter: Ints) -> Values:
        self._settle_decimal([columns[name] for name in ("value", "std_dev") if name in columns])
        numbers = self._numbers(columns["value"])
        std_dev = self._numbers(columns["std_dev"]).value if "std_dev" in columns else None
        has_value = ~np.isnan(numbers.value)
        times = self._times.read(meter, (meter >= 0) & has_value)
        kept = (meter >= 0) & (times.ticks != NO_TIME)
        self._fault(numbers.faulty & kept, columns["value"], "no number")
        flagged = np.zeros(len(meter), bool)
        if "quality" in columns:
            flagged = self._flagged(columns["quality"]) & has_value
        self._count(numbers.word & kept, flagged & kept, ~has_value & ~numbers.word & kept)
        rows = np.flatnonzero(kept)
        step, ticks = pd.factorize(times.ticks[rows])
        return Values(
            sheet=self._sheet,
            meter=meter[rows],
            step=step,
            value=np.where(flagged, np.nan, numbers.value)[rows],
            std_dev=None if std_dev is None else std_dev[rows],
            row=rows,
            ticks=ticks,
            kind=times.kind,
        )

    # A column for each tag.

    def _wide(self, tags: dict[int, int]) -> Values:
        """`tags` has the meter of each of their columns. Arrays are (those columns, rows)."""
        sheet = self._sheet
        columns = sorted(tags, key=tags.__getitem__)
        if len(columns) * len(sheet.cells) > MOST_READINGS:
            raise InputError(
                f"{sheet.name} has over {MOST_READINGS} values, which is the limit: split it"
            )
        self._settle_decimal(columns)
        self._check_units(
            (tags[column], cell) for column, cell in enumerate(sheet.below_header) if column in tags
        )
        value, word, faulty, _ = map(np.array, zip(*map(self._numbers, columns)))
        has_value = ~np.isnan(value)
        times = self._times.read(np.zeros(len(sheet.cells), np.int64), has_value.any(axis=0))
        has_time = times.ticks != NO_TIME
        for i in np.flatnonzero((faulty & has_time).any(axis=1))[:20].tolist():
            self._fault(faulty[i] & has_time, columns[i], "no number")

        flagged = np.zeros(value.shape, bool)
        flags = quality_columns(sheet, columns)
        for column, spoken_for in flags.items():
            flagged[np.isin(columns, spoken_for)] |= self._flagged(column)
        value[flagged] = np.nan
        self._count(word & has_time, flagged & has_value & has_time, ~(has_value | word) & has_time)
        self._check_other_columns(
            sheet.columns_but(*tags, *flags, *self._times.columns), max(tags), has_time
        )

        kept = ((has_value | word) & has_time).T
        meter = np.array([tags[column] for column in columns], np.int32)
        row = np.arange(len(sheet.cells), dtype=np.int32).repeat(kept.sum(axis=1))
        return Values(
            sheet=sheet,
            meter=np.broadcast_to(meter, kept.shape)[kept],
            step=row,
            value=value.T[kept],
            std_dev=None,
            row=row,
            ticks=times.ticks,
            kind=times.kind,
        )

    def _check_other_columns(self, columns: list[int], last_tag: int, has_time: Bools) -> None:
        """One with a name is an unlisted tag. One without, at the end, is a row that has split."""
        unlisted = []
        count = 0
        for column in columns:
            is_filled = self._sheet.cells[column].notna().to_numpy()
            count += int(is_filled.sum())
            if self._sheet.header[column] and is_filled.any():
                unlisted.append(self._sheet.header[column])
            elif column > last_tag:
                self._fault(is_filled & has_time, column, _TOO_MANY_CELLS)
        self._tell_unknown(unlisted, count)

    # For both.

    def _settle_decimal(self, columns: list[int]) -> None:
        """One column may show the mark for all."""
        cells = self._sheet.cells
        texts = [cells[column] for column in columns if cells[column].dtype.kind == "O"]
        if self._decimal is None and texts:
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

    def _flagged(self, column: int) -> Bools:
        return flagged_as_bad(self._sheet, column, self._spellings.good, self._notes)

    def _count(self, words: Bools, flagged: Bools, blanks: Bools) -> None:
        skipped = self._notes.skipped
        skipped["status words"] += int(np.count_nonzero(words))
        skipped["values flagged as bad"] += int(np.count_nonzero(flagged))
        skipped["blanks"] += int(np.count_nonzero(blanks))

    def _tell_unknown(self, tags: list[str], count: int) -> None:
        if tags:
            self._notes.skipped["values of tags that are not in the list of meters"] += count
            close = nearest(tags[0], self._meters.tags)
            self._notes.remarks.append(
                f"{self._sheet.name} has the unlisted tags {quoted(tags, 5)}{close}"
            )

    def _check_units(self, units: Iterable[tuple[int, object]]) -> None:
        """By meter, where the sheet gives them as well as the list."""
        for position, cell in units:
            meter = self._meters.meters[position]
            unit = spelling(cell).strip("[]()")
            if position >= 0 and unit.casefold() in UNITS and unit.casefold() != meter.unit:
                self._notes.problems.append(
                    f"{self._sheet.name} has {meter.tag!r} in {unit}, and the list of meters "
                    "in another unit"
                )
