"""Which column of an export is which."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..errors import InputError, hint, quoted
from ..readings.cells import spelling
from .meter_list import METER_COLUMNS
from .meter_rows import column_name
from .sheets import Sheet
from .spelled_times import time_kind

_NAMES = {
    "tag": "tag tagname tag_name name meter meter_id meterid id point point_id signal sensor "
    "channel mpan "
    "datenpunkt zähler zählpunkt messpunkt messstelle kanal",
    "value": "value val reading wert messwert valeur valor waarde",
    "quality": "quality status flag quality_flag quality_code qualität güte validity valid",
    "time": "time timestamp time_stamp datetime date_time date zeit zeitstempel datum uhrzeit ts",
    "std_dev": "std_dev",
    "quantity": "measurement_type",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLES |= {name: name for name in METER_COLUMNS}
CHOOSABLE = "time", "tag", "value", "quality"
QUALITY_OF_TAG = re.compile(r"(.+?)[ ._:/(\[-]+(quality|status|flag|qualität|güte)[)\]]?", re.I)
_END = re.compile(r"(^|[\W_])(end|to|until|ende|bis)($|[\W_])", re.I)
_START = re.compile(r"(^|[\W_])(start|from|begin|beginn|von)($|[\W_])", re.I)


def role_of(name: str) -> str | None:
    """What a column of this name holds, if that is known. A unit or zone in brackets is ignored."""
    return _ROLES.get(column_name(re.sub(r"\s*[(\[].*", "", name)))


def _with_role(sheet: Sheet, role: str) -> list[int]:
    return [column for column, name in enumerate(sheet.header) if role_of(name) == role]


def _either(sheet: Sheet, role: str, columns: list[int]) -> InputError:
    names = quoted(sheet.header[column] for column in columns)
    return InputError(f"{sheet.name}: the {role} may be in {names}. Pass columns={{{role!r}: ...}}")


def quality_columns(sheet: Sheet, tags: list[int]) -> dict[int, list[int]]:
    """Where each tag has a column: each column of flags, and those that it speaks for."""
    by_name = {sheet.header[column]: column for column in tags}
    unnamed = [column for column in _with_role(sheet, "quality") if column not in tags]
    speaks_for = {}
    for column, name in enumerate(sheet.header):
        match = QUALITY_OF_TAG.fullmatch(name)
        if match and match[1] in by_name and column not in tags:
            speaks_for[column] = [by_name[match[1]]]
        elif unnamed == [column]:
            speaks_for[column] = tags
        elif column in unnamed:  # each follows its tag
            speaks_for[column] = [column - 1] if column - 1 in tags else []
    return speaks_for


def _kind_of_times(cells: pd.Series) -> str | None:
    """What most of a sample of the column looks like, as for `time_kind`."""
    if cells.dtype.kind in "fiu":
        return None
    sample = [cell for cell in cells.iloc[:: len(cells) // 50 + 1] if spelling(cell)]
    count = Counter(map(time_kind, sample))
    if not sample or count[None] > len(sample) / 2:
        return None
    # Spreadsheets write midnight as a date, and keep a date as a stamp.
    if all(getattr(cell, "hour", 1) == getattr(cell, "minute", 1) == 0 for cell in sample):
        return "date"
    return next((kind for kind in ("stamp", "clock") if count[kind]), "date")


def _the_end(sheet: Sheet, columns: list[int]) -> int:
    """Of several columns of times, the one named as an interval's end, or else as the time."""
    if len(columns) == 1:
        return columns[0]
    ends = [column for column in columns if _END.search(sheet.header[column])]
    named = ends or [column for column in columns if role_of(sheet.header[column]) == "time"]
    if len(named) != 1:
        raise _either(sheet, "time", columns)
    return named[0]


def time_columns(sheet: Sheet, chosen: str | Iterable[str] | None) -> list[int]:
    """The columns of the time: a stamp; a date and a clock; a date, an end and a start; or none."""
    if chosen is not None:
        return [
            _position(sheet, name) for name in ([chosen] if isinstance(chosen, str) else chosen)
        ]
    by_kind = defaultdict(list)
    for column in range(min(len(sheet.header), 40)):
        by_kind[_kind_of_times(sheet.cells[column])].append(column)
    clocks = by_kind["clock"]
    days = by_kind["date"] or by_kind["stamp"]
    if clocks and days:
        columns = [_the_end(sheet, days), _the_end(sheet, clocks)]
        if len(clocks) > 1 and len(days) == 1:
            columns += [column for column in clocks if _START.search(sheet.header[column])][:1]
        return columns
    if days:
        return [_the_end(sheet, by_kind["stamp"] or days)]
    return _with_role(sheet, "time")[:1]


def _position(sheet: Sheet, name: str) -> int:
    names = [label.casefold() for label in sheet.header]
    if spelling(name).casefold() not in names:
        raise InputError(f"{sheet.name} has no column {name!r}; {hint(name, sheet.header[:30])}")
    return names.index(spelling(name).casefold())


def named_columns(sheet: Sheet, chosen: Mapping[str, Any]) -> dict[str, int]:
    """The column of each role but the time, for a sheet that has a row for each value."""
    by_role = {role: _position(sheet, name) for role, name in chosen.items() if role != "time"}
    for role in {role for name in sheet.header if (role := role_of(name))} - {"time", *by_role}:
        columns = _with_role(sheet, role)
        columns = [
            column for column in columns if column_name(sheet.header[column]) == role
        ] or columns
        if len(columns) > 1 and role != "tag":
            raise _either(sheet, role, columns)
        by_role[role] = columns[0]
    return by_role
