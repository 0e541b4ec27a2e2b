"""CSV and its kin, in whatever encoding and with whatever separator."""

import codecs
import csv
import io
import re
import warnings
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError
from ..readings.cells import spelling
from .packing import File
from .sheets import SAMPLE_ROWS, NoExportError, Sheet, SheetOptions, require_room, top_of
from .spelled_numbers import is_word, marks_shown
from .spelled_times import time_kind

_SAMPLE_CHARACTERS = 2**21
_MOST_SAMPLES = 16  # that are read until some rows are whole
# Before pandas 3, the default crashes the process on a cell like 1e4000000000.
_SAFE_FLOATS = {"float_precision": "legacy"} if pd.__version__.startswith("2.") else {}
_SAMPLE_CELLS = 20_000
_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding(start: bytes) -> str:
    for mark, name in _BY_MARK.items():
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"


def _first_rows(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = []
    cells = 0
    for row in reader:
        rows.append(row)
        cells += len(row)
        if len(rows) >= SAMPLE_ROWS or (cells > 10 * _SAMPLE_CELLS and len(rows) > 20):
            break
    return rows


def _separator(text: str) -> str:
    if declared := re.match(r'"?sep=([^\r\n"])', text, re.I):
        return declared[1]

    def splits_most_rows(separator: str) -> bool:
        try:
            widths = [len(row) for row in _first_rows(text, separator) if any(row)]
        except csv.Error:  # a long line that it does not split
            return False
        return 2 * sum(width > 1 for width in widths) >= max(len(widths), 1)

    return next(filter(splits_most_rows, "\t;|,"), ",")


class _Sample(NamedTuple):
    rows: list[list[str]]  # the first whole ones
    separator: str
    line_end: str | None  # only where it is a lone "\r", whose blank lines pandas would miscount


def _sample(file: File, options: SheetOptions, encoding: str) -> _Sample:
    text = ""
    with io.TextIOWrapper(file.open(), encoding, newline="") as stream:
        for _ in range(_MOST_SAMPLES):
            more = stream.read(_SAMPLE_CHARACTERS)
            text += more
            if max(text.count("\n"), text.count("\r")) > 5 or not more:
                break
    if "\0" in text.rstrip("\0"):
        raise NoExportError(f"{file.name} is binary, and no CSV, Excel or Parquet file")
    separator = options.separator or _separator(text)
    rows = _first_rows(text, separator)
    if len(more) == _SAMPLE_CHARACTERS and len(rows) > 1:
        rows.pop()  # it may be cut short
    if not any(spelling(cell) for row in rows for cell in row):
        raise NoExportError(f"{file.name} is empty")
    return _Sample(rows, separator, "\r" if "\r" in text and "\n" not in text else None)


def _text_types(data: list[list[str]], header: list[str], options: SheetOptions) -> dict[int, Any]:
    """The dtype of each column of times or names. One that repeats itself is a category."""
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


def _require_room(file: File, data: list[list[str]], line_end: str | None, room: int) -> None:
    """Counts the lines of a large file in pieces, before any memory goes into its cells."""
    if file.size is not None and file.size < 2 * room:
        return
    numbers = sum(
        not (is_word(cell) or time_kind(cell)) for row in data[:20] for cell in row if cell
    )
    in_a_row = max(round(numbers / max(len(data[:20]), 1)), 1)
    lines = 0
    for piece in file.pieces():
        lines += piece.count((line_end or "\n").encode())
        require_room(file.name, (lines - SAMPLE_ROWS) * in_a_row, room)


def _sheet(file: File, options: SheetOptions, encoding: str) -> Sheet:
    rows, separator, line_end = _sample(file, options, encoding)
    top = top_of(rows, options)
    data = rows[top.first :]
    width = max(map(len, rows[top.first if top.header is None else top.header :]))
    header = top.names(rows, width)
    types = _text_types(data, header, options)
    _require_room(file, data, line_end, options.room)
    numbers = [cell for row in data for column, cell in enumerate(row) if column not in types]
    decimal = options.decimal or marks_shown(set(numbers[:_SAMPLE_CELLS])).only
    usual_decimal = "." if separator == "," and not any("," in cell for cell in numbers) else None
    with warnings.catch_warnings(), file.open() as stream:
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        cells = pd.read_csv(
            stream,
            sep=separator,
            lineterminator=line_end,
            header=None,
            names=range(width),
            skiprows=top.first,
            encoding=encoding,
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


def text_sheet(file: File, start: bytes, options: SheetOptions) -> Sheet:
    """The file that begins with these bytes. What is no Unicode is taken for Windows-1252."""
    if start.startswith((b"%PDF", b"\x89PNG", b"\xff\xd8\xff")):
        raise NoExportError(f"{file.name} is binary, and no CSV, Excel or Parquet file")
    try:
        return _sheet(file, options, options.encoding or _encoding(start))
    except UnicodeDecodeError:
        if options.encoding:
            raise
        return _sheet(file, options, "cp1252")
