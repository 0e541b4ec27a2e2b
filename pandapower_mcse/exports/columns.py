"""What a column's name says of it."""

import re
from typing import NamedTuple

from ..errors import InputError, hint, listing, quoted
from ..readings.cells import spelling
from ..readings.spelled_times import offset_in_minutes
from .meter_list import METER_COLUMNS
from .meter_rows import column_name
from .sheets import Sheet
from .units import UNITS, is_unit

_NAMES = {
    "tag": "tag tagname tag_name name meter meter_id meterid id point point_id signal sensor "
    "channel entity_id mpan mprn nmi cups ean pod datenpunkt zähler zählpunkt messpunkt messstelle "
    "kanal",
    "value": "value val reading wert messwert valeur valor waarde",
    "quality": "quality status flag quality_flag quality_code qualität güte validity valid",
    "time": "time timestamp time_stamp datetime date_time date zeit zeitstempel datum uhrzeit ts",
    "length": "duration interval_length interval_duration dauer resolution",
    "unit": "units uom einheit",
    "std_dev": "std_dev",
    "quantity": "measurement_type",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLES |= {name: name for name in METER_COLUMNS}
CHOOSABLE = "time", "tag", "value", "quality"
QUALITY_OF_TAG = re.compile(r"(.+?)[ ._:/(\[-]+(quality|status|flag|qualität|güte)[)\]]?", re.I)
_WORDS_OF_ENDS = {
    "start": {
        "start",
        "starts",
        "starting",
        "from",
        "begin",
        "beginning",
        "beginn",
        "von",
        "anfang",
        "ab",
    }
    | {
        "od",
        "desde",
        "inicio",
        "início",
        "début",
        "debut",
        "inizio",
        "van",
        "fra",
        "från",
        "alkuaika",
    },
    "end": {"end", "ends", "ending", "to", "until", "ende", "bis", "stop"}
    | {"do", "hasta", "fin", "fim", "fine", "tot", "til", "till"},
}
_UNIT_AT_THE_END = re.compile(
    r"(?P<name>.*?)(?: ?[(\[](?P<bracketed>[^()\[\]/]+)(?:/[^()\[\]]*)?[)\]]"
    r"|(?:^| in |[ _./])(?P<bare>[^\W\d_]{2,5}|W))"
)
_APPARENT_AT_THE_END = re.compile(r"(?:^|[ _./])([kmg]vah?|vah)['\"]?$", re.I)
_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?(?P<hours>[+-] ?\d\d?)(?::?(?P<minutes>\d\d))?)?", re.I
)


def role_of(name: str) -> str | None:
    """Return the role of a column with this name, such as time or value, if that is known.

    A unit or zone in brackets is ignored.
    """
    return _ROLES.get(column_name(re.sub(r"^_|\s*[(\[].*", "", name)))


def end_named(name: str) -> str | None:
    """Tell whether a column of times is named as an interval's "start" or "end", if either."""
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    for end, known in _WORDS_OF_ENDS.items():
        words |= {end for word in words if word in (f"{end}time", f"{end}date", f"interval{end}")}
        if not words.isdisjoint(known):
            return end
    return None


class Heading(NamedTuple):
    """A column's name, such as "Pump [kW]", in its parts."""

    name: str
    unit: str  # empty if it names none


def heading(text: str) -> Heading:
    """Split a known unit off the end of a column's name."""
    match = _UNIT_AT_THE_END.fullmatch(text.strip("'\""))
    unit = (match["bracketed"] or match["bare"]).strip() if match else ""
    return Heading(match["name"], unit) if match and unit.casefold() in UNITS else Heading(text, "")


def unit_in(name: str) -> str:
    """Return the unit at the end of a column's name or in any brackets, or else empty text."""
    bracketed = [word.strip() for word in re.findall(r"[(\[]([^()\[\]/]+)", name)]
    apparent = _APPARENT_AT_THE_END.findall(name)
    return heading(name).unit or next(filter(is_unit, [*bracketed[::-1], *apparent]), "")


def minutes_east(sheet: Sheet, column: int) -> int | None:
    """Return the offset that a column's headings give its times, as in "Time (UTC+1)"."""
    for match in filter(None, map(_OFFSET.search, sheet.headings(column))):
        return offset_in_minutes((match["hours"] or "").replace(" ", ""), match["minutes"])
    return None


def either(sheet: Sheet, role: str, columns: list[int]) -> InputError:
    """Return the error that asks the user to choose among these columns."""
    names = quoted(sheet.header[column] for column in columns)
    if len({sheet.header[column].casefold() for column in columns}) < len(columns):
        numbers = listing([column + 1 for column in columns])
        names += f". Some have the same name, so choose by their numbers, which are {numbers}"
    return InputError(f"{sheet.name}: the {role} may be in {names}. Pass columns={{{role!r}: ...}}")


def positions(sheet: Sheet, name: object) -> list[int]:
    """Return all columns of this name, or else the column of this number. There must be one."""
    wanted = spelling(name).casefold()
    columns = [column for column, label in enumerate(sheet.header) if label.casefold() == wanted]
    if not columns and wanted.isdecimal() and 0 < int(wanted) <= len(sheet.header):
        return [int(wanted) - 1]
    if not columns:
        raise InputError(f"{sheet.name} has no column {name!r}; {hint(name, sheet.header[:30])}")
    return columns


def as_list(names: object) -> list[object]:
    """Return an entry of the option `columns` as a list,
    since it may name one column or several.
    """
    return list(names) if isinstance(names, list | tuple) else [names]
