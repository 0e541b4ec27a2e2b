"""A sheet: a header and columns of raw cells, whatever kind of file it is from."""

import datetime
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, and_more, listing
from ..linalg.arrays import Bools, Ints
from ..readings.cells import spelling
from ..readings.spelled_times import DAY_ZERO, is_unix_time
from .periods import time_kind
from .spelled_numbers import is_word, number

_NUMBER = re.compile(r"[-+']?\d[\d.,' ]*")
MOST_READINGS = 100_000_000
SAMPLE_ROWS = 300  # that are looked at to tell how a file is written
TIME_COLUMNS = 12  # so many from the left are searched for times, to find the header


class NoExportError(InputError):
    """A file is empty, or of a kind that holds no readings."""


class TooManyError(InputError):
    """The limit of a call is passed, so no further file is read."""


def require_room(name: str, count: int, room: int) -> None:
    """Raise an `InputError` if a file has more values than the call has room for."""
    if count > room:
        raise TooManyError(
            f"with {name} there are over {MOST_READINGS} readings, which is the limit: "
            "read them in parts"
        )


@dataclass
class Notes:
    """The problems found in the files, and what was left out of them."""

    problems: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)

    def fault(
        self, sheet: "Sheet", rows: Bools | Ints | list[int], column: int, complaint: str
    ) -> None:
        """Note a problem with these rows of a sheet's column, if there are any."""
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        if len(rows):
            cells = sheet.cells[column]
            shown = [
                f"{sheet.row_number(row)} ({spelling(cells.iat[row])[:60]!r})" for row in rows[:3]
            ]
            where = listing(shown) + and_more(len(rows) - len(shown))
            self.problems.append(
                f"{sheet.name}, column {sheet.header[column]!r}, row {where}: {complaint}"
            )


class SheetOptions(NamedTuple):
    """The caller's options for reading a file. The functions are asked about a cell's text."""

    is_known: Callable[[str], bool]  # whether it is the name of a column
    is_text: Callable[[str], bool]  # whether that column must not be taken for numbers
    encoding: str | None
    separator: str | None = None
    header: bool | None = None  # whether it has one
    decimal: str | None = None
    room: int = MOST_READINGS


class Distinct(NamedTuple):
    """The cells of a column, each once."""

    which: Ints  # by row; -1 where it is blank
    cells: pd.Index


@dataclass
class Sheet:
    """A CSV file, one sheet of a workbook, a frame, or the readings of a trade's format."""

    name: str
    stem: str  # of its file's name
    header: list[str]  # without any, the columns' numbers from 1
    cells: pd.DataFrame  # its columns are numbered from 0
    first_row: int  # as an editor counts
    decimal: str | None = None  # the mark that its first rows show
    usual_decimal: str | None = "."  # that holds where nothing shows it
    below_header: list[list[str]] = field(default_factory=list)  # rows that may hold units
    trade_format: str | None = None  # the name of its standard. Then its units bind
    records: pd.DataFrame = field(default_factory=pd.DataFrame)  # what else it says of each row
    withdrawn: frozenset[str] = frozenset()  # the messages that it cancels, in whatever file
    day_zero: datetime.date = DAY_ZERO  # from which its numbers count days
    rows_to_one: int = 1  # how many of its rows make one of the file
    _distinct: dict[int, Distinct] = field(default_factory=dict, init=False)

    def row_number(self, row: int) -> int:
        """Return the number that a row of the sheet has in the file."""
        return self.first_row + row // self.rows_to_one

    def distinct(self, column: int) -> Distinct:
        """Return the distinct cells of a column of times or names.

        They are kept for the next call.
        """
        if column not in self._distinct:
            which, cells = pd.factorize(self.cells[column])
            is_category = cells.dtype == "category"
            self._distinct[column] = Distinct(
                which, pd.Index(np.asarray(cells)) if is_category else cells
            )
        return self._distinct[column]

    def sample(self, column: int, count: int = 50) -> list[Any]:
        """Return up to `count` cells of a column that are not blank,
        taken from its whole length.
        """
        cells = self.cells[column].array
        sample = [cell for cell in cells[:: len(cells) // count + 1] if spelling(cell)]
        return sample or list(self.cells[column].dropna().iloc[:count])

    def headings(self, column: int) -> list[str]:
        """Return a column's name, and the further headings below it."""
        return [
            self.header[column],
            *(row[column] for row in self.below_header if column < len(row)),
        ]


def _is_time(cell: Any) -> bool:
    return time_kind(cell) is not None or is_unix_time(cell)


def _rows_above_the_times(rows: list[list[Any]]) -> list[int]:
    """Return the text rows above the longest run of times; none if no column holds times."""
    is_time = [list(map(_is_time, row[:TIME_COLUMNS])) for row in rows]
    counts = Counter(column for row in is_time for column, timed in enumerate(row) if timed)
    if not counts or (max(counts.values()) <= len(rows) / 4 and not _is_data(rows[-1])):
        return []
    column, _ = counts.most_common(1)[0]

    def letter(row: int) -> str:
        """Classify a row: t for a time, a space for a blank row, and x for any other."""
        if column < len(is_time[row]) and is_time[row][column]:
            return "t"
        return "x" if any(map(spelling, rows[row][:TIME_COLUMNS])) else " "

    letters = "".join(map(letter, range(len(rows))))
    start = max(re.finditer("t[t ]*", letters), key=lambda run: run[0].count("t")).start()
    return [row for row in range(start) if letters[row] == "x"]


def _is_data(row: list[Any]) -> bool:
    """Tell whether a row holds data. A header may have many times, but no number beside a date."""
    texts = list(map(spelling, row[:TIME_COLUMNS]))
    has_date = any(time_kind(cell) in ("stamp", "date") for cell in row[:TIME_COLUMNS])
    has_date |= any(map(is_unix_time, row[:1]))
    return has_date and any(np.isfinite(number(text, ".")) for text in texts if text)


def _named_header(rows: list[list[Any]], above: list[int], is_known: Callable[[str], bool]) -> int:
    """Return the best named of the rows above the times."""
    candidates = above or list(range(min(len(rows), 50)))

    def score(row: int) -> tuple[bool, int, int, int]:
        names = set(map(spelling, rows[row])) - {""}
        nearness = row if len(candidates) < len(rows) else -row
        is_full = 2 * len(names) > max(map(len, rows)) > 20
        return is_full, sum(map(is_known, names)), sum(map(is_word, names)), nearness

    return max(candidates, key=score)


class Top(NamedTuple):
    """The positions of the header and of the first data row, among a file's first rows."""

    header: int | None
    first: int  # of the data

    def names(self, rows: list[list[Any]], width: int) -> list[str]:
        """Return the names of the first `width` columns."""
        if self.header is None:
            return [str(column + 1) for column in range(width)]
        return [*map(spelling, rows[self.header]), *[""] * width][:width]

    def below_header(self, rows: list[list[Any]]) -> list[list[str]]:
        """Return the rows between the header and the data."""
        between = [] if self.header is None else rows[self.header + 1 : self.first]
        return [list(map(spelling, row)) for row in between]


def top_of(rows: list[list[Any]], options: SheetOptions) -> Top:
    """Return the positions of the header and of the first data row, past any rows of units."""
    filled = [row for row, cells in enumerate(rows) if any(map(spelling, cells))]
    if options.header is False:
        return Top(None, next((row for row in filled if _is_data(rows[row])), filled[0]))
    if options.header is None and _is_data(rows[filled[0]]) and not _rows_above_the_times(rows):
        return Top(None, filled[0])
    above = _rows_above_the_times(rows)
    header = _named_header(rows, above, options.is_known)
    first = header + 1
    while first <= max(above, default=0) and not any(
        _NUMBER.fullmatch(spelling(cell)) for cell in rows[first]
    ):
        first += 1
    return Top(header, first)
