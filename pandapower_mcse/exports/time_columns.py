"""Finds the columns that tell a value's time."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..readings.cells import spelling
from ..readings.spelled_times import is_unix_time
from .columns import as_list, either, end_named, positions, role_of
from .periods import are_periods, time_kind
from .sheets import Sheet
from .spellings import Spellings

_NUMBERED = re.compile(
    r"hour|^hr$|^he$|hora|heure|stunde|^ora$|^uur$|timme|godzina|hodina|period|interval|slot", re.I
)


class TimeColumns(NamedTuple):
    """The columns that give a row's time.

    Each end is a column of stamps, or a column of dates with one of clock times or numbers.

    Where both are the same, its cells hold periods. A time of no named end counts as the end.
    """

    start: tuple[int, ...] = ()
    end: tuple[int, ...] = ()
    length: int | None = None  # the column of the intervals' lengths
    is_named: bool = True  # whether the file or the user says which end it is

    @property
    def columns(self) -> list[int]:
        """The list of all these columns."""
        return sorted({*self.start, *self.end, *(() if self.length is None else (self.length,))})


def kind_of_times(sheet: Sheet, column: int) -> str | None:
    """Return the kind of time that most of a sample of the column has, as for `time_kind`."""
    if sheet.cells[column].dtype.kind in "fiub":
        return None
    sample = sheet.sample(column)
    if not any(map(time_kind, sample[:3] + sample[-3:] + sample[len(sample) // 2 :][:1])):
        return None
    count = Counter(map(time_kind, sample))
    if count[None] > len(sample) / 2:
        return None
    # Spreadsheets write midnight as a date, and keep a date as a stamp.
    if all(getattr(cell, "hour", 1) == getattr(cell, "minute", 1) == 0 for cell in sample):
        return "date" if count["stamp"] or count["date"] else "clock"
    return next((kind for kind in ("stamp", "clock") if count[kind]), "date")


def is_numbered(sheet: Sheet, column: int) -> bool:
    """Tell whether a column holds small whole numbers, such as a day's hours."""
    sample = list(map(spelling, sheet.sample(column)))
    return 2 * sum(bool(re.fullmatch(r"\d{1,3}", text)) for text in sample) > len(sample)


def _follows(sheet: Sheet, start: int, end: int) -> bool:
    """Tell whether one row's end is mostly another's start."""
    starts, ends = (np.array(list(map(spelling, sheet.cells[i].iloc[:300]))) for i in (start, end))
    is_chained = np.mean(starts == ends) < 0.5 and np.mean(np.isin(ends, starts)) > 0.6
    return len(starts) > 2 and bool(is_chained)


class _IntervalColumns(NamedTuple):
    """The columns of an interval's start and end, or None for an end that has none."""

    start: int | None
    end: int | None
    is_named: bool = True


def _refuse_range_of_query(sheet: Sheet, ends: list[int], columns: list[int]) -> None:
    """Raise an `InputError` if a column named time has more times than the start and end have."""
    for column in set(columns) - set(ends):
        if role_of(sheet.header[column]) == "time":
            count = len(sheet.distinct(column).cells)
            if all(len(sheet.distinct(end).cells) < count for end in ends):
                raise either(sheet, "time", columns)


def _ends_among(sheet: Sheet, columns: list[int], are_chosen: bool) -> _IntervalColumns:
    """Find an interval's start and end among some columns of one kind."""
    periods = [column for column in columns if are_periods(sheet.sample(column))]
    if len(periods) == 1:
        return _IntervalColumns(periods[0], periods[0])
    starts, ends = (
        [i for i in columns if end_named(sheet.header[i]) == end] for end in ("start", "end")
    )
    if len(starts) <= 1 and len(ends) <= 1 and len(starts + ends) == min(len(columns), 2):
        _refuse_range_of_query(sheet, starts + ends, columns)
        return _IntervalColumns(next(iter(starts), None), next(iter(ends), None))
    if len(columns) == 2 and _follows(sheet, min(columns), max(columns)):
        return _IntervalColumns(min(columns), max(columns))
    named = ends or [column for column in columns if role_of(sheet.header[column]) == "time"]
    if len(columns) == 1 or (len(named) == 1 and not are_chosen):
        return _IntervalColumns(None, (named or columns)[0], is_named=bool(ends))
    if len(starts) == 1 and not named:
        return _IntervalColumns(starts[0], None)
    if are_chosen and len(columns) == 2:
        return _IntervalColumns(columns[0], columns[1])
    raise either(sheet, "time", columns)


def _of_kinds(sheet: Sheet, by_kind: dict[str | None, list[int]], are_chosen: bool) -> TimeColumns:
    clocks = by_kind["clock"]
    days = by_kind["date"] or by_kind["stamp"]
    if not (clocks and days):
        ends = _ends_among(sheet, by_kind["stamp"] or days or clocks, are_chosen)
        start, end = (() if column is None else (column,) for column in ends[:2])
        return TimeColumns(start, end, is_named=ends.is_named)
    day = _ends_among(sheet, days, are_chosen)
    clock = _ends_among(sheet, clocks, are_chosen)
    if not clock.is_named and day.end is None:  # "Start date" and "Time"
        clock = _IntervalColumns(clock.end, None)
    first_day, *_, last_day = 2 * [column for column in day[:2] if column is not None]
    return TimeColumns(
        start=() if clock.start is None else (first_day, clock.start),
        end=() if clock.end is None else (last_day, clock.end),
        is_named=clock.is_named or is_numbered(sheet, clocks[0]),
    )


def spans(time_format: str | None, columns: int) -> bool:
    """Tell whether a time format spans several columns, as "%Y %m %d %H" spans four."""
    words = (time_format or "").split()
    return 1 < columns == len(words) and any("%H" in word or "%I" in word for word in words)


def _chosen(sheet: Sheet, columns: list[int], time_format: str | None) -> TimeColumns:
    """Order the time columns that the user has chosen.

    Unless `time_format` spans them, a stamp or date comes first.
    """
    if spans(time_format, len(columns)):
        return TimeColumns(end=tuple(columns), is_named=False)
    by_kind: dict[str | None, list[int]] = defaultdict(list)
    first, *others = columns
    by_kind["stamp"] = [first]
    for column in others:
        by_kind["stamp" if kind_of_times(sheet, column) in ("stamp", "date") else "clock"].append(
            column
        )
    by_kind["clock"].reverse()  # of two, the end is named first
    return _of_kinds(sheet, by_kind, are_chosen=True)


def _guessed(sheet: Sheet, kinds: dict[int, str | None], near: range) -> TimeColumns:
    """Guess the time columns from these candidates,
    and from columns `near` them with telling names.
    """
    by_kind: dict[str | None, list[int]] = defaultdict(list)
    for column, kind in kinds.items():
        by_kind[kind].append(column)
    others = [column for column in near if column not in kinds]
    if not by_kind["date"] and not by_kind["stamp"]:  # numbers, by their column's name
        named = [i for i in others if role_of(sheet.header[i]) == "time"]
        by_kind["stamp"] = named[:1] or [i for i in others if _is_numeric_time(sheet, i)]
        if not by_kind["stamp"]:
            return TimeColumns()
    if not by_kind["clock"] and (by_kind["date"] or not kinds):
        others = [
            i for i in others if i not in by_kind["stamp"] and role_of(sheet.header[i]) != "length"
        ]
        numbered = [
            i for i in others if _NUMBERED.search(sheet.header[i]) and is_numbered(sheet, i)
        ]
        by_kind["clock"] = numbered if len(numbered) == 1 else []
    return _of_kinds(sheet, by_kind, are_chosen=False)


def _is_numeric_time(sheet: Sheet, column: int) -> bool:
    """Tell whether a column holds Unix time.

    It must be the first, or be named as an interval's end.
    """
    if column and not end_named(sheet.header[column]):
        return False
    sample = list(map(spelling, sheet.sample(column)))
    is_unnamed = sheet.header[column] == "1" or bool(end_named(sheet.header[column]))
    return is_unnamed and bool(sample) and all(map(is_unix_time, sample))


def _blocks(sheet: Sheet, columns: list[int]) -> list[range]:
    """Return each tag's columns if each has its own times, and else one range of all columns."""
    width = len(sheet.header)
    taken = set(columns)
    firsts = [column for column in columns if column - 1 not in taken]
    lasts = [column for column in columns if column + 1 not in taken]
    if len(firsts) > 1 and lasts[-1] == width - 1:  # each time follows its values
        blocks = [range(start + 1, end + 1) for start, end in zip([-1, *lasts], lasts)]
    else:
        blocks = [range(start, end) for start, end in zip(firsts, [*firsts[1:], width])]
    sizes = {
        sum(bool(sheet.header[column]) or column in taken for column in block) for block in blocks
    }
    are_alike = len(sizes) == 1 or len({sheet.header[column] for column in firsts}) == 1
    has_values = all(set(block) - taken for block in blocks)
    is_one_interval = len(firsts) == 2 and {end_named(sheet.header[i]) for i in firsts} == {
        "start",
        "end",
    }
    return (
        blocks
        if len(blocks) > 1 and are_alike and has_values and not is_one_interval
        else [range(width)]
    )


def _holds_lengths(sheet: Sheet, column: int) -> bool:
    """Tell whether a column holds interval lengths, by its name or by durations such as PT15M."""
    first = spelling(sheet.cells[column].iat[0])
    return role_of(sheet.header[column]) == "length" or bool(re.fullmatch(r"PT\d+[HMS]", first))


def _as_told(sheet: Sheet, times: TimeColumns, block: range, stamp: str | None) -> TimeColumns:
    """Apply the option `stamp` to the time columns, and add any column of lengths."""
    if times.start and times.end:
        return times
    if stamp and times.columns:
        only = times.start or times.end
        times = TimeColumns(start=only) if stamp == "start" else TimeColumns(end=only)
    lengths = [column for column in block[:40] if _holds_lengths(sheet, column)]
    return times._replace(length=lengths[0]) if len(lengths) == 1 and times.columns else times


def time_columns(sheet: Sheet, spellings: Spellings) -> dict[range, TimeColumns]:
    """Return the time columns, keyed by the block of columns that they apply to."""
    everything = range(len(sheet.header))
    if (names := spellings.columns.get("time")) is not None:
        chosen = [column for name in as_list(names) for column in positions(sheet, name)]
        is_repeated = len(chosen) > len(as_list(names))
        by_block = {
            block: _chosen(sheet, [i for i in chosen if i in block], spellings.time_format)
            for block in (_blocks(sheet, sorted(set(chosen))) if is_repeated else [everything])
        }
    else:
        kinds = {column: kind for column in everything if (kind := kind_of_times(sheet, column))}
        blocks = _blocks(sheet, list(kinds))
        if any({kinds.get(column) for column in block} <= {None, "clock"} for block in blocks):
            blocks = [everything]
        by_block = {
            block: _guessed(sheet, {i: kinds[i] for i in block if i in kinds}, block[:40])
            for block in blocks
        }
    return {
        block: _as_told(sheet, times, block, spellings.stamp) for block, times in by_block.items()
    }
