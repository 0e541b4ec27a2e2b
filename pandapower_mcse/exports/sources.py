"""Tells the kind of a file by its first bytes, and reads its sheets."""

import csv
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..decoding import decoded, encoding_of, wrong_encoding
from ..errors import InputError
from ..readings.cells import spelling
from .green_button import green_button_sheet
from .mscons import mscons_sheet
from .nem12 import nem12_sheet
from .packing import File, file_at, unpacked
from .sheets import NoExportError, Sheet, SheetOptions, require_room
from .text_files import text_sheet
from .workbooks import xls_sheets, xlsx_sheets

Source: TypeAlias = str | PathLike[str] | pd.DataFrame

_FAULTS_OF_A_FILE = (
    OSError,
    ValueError,
    LookupError,
    EOFError,
    SyntaxError,
    NotImplementedError,
    OverflowError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)
_TRADE_FORMATS = {  # by how their text begins
    r"(?s)(UNA.{6}\s*)?UNB\W": mscons_sheet,
    r'"?100"?,"?NEM1[23]|200,\w{10},\w+,': nem12_sheet,
    r"(?i)<(\?xml|!|(\w+:)?(feed|html|table)\b)": green_button_sheet,
}


def _frame_sheet(name: str, stem: str, frame: pd.DataFrame) -> Sheet:
    """Build a sheet from a DataFrame. An index of times, or one with a name, counts as a column."""
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        names = frame.index.names if any(frame.index.names) else "time"
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    header = list(map(spelling, frame.columns))
    return Sheet(name, stem, header, frame.set_axis(range(len(header)), axis=1), first_row=0)


def _parquet_sheet(file: File, options: SheetOptions) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{file.name}: Parquet needs pyarrow. Install this package with its extra 'parquet'"
        ) from None
    with file.open() if file.size else io.BytesIO(file.whole()) as stream:
        table = pyarrow.parquet.ParquetFile(stream)
        numbers = sum(pyarrow.types.is_floating(field.type) for field in table.schema_arrow)
        require_room(file.name, table.metadata.num_rows * max(numbers, 1), options.room)
        return _frame_sheet(file.name, file.stem, pd.read_parquet(stream))


def _sheet_of_text(file: File, options: SheetOptions) -> Sheet:
    with file.open() as stream:
        encoding = options.encoding or encoding_of(stream)
        if not stream.read(1):  # knowing a gzipped file's size may spare counting its lines
            file = file._replace(size=stream.tell())
    with file.open_text(encoding) as text:
        start = text.read(2000).lstrip()
    for pattern, read in _TRADE_FORMATS.items():
        if re.match(pattern, start):
            return read(file, decoded(file.whole(), encoding, file.name).strip())
    return text_sheet(file, options, encoding)


def _file_sheets(file: File, options: SheetOptions) -> list[Sheet]:
    start = file.start()
    if start.startswith(b"PK\3\4"):
        return xlsx_sheets(file, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return xls_sheets(file, options)
    if start.startswith(b"PAR1"):
        return [_parquet_sheet(file, options)]
    if start.startswith((b"%PDF", b"\x89PNG", b"\xff\xd8\xff")):
        raise NoExportError(f"{file.name} is binary, and no CSV, Excel or Parquet file")
    return [_sheet_of_text(file, options)]


def _sheets_at(top: File, options: SheetOptions, remarks: list[str]) -> Iterator[Sheet]:
    for file in unpacked(top):
        try:
            yield from _file_sheets(file, options)
        except NoExportError as error:
            if file.name == top.name:
                raise
            remarks.append(str(error))  # an archive may hold a leaflet too


def read_sheets(source: Source, options: SheetOptions, remarks: list[str]) -> Iterator[Sheet]:
    """Return the sheets of a file or a frame, one by one.

    Raises an `InputError` if it cannot be read.
    """
    if isinstance(source, pd.DataFrame):
        yield _frame_sheet("the frame", "", source)
        return
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")
    try:
        yield from _sheets_at(file_at(Path(source)), options, remarks)
    except InputError:
        raise
    except UnicodeError as error:
        raise wrong_encoding(str(source), error) from error
    except pd.errors.EmptyDataError:
        raise InputError(f"{source} has no rows below its header") from None
    except _FAULTS_OF_A_FILE as error:
        raise InputError(f"{source} is damaged, or cannot be read: {str(error).strip()}") from error
