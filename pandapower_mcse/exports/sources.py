"""Tells the kind of a file by its first bytes, and reads its sheets."""

import csv
import gzip
import zipfile
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..errors import InputError
from ..readings.cells import spelling
from .sheets import MOST_READINGS, Sheet, SheetOptions
from .text_files import is_packed, text_sheet
from .workbooks import workbook_sheets

Source: TypeAlias = str | PathLike[str] | pd.DataFrame

_MOST_BYTES = 4 * 2**30
_FAULTS_OF_A_FILE = (
    OSError,
    ValueError,
    LookupError,
    EOFError,
    SyntaxError,
    csv.Error,
    zipfile.BadZipFile,
)


def _frame_sheet(name: str, frame: pd.DataFrame) -> Sheet:
    """An index of times, or one with a name, counts as a column."""
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        names = frame.index.names if any(frame.index.names) else "time"
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    header = list(map(spelling, frame.columns))
    return Sheet(name, header, frame.set_axis(range(len(header)), axis=1), first_row=0)


def _parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{path}: Parquet needs pyarrow. Install this package with its extra 'parquet'"
        ) from None
    rows = pyarrow.parquet.read_metadata(path).num_rows
    if rows > MOST_READINGS:
        raise InputError(f"{path} has {rows} rows, and the limit is {MOST_READINGS}")
    return pd.read_parquet(path)


def _file_sheets(path: Path, options: SheetOptions) -> list[Sheet]:
    if path.stat().st_size > _MOST_BYTES // (8 if is_packed(path) else 1):
        raise InputError(
            f"{path} is over the limit of {_MOST_BYTES >> 30} GiB, or an eighth of that "
            "packed: split it"
        )
    with gzip.open(path) if is_packed(path) else open(path, "rb") as file:
        start = file.read(400)
    if start.startswith(b"PK\3\4"):
        return list(workbook_sheets(path, options))
    if start.startswith(b"PAR1"):
        return [_frame_sheet(str(path), _parquet(path))]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook: save it as .xlsx or CSV")
    return [text_sheet(path, start, options)]


def read_sheets(source: Source, options: SheetOptions) -> list[Sheet]:
    """The sheets of a file or a frame. Raises an `InputError` if it cannot be read."""
    if isinstance(source, pd.DataFrame):
        return [_frame_sheet("the frame", source)]
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")
    path = Path(source)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        return _file_sheets(path, options)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"{path} is not in the expected encoding ({error}): pass encoding"
        ) from error
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} has no rows below its header") from None
    except _FAULTS_OF_A_FILE as error:
        raise InputError(f"{path} cannot be read: {str(error).strip()}") from error
