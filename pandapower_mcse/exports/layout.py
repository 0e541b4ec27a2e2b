"""How a sheet is laid out. Every form of export is a value of `SheetLayout`.

A reading is one cell of a column of values. Its row gives its time, and its tag is made of its
row's cells, its column's name, or its file's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import listing, quoted
from ..linalg.arrays import Ints
from ..readings.cells import spelling
from .columns import heading
from .meter_list import MeterList
from .sheets import Sheet
from .time_columns import TimeColumns

# The parts of a tag that are no column of the sheet, as the option `columns` names them.
COLUMN = "<column>"
FILE = "<file>"
TagPart = int | str


class SheetLayout(NamedTuple):
    """The roles of a sheet's columns, which are numbered from 0."""

    values: dict[int, TimeColumns]  # each column of values, and those of its times
    tag: tuple[TagPart, ...]
    flags: dict[int, int]  # by column of values, the one of its quality
    units: dict[int, int]  # likewise, the one of its unit
    others: dict[str, int]  # by role: std_dev, and the columns of a list of meters
    slots: tuple[str, ...] = ()  # beside `values`, where each is one interval of its row's day

    def unused(self, sheet: Sheet) -> list[int]:
        """Return the sheet's other columns."""
        used = {*self.values, *self.flags.values(), *self.units.values(), *self.tag}
        used |= set(self.others.values())
        used |= {column for times in set(self.values.values()) for column in times.columns}
        return [column for column in range(len(sheet.header)) if column not in used]


class Tags(NamedTuple):
    """The tags of a sheet's readings."""

    of_row: Ints  # its position in `stems`; -1 where a part is blank
    stems: list[list[str | None]]  # the parts, with None for the column's name

    def in_column(self, name: str) -> list[str]:
        """Return for each of the `stems` the whole tag in the column of this name."""
        return [" ".join(name if part is None else part for part in stem) for stem in self.stems]


def tags_of(sheet: Sheet, parts: tuple[TagPart, ...]) -> Tags:
    """Return the tags that these parts form in each row."""
    of_row = np.zeros(len(sheet.cells), np.int64)
    stems: list[list[str | None]] = [[]]
    for part in parts:
        if isinstance(part, str):
            stems = [[*stem, sheet.stem if part == FILE else None] for stem in stems]
            continue
        which, cells = sheet.distinct(part)
        names = list(map(spelling, cells))
        pairs = np.arange(len(names))
        if len(stems) > 1:
            is_whole = (of_row >= 0) & (which >= 0)
            codes, pairs = pd.factorize((of_row * len(names) + which)[is_whole])
            which = np.full(len(which), -1)
            which[is_whole] = codes
        stems = [[*stems[pair // len(names)], names[pair % len(names)]] for pair in pairs.tolist()]
        of_row = which
    return Tags(of_row, stems)


def meters_in(tags: Tags, name: str, meters: MeterList) -> Ints:
    """Return for each of the stems its meter in the column of this name, or -1.

    The list may leave out a unit at the name's end.
    """
    is_joined = any(len(stem) > 1 for stem in tags.stems[:1])
    positions = np.array([meters.of_tag(tag, is_joined) for tag in tags.in_column(name)], np.int32)
    if -1 in positions and (bare := heading(name)).unit and bare.name:
        return np.where(positions >= 0, positions, meters_in(tags, bare.name, meters))
    return positions


def _names(sheet: Sheet, columns: tuple[int, ...] | list[int]) -> str:
    return quoted((sheet.header[column] or column + 1 for column in columns), 3)


def _of_times(sheet: Sheet, layout: SheetLayout) -> str:
    blocks = list(dict.fromkeys(layout.values.values()))
    times = blocks[0]
    if layout.slots:
        slots = f"slots from {layout.slots[0]} to {layout.slots[-1]}"
        return f"the date in {_names(sheet, times.columns)}, and {slots}"
    if not times.columns:
        return "none"
    if times.start == times.end:
        words = [f"periods in {_names(sheet, times.end)}"]
    else:
        words = [f"the start in {_names(sheet, times.start)}"] if times.start else []
        if times.end:
            words.append(f"{'the end ' if times.is_named else ''}in {_names(sheet, times.end)}")
    if times.length is not None:
        words.append(f"the length in {_names(sheet, [times.length])}")
    if len(blocks) > 1:
        words.append(f"and {len(blocks) - 1} more such sets, each for the values beside it")
    return listing(words)


def describe(sheet: Sheet, layout: SheetLayout) -> dict[str, str]:
    """Return the layout in words, by topic."""
    parts = {COLUMN: "the column's name", FILE: "the file's name"}
    tag = [
        parts[part] if isinstance(part, str) else f"column {_names(sheet, [part])}"
        for part in layout.tag
    ]
    form = (
        "a column for each tag"
        if len(layout.values) > 1 or layout.tag == (COLUMN,)
        else "a row for each value"
    )
    words = {
        "layout": sheet.trade_format or ("a row for each day" if layout.slots else form),
        "values": _names(sheet, list(layout.values)),
        "tag": " + ".join(tag) or "each row describes its meter",
        "time": _of_times(sheet, layout),
        "quality": _names(sheet, sorted(set(layout.flags.values()))) or "no flags",
    }
    if layout.units:
        words["unit"] = _names(sheet, sorted(set(layout.units.values())))
    if unused := [sheet.header[column] for column in layout.unused(sheet) if sheet.header[column]]:
        words["unused"] = quoted(unused)
    return words
