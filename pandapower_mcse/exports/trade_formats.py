"""What the readers of the trade's formats have in common: one sheet with a row for each value."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from .packing import File
from .sheets import NoExportError, Sheet

_HEADER = ["meter", "channel", "start", "end", "value", "unit", "quality"]
_TYPES = {"value": float, "is_total": object, "period": float, "version": float}


class Record(NamedTuple):
    """A value from a file in a trade format. Its first fields are the sheet's columns."""

    meter: str
    channel: str
    start: object  # a time; the same as the end for a register's reading
    end: object
    value: float | None
    unit: str  # if the reader does not know what the value is, the codes that say so
    quality: str  # "good", or the format's name for what it is instead
    is_total: bool | None = None  # whether it is a running total, if the format says
    address: str = ""  # of the metering point, if `meter` is only a title
    message: str = ""  # the name by which a later message can withdraw it
    period: float = 0.0  # the same for the values that a later version replaces together
    version: float = math.nan  # a number that rises with each


def trade_sheet(
    file: File, standard: str, records: Iterable[Record], withdrawn: Iterable[str] = ()
) -> Sheet:
    """Build the sheet of a file in this standard. The file may also withdraw some messages."""
    table = pd.DataFrame(records, columns=Record._fields).astype(_TYPES)
    sheet = Sheet(
        name=f"{file.name} ({standard})",
        stem=file.stem,
        header=_HEADER,
        cells=table[_HEADER].set_axis(range(len(_HEADER)), axis=1),
        first_row=1,
        trade_format=standard,
        records=table.drop(columns=["start", "end", "value", "unit", "quality"]),
        withdrawn=frozenset(withdrawn),
    )
    if table.empty and not sheet.withdrawn:
        raise NoExportError(f"{file.name} is {standard}, but has no readings")
    return sheet
