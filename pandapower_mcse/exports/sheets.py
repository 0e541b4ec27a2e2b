"""A sheet: a header and columns of raw cells, whatever kind of file it is from."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import and_more, listing
from ..linalg.arrays import Bools, Ints
from ..readings.cells import spelling
from .spelled_numbers import is_word
from .spelled_times import time_kind

MOST_READINGS = 100_000_000
SAMPLE_ROWS = 300  # that are looked at to tell how a file is written
TIME_COLUMNS = 12  # so many from the left may hold the times


@dataclass
class Notes:
    """What is wrong with the files, and what was left out."""

    problems: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)

    def fault(
        self, sheet: "Sheet", rows: Bools | Ints | list[int], column: int, complaint: str
    ) -> None:
        """Notes a problem with these rows of a sheet's column, if there are any."""
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        if len(rows):
            cells = sheet.cells[column]
            shown = [
                f"{sheet.first_row + row} ({spelling(cells.iat[row])[:60]!r})" for row in rows[:3]
            ]
            where = listing(shown) + and_more(len(rows) - len(shown))
            self.problems.append(
                f"{sheet.name}, column {sheet.header[column]!r}, row {where}: {complaint}"
            )


class SheetOptions(NamedTuple):
    """What the caller knows of a file. The functions are asked about a cell's text."""

    is_known: Callable[[str], bool]  # whether it is the name of a column
    is_text: Callable[[str], bool]  # whether that column must not be taken for numbers
    encoding: str | None


@dataclass
class Sheet:
    """A CSV file, one sheet of a workbook, or a frame."""

    name: str
    header: list[str]
    cells: pd.DataFrame  # its columns are numbered
    first_row: int  # as an editor counts
    decimal: str | None = None  # the mark that its first rows show
    usual_decimal: str | None = "."  # that holds where nothing shows it
    below_header: list[str] = field(default_factory=list)  # a row that may hold units

    def columns_but(self, *taken: int) -> list[int]:
        """The numbers of all other columns."""
        return sorted(set(range(len(self.header))) - set(taken))


def _rows_above_the_times(rows: list[list[Any]]) -> list[int]:
    """Those with text above the longest run of times; none if no column is one of times."""
    is_time = [[time_kind(cell) is not None for cell in row[:TIME_COLUMNS]] for row in rows]
    counts = Counter(column for row in is_time for column, timed in enumerate(row) if timed)
    if not counts or max(counts.values()) <= len(rows) / 4:
        return []
    column, _ = counts.most_common(1)[0]

    def letter(row: int) -> str:
        """t for a time, a space for a blank row, and x for any other."""
        if column < len(is_time[row]) and is_time[row][column]:
            return "t"
        return "x" if any(map(spelling, rows[row][:TIME_COLUMNS])) else " "

    letters = "".join(map(letter, range(len(rows))))
    start = max(re.finditer("t[t ]*", letters), key=lambda run: run[0].count("t")).start()
    return [row for row in range(start) if letters[row] == "x"]


def header_row(rows: list[list[Any]], is_known: Callable[[str], bool]) -> int:
    """The position of the header among a file's first rows: the best named above its times."""
    candidates = _rows_above_the_times(rows) or list(range(min(len(rows), 50)))

    def score(row: int) -> tuple[int, int, int]:
        names = set(map(spelling, rows[row])) - {""}
        nearness = row if len(candidates) < len(rows) else -row
        return sum(map(is_known, names)), sum(map(is_word, names)), nearness

    return max(candidates, key=score)
