"""CSV and its kin, with whatever separator."""

import csv
import io
import re
import statistics
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TextIO

import pandas as pd

from ..errors import InputError
from ..readings.cells import spelling
from .packing import File
from .periods import time_kind
from .sheets import (
    SAMPLE_ROWS,
    TIME_COLUMNS,
    NoExportError,
    Sheet,
    SheetOptions,
    require_room,
    top_of,
)
from .spelled_numbers import is_word, marks_shown

_SAMPLE_CHARACTERS = 2**21
_MOST_SAMPLES = 16  # that are read until some rows are whole
# Before pandas 3, the default crashes the process on a cell like 1e4000000000.
_SAFE_FLOATS = {"float_precision": "legacy"} if pd.__version__.startswith("2.") else {}
_SAMPLE_CELLS = 20_000


def _rows(text: TextIO, separator: str) -> Iterator[list[str]]:
    return csv.reader(text, delimiter=separator, skipinitialspace=True)


def _first_rows(text: str, separator: str) -> list[list[str]]:
    rows = []
    cells = 0
    for row in _rows(io.StringIO(text), separator):
        rows.append(row)
        cells += len(row)
        if len(rows) >= SAMPLE_ROWS or (cells > 10 * _SAMPLE_CELLS and len(rows) > 20):
            break
    return rows


def _table(text: str, separator: str) -> list[list[str]]:
    """Return the first rows that are not blank, or none unless this mark splits most of them."""
    try:
        rows = list(filter(any, _first_rows(text, separator)))
    except csv.Error:  # a long line that it does not split
        return []
    return rows if 2 * sum(len(row) > 1 for row in rows) >= len(rows) else []


def _separator(text: str, is_known: Callable[[str], bool]) -> str:
    """Return the first mark that splits most rows, unless a later one gives more known names.

    Tags such as "North|F1" have a separator in each row too, but not in the header.
    """
    if declared := re.match(r'"?sep=([^\r\n"])', text, re.I):
        return declared[1]
    tables = {mark: rows for mark in "\t;|," if mark in text and (rows := _table(text, mark))}

    def known_names(mark: str) -> int:
        rows = tables[mark]
        width = statistics.mode(map(len, rows))
        first = next(row for row in rows if len(row) == width)
        return sum(is_known(spelling(cell)) for cell in first[:TIME_COLUMNS])

    return max(tables, key=known_names, default=",")


class _Sample(NamedTuple):
    rows: list[list[str]]  # the first whole ones
    separator: str


def _sample(file: File, options: SheetOptions, encoding: str) -> _Sample:
    text = ""
    with file.open_text(encoding) as stream:
        for _ in range(_MOST_SAMPLES):
            more = stream.read(_SAMPLE_CHARACTERS)
            text += more
            if text.count("\n") > 5 or not more:
                break
    if "\0" in text.rstrip("\0"):
        raise NoExportError(f"{file.name} is binary, and no CSV, Excel or Parquet file")
    separator = options.separator or _separator(text, options.is_known)
    rows = _first_rows(text, separator)
    if len(more) == _SAMPLE_CHARACTERS and len(rows) > 1:
        rows.pop()  # it may be cut short
    if not any(spelling(cell) for row in rows for cell in row):
        raise NoExportError(f"{file.name} is empty")
    return _Sample(rows, separator)


def _text_types(data: list[list[str]], header: list[str], options: SheetOptions) -> dict[int, Any]:
    """Return the dtype of each column of times or names. One that repeats itself is a category."""
    columns = {
        column
        for row in data[:5]
        for column, cell in enumerate(row)
        # An identifier would lose its zeros in front, or its last digits.
        if re.fullmatch(r"0\d+|\d{15,}", cell) or (len(cell) > 3 and time_kind(cell))
    }
    columns |= {column for column, name in enumerate(header) if options.is_text(name)}

    def repeats(column: int) -> bool:
        return len({tuple(row[column : column + 1]) for row in data}) < len(data) / 10

    return {column: "category" if repeats(column) else object for column in columns}


def _require_room(file: File, data: list[list[str]], room: int) -> None:
    """Count the lines of a large file in pieces, before any memory goes into its cells."""
    if file.size is not None and file.size < 2 * room:
        return
    numbers = sum(
        not (is_word(cell) or time_kind(cell)) for row in data[:20] for cell in row if cell
    )
    in_a_row = max(round(numbers / max(len(data[:20]), 1)), 1)
    lines = 0
    for piece in file.pieces():
        lines += piece.count(b"\n") or piece.count(b"\r")
        require_room(file.name, (lines - SAMPLE_ROWS) * in_a_row, room)


def text_sheet(file: File, options: SheetOptions, encoding: str) -> Sheet:
    """Read a file of separated values."""
    rows, separator = _sample(file, options, encoding)
    top = top_of(rows, options)
    data = rows[top.first :]
    width = max(map(len, rows[top.first if top.header is None else top.header :]))
    header = top.names(rows, width)
    types = _text_types(data, header, options)
    _require_room(file, data, options.room)
    numbers = [cell for row in data for column, cell in enumerate(row) if column not in types]
    decimal = options.decimal or marks_shown(set(numbers[:_SAMPLE_CELLS])).only
    usual_decimal = "." if separator == "," and not any("," in cell for cell in numbers) else None
    with warnings.catch_warnings(), file.open_text(encoding) as stream:
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        # The parser that counted the rows above the data passes over them, so none is lost.
        list(islice(_rows(stream, separator), top.first))
        cells = pd.read_csv(
            stream,
            sep=separator,
            header=None,
            names=range(width),
            dtype=types,
            decimal=decimal or usual_decimal or "\x01",  # in doubt, fractions stay text
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            compression=None,
            **_SAFE_FLOATS,
        )
    if not isinstance(cells.index, pd.RangeIndex):
        raise InputError(f"{file.name} has rows of more cells than its header: pass separator")
    return Sheet(
        name=file.name,
        stem=file.stem,
        header=header,
        cells=cells,
        first_row=top.first + 1,
        decimal=decimal,
        usual_decimal=usual_decimal,
        below_header=top.below_header(rows),
    )
