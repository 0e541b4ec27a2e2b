"""Sheets with a row for each day, and a column for each of its intervals."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..readings.spelled_times import DAY, NO_TIME, read_clocks
from .layout import SheetLayout
from .periods import MINUTE, length_of_numbered, period_in, time_kind
from .sheets import Sheet
from .time_columns import TimeColumns

_LEAST_SLOTS = 20
_NUMBER = re.compile(r"(?P<before>\D*)(?P<number>[0-9]{1,3})(?P<after>\D*)")
_CLOCK = re.compile(r"(\d\d?:\d\d(:\d\d)?( ?[ap]m)?)", re.I)


def _clock(ticks: int) -> str:
    hours, minutes = divmod(ticks // MINUTE, 60)
    return f"{hours:02}:{minutes:02}"


def _by_clock(names: dict[int, str], stamp: str | None) -> dict[int, str]:
    """Read slots that are named by clock times. If those are starts, a day's first is 00:00."""
    periods = {
        column: name
        for column, name in names.items()
        if period_in(name) and time_kind(name) == "clock"
    }
    if len(periods) >= _LEAST_SLOTS:
        return periods
    # A spreadsheet's 24:00 is "1 day, 0:00:00".
    clocks = {column: match[1] for column, name in names.items() if (match := _CLOCK.search(name))}
    ticks = read_clocks(list(clocks.values())).ticks
    if len(ticks) < _LEAST_SLOTS or (ticks == NO_TIME).any():
        return {}
    length = int(np.median(np.diff(ticks)))
    if length <= 0:
        return {}
    are_starts = stamp == "start" or (stamp is None and ticks[0] == 0)
    starts = ticks % DAY if are_starts else (ticks - length) % DAY
    return {
        column: f"{_clock(start)}-{_clock(start + length)}"
        for column, start in zip(clocks, starts.tolist())
    }


def _by_number(names: dict[int, str]) -> dict[int, str]:
    """Read slots that are numbered, such as HH01 to HH48. The lowest number is the day's first."""
    by_pattern: dict[tuple[str, str], dict[int, int]] = {}
    for column, name in names.items():
        if match := _NUMBER.fullmatch(name):
            by_pattern.setdefault((match["before"], match["after"]), {})[column] = int(
                match["number"]
            )
    numbers = max(by_pattern.values(), key=len, default={})
    is_a_day = (
        length_of_numbered(np.array([len(numbers)]), "")
        and (np.diff(list(numbers.values())) == 1).all()
    )
    return {column: str(i) for i, column in enumerate(numbers, 1)} if is_a_day else {}


def slots_of(sheet: Sheet, columns: list[int], stamp: str | None) -> dict[int, str]:
    """Return the columns that are a day's intervals, each with its period or its number."""
    names = {column: sheet.header[column] for column in columns}
    return _by_clock(names, stamp) or _by_number(names)


def unfolded(sheet: Sheet, layout: SheetLayout) -> tuple[Sheet, SheetLayout]:
    """Return the sheet with a row for each reading, and the further columns slot,
    value and flag.
    """
    count = len(layout.slots)
    values = list(layout.values)
    date = layout.values[values[0]].columns[0]
    kept = {date, *layout.units.values(), *(part for part in layout.tag if isinstance(part, int))}
    cells = {column: pd.Categorical(sheet.cells[column]).repeat(count) for column in kept}
    slot, value, flag = range(len(sheet.header), len(sheet.header) + 3)
    by_slot = pd.Categorical(layout.slots)
    cells[slot] = by_slot.take(np.tile(np.arange(count), len(sheet.cells)))
    cells[value] = sheet.cells[values].to_numpy().ravel()
    if layout.flags:
        flags = sheet.cells.reindex(columns=[layout.flags.get(column, -1) for column in values])
        cells[flag] = flags.to_numpy(object).ravel()
    units = sheet.headings(values[0])
    longer = replace(
        sheet,
        header=[
            *sheet.header,
            "slot",
            f"{sheet.header[values[0]]} to {sheet.header[values[-1]]}",
            "quality",
        ],
        cells=pd.DataFrame(cells),
        below_header=[
            [*row, *[""] * (value - len(row)), unit]
            for row, unit in zip([[], *sheet.below_header], units)
        ],
        rows_to_one=count,
    )
    end = (date, slot)
    times = TimeColumns(end=end) if layout.slots[0].isdigit() else TimeColumns(end, end)
    return longer, SheetLayout(
        values={value: times},
        tag=layout.tag,
        flags={value: flag} if layout.flags else {},
        units={value: layout.units[values[0]]} if values[0] in layout.units else {},
        others={},
    )
