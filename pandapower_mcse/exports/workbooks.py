"""Excel's .xlsx files."""

import datetime
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..readings.cells import spelling
from .sheets import SAMPLE_ROWS, Sheet, SheetOptions, header_row

_MOST_BYTES = 2**29


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path} is an archive, and no .xlsx workbook: unpack it, or save it as one"
            )
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"{path} unpacks to over {_MOST_BYTES >> 20} MiB: save it as CSV")


def _as_shown(cell: Any) -> object:
    """What a person sees in one of openpyxl's cells, where that is not its value."""
    if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
        return f"{100 * cell.value:.6g}%"
    if isinstance(cell.value, datetime.datetime) and cell.value.year < 1901:  # 24:00
        return cell.value - datetime.datetime(1899, 12, 31)
    return cell.value


def workbook_sheets(path: Path, options: SheetOptions) -> Iterator[Sheet]:
    """Yields each sheet that has any cell."""
    import openpyxl

    _check_archive(path)
    with open(path, "rb") as file:
        for worksheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            worksheet.reset_dimensions()
            rows = [[_as_shown(cell) for cell in row] for row in worksheet.iter_rows()]
            if not any(cell is not None for row in rows for cell in row):
                continue
            top = header_row(rows[:SAMPLE_ROWS], options.is_known)
            cells = pd.DataFrame(rows[top:], dtype=object)
            yield Sheet(
                name=f"{path}, sheet {worksheet.title!r}",
                header=list(map(spelling, cells.iloc[0])),
                cells=cells[1:],
                first_row=top + 2,
                usual_decimal=None,
                below_header=list(map(spelling, cells[1:2].to_numpy().ravel())),
            )
