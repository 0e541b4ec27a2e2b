"""Which column of an export is which."""

import re
from collections import Counter
from typing import Any

from ..errors import InputError, hint, listing
from .meter_list import METER_COLUMNS, column_name
from .sheets import Sheet, spelling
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
_END, _START = (
    re.compile(rf"(^|[\W_])({w})($|[\W_])", re.I)
    for w in ("end|to|until|ende|bis", "start|from|begin|beginn|von")
)


def role_of(name: str) -> str | None:
    """What stands in brackets, such as a unit or a zone, does not count."""
    return _ROLES.get(column_name(re.sub(r"\s*[(\[].*", "", name)))


def quality_columns(sheet: Sheet, tags: list[int]) -> dict[int, list[int]]:
    """Where each tag has a column: each column of flags, and those that it speaks for."""
    named, found = {sheet.header[column]: column for column in tags}, {}
    plain = [
        c for c, name in enumerate(sheet.header) if role_of(name) == "quality" and c not in tags
    ]
    for column, name in enumerate(sheet.header):
        if (match := QUALITY_OF_TAG.fullmatch(name)) and match[1] in named and column not in tags:
            found[column] = [named[match[1]]]
        elif column in plain:
            found[column] = tags if len(plain) == 1 else [column - 1] * (column - 1 in tags)
    return found


def _time_kinds(sheet: Sheet) -> dict[int, str]:
    kinds = {}
    for column in range(min(len(sheet.header), 40)):
        cells = sheet.cells[column]
        sample = (
            []
            if cells.dtype.kind in "fiu"
            else [c for c in cells.iloc[:: len(cells) // 50 + 1] if spelling(c)]
        )
        count = Counter(map(time_kind, sample))
        if sample and count[None] <= len(sample) / 2:
            # Spreadsheets write midnight as a date, and keep a date as a stamp.
            dated = all(
                getattr(cell, "hour", 1) == getattr(cell, "minute", 1) == 0 for cell in sample
            )
            kinds[column] = (
                "date"
                if dated
                else "stamp"
                if count["stamp"]
                else "clock"
                if count["clock"]
                else "date"
            )
    return kinds


def time_columns(sheet: Sheet, chosen: Any) -> list[int]:
    """A stamp; a date and a time of the day; a date, an end and a start; or none."""
    if chosen is not None:
        return [position(sheet, name) for name in ([chosen] if isinstance(chosen, str) else chosen)]
    kinds = _time_kinds(sheet)
    dates, clocks, stamps = (
        [c for c in kinds if kinds[c] == kind] for kind in ("date", "clock", "stamp")
    )

    def ends(columns: list[int]) -> list[int]:
        if len(columns) > 1:
            named = [c for c in columns if _END.search(sheet.header[c])] or [
                c for c in columns if role_of(sheet.header[c]) == "time"
            ]
            if len(named) != 1:
                names = listing([repr(sheet.header[c]) for c in columns])
                raise InputError(
                    f"{sheet.name}: the time may be in {names}. Pass columns={{'time': ...}}"
                )
            return named
        return columns

    if clocks and (dates or stamps):
        starts = [c for c in clocks if _START.search(sheet.header[c])] * (len(clocks) > 1)
        return ends(dates or stamps) + ends(clocks) + starts[: len(dates or stamps) == 1]
    if stamps or dates:
        return ends(stamps or dates)
    return [c for c, name in enumerate(sheet.header) if role_of(name) == "time"][:1]


def position(sheet: Sheet, name: str) -> int:
    names = [one.casefold() for one in sheet.header]
    if spelling(name).casefold() not in names:
        raise InputError(f"{sheet.name} has no column {name!r}; {hint(name, sheet.header[:30])}")
    return names.index(spelling(name).casefold())


def named_columns(sheet: Sheet, chosen: dict[str, Any]) -> dict[str, int]:
    """By role, for a sheet that has a row for each value."""
    found = {role: position(sheet, name) for role, name in chosen.items() if role != "time"}
    for role in {role_of(name) for name in sheet.header} - {None, "time", *found}:
        own = [c for c, name in enumerate(sheet.header) if role_of(name) == role]
        own = [c for c in own if column_name(sheet.header[c]) == role] or own
        if len(own) > 1 and role != "tag":
            names = listing([repr(sheet.header[c]) for c in own])
            raise InputError(
                f"{sheet.name}: the {role} may be in {names}. Pass columns={{{role!r}: ...}}"
            )
        found[str(role)] = own[0]
    return found
