"""CSV and its kin, also packed with gzip, in whatever encoding and with whatever separator."""

import codecs
import csv
import gzip
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError
from ..readings.cells import spelling
from .sheets import SAMPLE_ROWS, TIME_COLUMNS, Sheet, SheetOptions, header_row
from .spelled_numbers import marks_shown
from .spelled_times import time_kind

_SAMPLE_BYTES = 2**21
_SAMPLE_CELLS = 20_000
_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_packed(path: Path) -> bool:
    """Whether its name says that it is gzip."""
    return path.suffix.lower() == ".gz"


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
    if declared := re.match(r'"?sep=(.)', text, re.I):
        return declared[1]

    def splits_most_rows(separator: str) -> bool:
        widths = [len(row) for row in _first_rows(text, separator) if any(row)]
        return 2 * sum(width > 1 for width in widths) >= max(len(widths), 1)

    return next(filter(splits_most_rows, "\t;|,"), ",")


class _Sample(NamedTuple):
    rows: list[list[str]]  # the first whole ones
    separator: str
    line_end: str | None  # only where it is a lone "\r", whose blank lines pandas would miscount


def _sample(path: Path, encoding: str) -> _Sample:
    opener: Any = gzip.open if is_packed(path) else open
    with opener(path, "rt", encoding=encoding, newline="") as file:
        text = file.read(_SAMPLE_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is binary, and no CSV, Excel or Parquet file")
    separator = _separator(text)
    rows = _first_rows(text, separator)
    if len(text) == _SAMPLE_BYTES and len(rows) > 1:
        rows.pop()  # it may be cut short
    return _Sample(rows, separator, "\r" if "\r" in text and "\n" not in text else None)


def _first_data_row(rows: list[list[str]], below_header: int) -> int:
    """Past any row of units, which would turn each column into text and slow all down."""
    first = below_header
    if any(map(time_kind, rows[-1][:TIME_COLUMNS])):
        while first < len(rows) - 1 and not any(
            re.match(r"\s*[-+'\"]?\d", cell) for cell in rows[first]
        ):
            first += 1
    return first


def _text_types(
    rows: list[list[str]], first: int, header: list[str], options: SheetOptions
) -> dict[int, Any]:
    """The dtype of each column of times or names. One that repeats itself is a category."""
    columns = {
        column
        for row in rows[first : first + 5]
        for column, cell in enumerate(row[:TIME_COLUMNS])
        if time_kind(cell)
    }
    columns |= {column for column, name in enumerate(header) if options.is_text(name)}

    def repeats(column: int) -> bool:
        return len({tuple(row[column : column + 1]) for row in rows}) < len(rows) / 10

    return {column: "category" if repeats(column) else object for column in columns}


def _sheet(path: Path, options: SheetOptions, encoding: str) -> Sheet:
    rows, separator, line_end = _sample(path, encoding)
    top = header_row(rows, options.is_known)
    width = max(map(len, rows[top:]))
    header = [spelling(cell) for cell in rows[top]] + [""] * (width - len(rows[top]))
    first = _first_data_row(rows, top + 1)
    types = _text_types(rows, first, header, options)
    numbers = [
        cell for row in rows[first:] for column, cell in enumerate(row) if column not in types
    ]
    decimal = marks_shown(set(numbers[:_SAMPLE_CELLS])).only
    usual_decimal = "." if separator == "," and not any("," in cell for cell in numbers) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        cells = pd.read_csv(
            path,
            sep=separator,
            lineterminator=line_end,
            header=None,
            names=range(width),
            skiprows=first,
            encoding=encoding,
            dtype=types,
            decimal=decimal or usual_decimal or "\x01",  # in doubt, fractions stay text
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            compression="gzip" if is_packed(path) else None,
        )
    below_header = rows[top + 1] if top + 1 < len(rows) else []
    return Sheet(str(path), header, cells, first + 1, decimal, usual_decimal, below_header)


def text_sheet(path: Path, start: bytes, options: SheetOptions) -> Sheet:
    """The file that begins with these bytes. What is no Unicode is taken for Windows-1252."""
    try:
        return _sheet(path, options, options.encoding or _encoding(start))
    except UnicodeDecodeError:
        if options.encoding:
            raise
        return _sheet(path, options, "cp1252")
