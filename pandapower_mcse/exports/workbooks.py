"""Excel's workbooks, with each cell as a person sees it."""

import datetime
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd
from defusedxml.ElementTree import fromstring

from ..errors import InputError
from ..readings.cells import spelling
from ..readings.spelled_times import DAY_ZERO
from .packing import MOST_IN_MEMORY, File, require_size
from .sheets import SAMPLE_ROWS, NoExportError, Sheet, SheetOptions, require_room, top_of

# They stand in a cell's place, and are neither a number nor a status.
_NOT_CALCULATED = "=a formula without a result: open and save it as .xlsx"
_MERGED = "=one number for several merged rows"
_LITERAL = re.compile(r'"[^"]*"|\\.|_.')  # the parts of a number's format that are only shown
_MERGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_DAY_ZERO_OF_1904 = datetime.date(1904, 1, 1)
_MOST_DRIFT = 250_000  # microseconds
_XLS_FORMULA = 6  # the type of its record
_XLS_EMPTY_RESULT = re.compile(rb"\x03.{5}\xff\xff", re.S)
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


class _Merged(NamedTuple):
    """A range of merged cells in one column. Rows are numbered from 0."""

    column: int
    rows: range


def _number_as_shown(value: float, number_format: str) -> object:
    if "%" not in number_format:
        return value
    is_scaled = "%" in _LITERAL.sub("", number_format)
    return f"{value * (100 if is_scaled else 1):.12g}%"


def _trimmed(row: list[Any]) -> list[Any]:
    """Drop a row's empty cells at the end.

    A formatted one may stand 16,000 columns to the right.
    """
    filled = [column for column, cell in enumerate(row) if cell is not None]
    return row[: filled[-1] + 1] if filled else []


def _fill(rows: list[list[Any]], merged: _Merged, is_text: bool) -> None:
    """Repeat each merged name or date in all its rows.

    A value is not repeated, since it may be their sum.
    """
    first = rows[merged.rows[0]]
    if merged.column < len(first):
        cell = first[merged.column]
        cell = cell if is_text or not isinstance(cell, int | float) else _MERGED
        for row in rows[merged.rows.start : merged.rows.stop]:
            row += [None] * (merged.column + 1 - len(row))
            row[merged.column] = cell


def _without_drift(cells: list[Any]) -> list[Any]:
    """Round a column's times to whole seconds, if each lies near a different second.

    Times that are filled down, as by =A2+1/96, gather a rounding error that the sheet hides.
    """
    times = {cell for cell in cells if isinstance(cell, datetime.datetime)}
    drifts = {min(time.microsecond, 10**6 - time.microsecond) for time in times}
    if not 0 < max(drifts, default=0) < _MOST_DRIFT:
        return cells
    half = datetime.timedelta(seconds=0.5)
    rounded = {time: (time + half).replace(microsecond=0) for time in times}
    if len(set(rounded.values())) < len(times):
        return cells
    return [rounded.get(cell, cell) for cell in cells]


def _sheets(
    file: File,
    title: str,
    rows: list[list[Any]],
    merged: list[_Merged],
    options: SheetOptions,
    day_zero: datetime.date,
) -> list[Sheet]:
    """Build a sheet from a worksheet's rows. Return an empty list if it is blank."""
    while rows and not rows[-1]:
        rows.pop()
    blank = next((i for i, row in enumerate(rows) if any(map(spelling, row))), None)
    if blank is None:
        return []
    sample = rows[blank : blank + SAMPLE_ROWS]
    top = top_of(sample, options)
    data = rows[blank + top.first :]
    width = max(map(len, [*data, sample[top.header or 0]]))
    header = top.names(sample, width)
    for cells in merged:
        if blank + top.first <= cells.rows.start < len(rows) and cells.column < width:
            _fill(rows, cells, options.is_text(header[cells.column]))
    # A stray note far to the right must not make each row that wide.
    used = {column for row in data for column, cell in enumerate(row) if cell is not None}
    columns = sorted(used | {column for column, name in enumerate(header) if name})
    require_room(file.name, len(data) * len(columns), options.room)
    by_column = {
        position: _without_drift([row[column] if column < len(row) else None for row in data])
        for position, column in enumerate(columns)
    }
    below_header = [[*row, *[""] * width] for row in top.below_header(sample)]
    sheet = Sheet(
        name=f"{file.name}, sheet {title!r}",
        stem=file.stem,
        header=[header[column] for column in columns],
        cells=pd.DataFrame(by_column, dtype=object),
        first_row=blank + top.first + 1,
        usual_decimal=None,
        day_zero=day_zero,
        below_header=[[row[column] for column in columns] for row in below_header],
    )
    return [sheet]


@contextmanager
def _parsing(file: File) -> Iterator[None]:
    """Report a damaged workbook as an `InputError`,
    whatever exception the library raises for it.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that they do not keep
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{file.name} is a damaged or encrypted workbook: {error}") from error


def _xlsx_cell(cell: Any, day_zero: datetime.date) -> object:
    if isinstance(cell.value, int | float):
        return _number_as_shown(cell.value, cell.number_format or "")
    if isinstance(cell.value, datetime.datetime) and cell.value.year < 1905:  # 24:00
        # The calendar of 1900 has a 29 February, so before that it counts from a day later.
        first_day = max(day_zero, datetime.date(1899, 12, 31))
        return cell.value - datetime.datetime.combine(first_day, datetime.time.min)
    return cell.value


def _parts_by_title(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the archive member that holds each sheet.

    The streaming reader of openpyxl does not report merged cells.
    """
    relations = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.get("Target") for relation in relations}
    parts = {}
    for sheet in fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
        parts[sheet.get("name")] = target[1:] if target.startswith("/") else f"xl/{target}"
    return parts


def _xlsx_rows(book: Any, title: str) -> Iterator[Any]:
    book[title].reset_dimensions()
    return book[title].iter_rows()


def _mark_uncalculated(
    results: Any, formulas: Any, rows: list[list[Any]], title: str, is_stale: bool
) -> None:
    """Mark the formulas that have no stored result.

    If `is_stale`, the stored results are all zeros.
    """
    pairs = zip(_xlsx_rows(results, title), _xlsx_rows(formulas, title))
    cells = [
        result
        for of_results, of_formulas in pairs
        for result, formula in zip(of_results, of_formulas)
        if formula.data_type == "f"
    ]
    are_placeholders = is_stale and all(cell.value in (0, None) for cell in cells)
    for cell in cells:
        if are_placeholders or (cell.value is None and cell.data_type != "str"):
            row = rows[cell.row - 1]
            row += [None] * (cell.column - len(row))
            row[cell.column - 1] = _NOT_CALCULATED


def xlsx_sheets(file: File, options: SheetOptions) -> list[Sheet]:
    """Read each worksheet of an .xlsx file that has any cell."""
    import openpyxl

    content = io.BytesIO(file.whole())
    sheets = []
    with _parsing(file), zipfile.ZipFile(content) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise NoExportError(f"{file.name} is no .xlsx workbook: save it as one, or as CSV")
        require_size(
            file.name, sum(member.file_size for member in archive.infolist()), MOST_IN_MEMORY
        )
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        day_zero = book.epoch.date()
        parts = _parts_by_title(archive)
        for title in (worksheet.title for worksheet in book.worksheets):
            rows = [
                _trimmed([_xlsx_cell(cell, day_zero) for cell in row])
                for row in _xlsx_rows(book, title)
            ]
            xml = archive.read(parts[title])
            if _FORMULA.search(xml):
                formulas = openpyxl.load_workbook(content, read_only=True)
                _mark_uncalculated(book, formulas, rows, title, is_stale)
            bounds = (openpyxl.utils.range_boundaries(ref.decode()) for ref in _MERGE.findall(xml))
            merged = [
                _Merged(left - 1, range(top - 1, end)) for left, top, _, end in bounds if end > top
            ]
            sheets += _sheets(file, title, rows, merged, options, day_zero)
    return sheets


def _xls_cell(cell: Any, book: Any, may_be_uncalculated: bool) -> object:
    import xlrd

    if may_be_uncalculated and cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
        return _NOT_CALCULATED
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _number_as_shown(cell.value, number_format)
    if cell.ctype == xlrd.XL_CELL_DATE:
        if cell.value <= 1:
            return datetime.timedelta(seconds=round(86400 * cell.value))
        return xlrd.xldate_as_datetime(cell.value, book.datemode)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None


def _xls_uncalculated(content: bytes) -> set[tuple[int, int]]:
    """Return the rows and columns of a workbook's formulas, if none of them has a result.

    A program that writes formulas stores empty text for each, which xlrd gives as any other text.
    """
    from xlrd.compdoc import CompDoc

    stream = CompDoc(content, logfile=io.StringIO()).get_named_stream("Workbook") or b""
    places = set()
    offset = 0
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, offset)
        if kind == _XLS_FORMULA:
            row, column, _, result = struct.unpack_from("<HHH8s", stream, offset + 4)
            if not _XLS_EMPTY_RESULT.fullmatch(result):
                return set()
            places.add((row, column))
        offset += 4 + size
    return places


def xls_sheets(file: File, options: SheetOptions) -> list[Sheet]:
    """Read each worksheet of an .xls file (Excel 97 to 2003) that has any cell."""
    import xlrd

    content = file.whole()
    sheets = []
    with _parsing(file):
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        day_zero = _DAY_ZERO_OF_1904 if book.datemode else DAY_ZERO
        uncalculated = _xls_uncalculated(content)
        for sheet in book.sheets():
            rows = [
                _trimmed(
                    [_xls_cell(cell, book, (i, j) in uncalculated) for j, cell in enumerate(row)]
                )
                for i, row in enumerate(sheet.get_rows())
            ]
            merged = [
                _Merged(left, range(top, end))
                for top, end, left, _ in sheet.merged_cells
                if end > top + 1
            ]
            sheets += _sheets(file, sheet.name, rows, merged, options, day_zero)
    return sheets
