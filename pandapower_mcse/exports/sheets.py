"""CSV, Excel and Parquet files, as a header and columns of raw cells."""

import codecs
import csv
import datetime
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .spelled_numbers import is_word, marks_shown
from .spelled_times import time_kind

MOST_READINGS, _MOST_BYTES, _MOST_EXCEL_BYTES = 100_000_000, 4 * 2**30, 2**29
_SAMPLE_BYTES, _SAMPLE_ROWS, _SAMPLE_CELLS = 2**21, 300, 20_000
_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def spelling(cell: Any) -> str:
    """A name or tag as text, whatever type a spreadsheet has given it."""
    if cell is None or (not isinstance(cell, str) and pd.isna(cell)):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    word = " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())
    return re.sub(r"""^'(?=[-=+@\d])|^="(.*)"$""", lambda found: found[1] or "", word)


def loosely(word: str) -> str:
    """What survives a change of case, and a spreadsheet that takes it for a number."""
    return (word.lstrip("0") or "0") if word.isdigit() else word.casefold()


@dataclass
class Notes:
    """What is wrong with the files, and what was left out."""

    problems: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)


@dataclass
class Sheet:
    name: str
    header: list[str]
    cells: pd.DataFrame  # its columns are numbered
    first_row: int  # as an editor counts
    decimal: str | None = None  # the mark that its first rows show
    usual_decimal: str | None = "."  # that holds where nothing shows it
    below_header: list[str] = field(default_factory=list)  # a row that may hold units

    def about(self, rows: Any, column: int, complaint: str) -> str:
        """A problem with these rows, given as a mask or as positions."""
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        shown = [
            f"{self.first_row + r} ({spelling(self.cells[column].iat[r])[:60]!r})" for r in rows[:3]
        ]
        more = f" and {len(rows) - 3} more" * (len(rows) > 3)
        return (
            f"{self.name}, column {self.header[column]!r}, row {listing(shown)}{more}: {complaint}"
        )


IsKnown = Callable[[str], bool]  # whether a cell is the name of a column


def _header_row(rows: list[list[Any]], is_known: IsKnown) -> int:
    """The best named of the rows above the longest run of times."""
    wide = [[time_kind(cell) is not None for cell in row[:12]] for row in rows]
    counts = Counter(column for row in wide for column, timed in enumerate(row) if timed)
    candidates = list(range(min(len(rows), 50)))
    if counts and (most := counts.most_common(1)[0])[1] > len(rows) / 4:
        timed = "".join(
            "t"
            if row[most[0] : most[0] + 1] == [True]
            else " "
            if not any(map(spelling, cells[:12]))
            else "x"
            for row, cells in zip(wide, rows)
        )
        start = max(re.finditer("t[t ]*", timed), key=lambda run: run[0].count("t")).start()
        candidates = [row for row in range(start) if timed[row] == "x"] or candidates

    def score(row: int) -> tuple[int, int, int]:
        names = set(map(spelling, rows[row])) - {""}
        return (
            sum(map(is_known, names)),
            sum(map(is_word, names)),
            row if len(candidates) < len(rows) else -row,
        )

    return max(candidates, key=score)


def _encoding(start: bytes) -> str:
    for mark, name in _MARKED:
        if start.startswith(mark):
            return name
    if start[:400].count(0) > len(start[:400]) / 4:
        return "utf-16-be" if start[:400:2].count(0) > start[1:400:2].count(0) else "utf-16-le"
    return "utf-8-sig"


def _split(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, cells = [], 0
    for row in reader:
        rows.append(row)
        if len(rows) >= _SAMPLE_ROWS or (
            (cells := cells + len(row)) > 10 * _SAMPLE_CELLS and len(rows) > 20
        ):
            break
    return rows


def _separator(text: str) -> str:
    if declared := re.match(r'"?sep=(.)', text, re.I):
        return declared[1]

    def splits(separator: str) -> bool:
        widths = [len(row) for row in _split(text, separator) if any(row)]
        return 2 * sum(width > 1 for width in widths) >= max(len(widths), 1)

    return next((one for one in "\t;|," if splits(one)), ",")


def _text_sheet(path: Path, is_known: IsKnown, is_text: IsKnown, encoding: str) -> Sheet:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rt", encoding=encoding, newline="") as file:
        text = file.read(_SAMPLE_BYTES)
    if "\0" in text.rstrip("\0") or not text.strip():
        raise InputError(
            f"{path} is {'binary, and no CSV, Excel or Parquet file' if text.strip() else 'empty'}"
        )
    rows = _split(text, separator := _separator(text))
    rows = rows[: len(rows) - (len(text) == _SAMPLE_BYTES and len(rows) > 1)]
    first = _header_row(rows, is_known) + 1
    header, width = list(map(spelling, rows[first - 1])), max(map(len, rows[first - 1 :]))
    units = rows[first] if first < len(rows) else []
    # A row of units would turn each column into text, and slow all down.
    while (
        first < len(rows) - 1
        and not any(re.match(r"\s*[-+'\"]?\d", cell) for cell in rows[first])
        and any(map(time_kind, rows[-1][:12]))
    ):
        first += 1
    header += [""] * (width - len(header))
    texts = {
        c for row in rows[first : first + 5] for c, cell in enumerate(row[:12]) if time_kind(cell)
    }
    texts |= {column for column, name in enumerate(header) if is_text(name)}
    repeats = {c for c in texts if len({tuple(row[c : c + 1]) for row in rows}) < len(rows) / 10}
    types = {column: "category" if column in repeats else object for column in texts}
    sample = [cell for row in rows[first:] for c, cell in enumerate(row) if c not in texts]
    shown = marks_shown(set(sample[:_SAMPLE_CELLS]))[0]
    usual = "." if separator == "," and not any("," in cell for cell in sample) else None
    decimal = shown.pop() if len(shown) == 1 else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        cells = pd.read_csv(
            path, sep=separator, header=None, names=range(width), skiprows=first, encoding=encoding,
            dtype=types, decimal=decimal or usual or "\x01",
            keep_default_na=False, na_values=[""], skip_blank_lines=False, skipinitialspace=True,
            compression="gzip" if opener is gzip.open else None,
        )  # fmt: skip
    return Sheet(str(path), header, cells, first + 1, decimal, usual, units)


def _excel_sheets(path: Path, is_known: IsKnown) -> Iterator[Sheet]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path} is an archive, and no .xlsx workbook: unpack it, or save it as one"
            )
        if sum(one.file_size for one in archive.infolist()) > _MOST_EXCEL_BYTES:
            raise InputError(
                f"{path} unpacks to over {_MOST_EXCEL_BYTES >> 20} MiB: save it as CSV"
            )

    def shown(cell: Any) -> Any:
        if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
            return f"{100 * cell.value:.6g}%"
        if isinstance(cell.value, datetime.datetime) and cell.value.year < 1901:  # 24:00
            return cell.value - datetime.datetime(1899, 12, 31)
        return cell.value

    with open(path, "rb") as file:
        for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            rows = [[shown(cell) for cell in row] for row in page.iter_rows()]
            if any(cell is not None for row in rows for cell in row):
                first = _header_row(rows[:_SAMPLE_ROWS], is_known) + 1
                cells = pd.DataFrame(rows[first - 1 :], dtype=object)
                header = list(map(spelling, cells.iloc[0]))
                units = list(map(spelling, cells[1:2].to_numpy().ravel()))
                yield Sheet(
                    f"{path}, sheet {page.title!r}", header, cells[1:], first + 1, None, None, units
                )


def _frame_sheet(name: str, frame: pd.DataFrame) -> Sheet:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.rename_axis(
            frame.index.names if any(frame.index.names) else "time"
        ).reset_index(allow_duplicates=True)
    header = list(map(spelling, frame.columns))
    return Sheet(name, header, frame.set_axis(range(len(header)), axis=1), 0)


def _parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{path}: Parquet needs pyarrow. Install this package with its extra 'parquet'"
        ) from None
    if (rows := pyarrow.parquet.read_metadata(path).num_rows) > MOST_READINGS:
        raise InputError(f"{path} has {rows} rows, and the limit is {MOST_READINGS}")
    return pd.read_parquet(path)


def _file_sheets(
    path: Path, is_known: IsKnown, is_text: IsKnown, encoding: str | None
) -> list[Sheet]:
    if path.stat().st_size > _MOST_BYTES // (8 if path.suffix.lower() == ".gz" else 1):
        raise InputError(
            f"{path} is over the limit of {_MOST_BYTES >> 30} GiB, or an eighth of that "
            "packed: split it"
        )
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:  # type: ignore[operator]
        start = file.read(400)
    if start.startswith(b"PK\3\4"):
        return list(_excel_sheets(path, is_known))
    if start.startswith(b"PAR1"):
        return [_frame_sheet(str(path), _parquet(path))]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook: save it as .xlsx or CSV")
    try:
        return [_text_sheet(path, is_known, is_text, encoding or _encoding(start))]
    except UnicodeDecodeError:
        if encoding:
            raise
        return [_text_sheet(path, is_known, is_text, "cp1252")]


def read_sheets(
    source: Any, is_known: IsKnown, is_text: IsKnown, encoding: str | None
) -> list[Sheet]:
    """`is_text` tells by its name a column that must not be taken for numbers."""
    if isinstance(source, pd.DataFrame):
        return [_frame_sheet("the frame", source)]
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")
    if not (path := Path(source)).is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        return _file_sheets(path, is_known, is_text, encoding)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"{path} is not in the expected encoding ({error}): pass encoding"
        ) from error
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} has no rows below its header") from None
    except (
        OSError,
        ValueError,
        LookupError,
        EOFError,
        SyntaxError,
        csv.Error,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} cannot be read: {str(error).strip()}") from error
