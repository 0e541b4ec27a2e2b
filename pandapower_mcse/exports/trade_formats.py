"""What the readers of the trade's formats have in common: one sheet with a row for each value."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ..errors import InputError
from .packing import File
from .sheets import Sheet


class Record(NamedTuple):
    """One value. Its fields name the sheet's columns."""

    meter: str
    channel: str
    start: object  # a time; the same as the end for a register's reading
    end: object
    value: float | None
    unit: str
    quality: str  # "good", or a word for bad


def trade_sheet(file: File, standard: str, records: Iterable[Record]) -> Sheet:
    """The sheet of a file in this standard."""
    cells = pd.DataFrame(records, columns=range(len(Record._fields)))
    if cells.empty:
        raise InputError(f"{file.name} is {standard}, but has no readings")
    header = list(Record._fields)
    cells = cells.astype({header.index("value"): float})
    return Sheet(f"{file.name} ({standard})", file.stem, header, cells, 1, trade_format=standard)
