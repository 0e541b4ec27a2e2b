"""Dates and times as files and tables spell them.

A complaint about a cell gives the cause in its first sentence, and then any option of
`read_measurements` that helps.
"""

import datetime
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints

NO_TIME = np.iinfo(np.int64).min
DAY = 86_400 * 10**9
DAY_ZERO = datetime.date(1899, 12, 30)  # from which most spreadsheets count
_UNIX_DAY_ZERO = datetime.date(1970, 1, 1)
_TICKS_OF_READINGS = range(365 * DAY + 1, 84_000 * DAY)  # systems write other times for "none"
_MONTH_NAMES = (
    "jan jän janv ene gen",
    "feb fév févr",
    "mar mär mrz mrt",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_HOURS_EAST = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
}
_DATE = (
    r"(?:[^\W\d]{2,10}\.?,? )??"
    r"(?:(?P<a>\d{1,4}|[^\W\d]{3,9})(?P<tie>\.? |[./-])(?P<b>\d\d?|[^\W\d]{3,9})(?:[.,]? |"
    r"[./-])(?P<c>\d{4}|\d\d?)"
    r"|(?P<packed>(?:19|20)\d{6}))"
)
_CLOCK = (
    r"(?P<h>\d\d?)(?:[:h.](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?P<pm>\d\d)"
    r"(?P<ps>\d\d(?:\.\d+)?)?)"
    r" ?(?P<half>[ap]\.?m\.?)?(?: ?uhr)? "
    r"?\(?(?P<zone>[a-z]{1,4})?(?:(?P<east>[+-]\d\d?):?(?P<minutes>\d\d)?)?\)?"
)
_STAMP = re.compile(rf"{_DATE}(?:(?:t|_|,? |\. | - |(?<=\d{{8}})){_CLOCK})?")
_CLOCK_ONLY = re.compile(_CLOCK)
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?|\D*")
# ISO 8601 may end with the hour. "14-15" is rather two hours than one with an offset.
_ISO_HOUR = re.compile(r"^\d{4}([./-]\d\d){2}(t\d\d| \d\d(?!-\d\d$))(?= ?(z|[+-][\d:]{2,5})?$)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+(?P<zone>Z|[+-]\d\d:?\d\d)?")


def _tidy(cell: Any) -> str:
    return " ".join(str(cell).lower().lstrip("'").split())


def kind_of_time(cell: Any) -> str | None:
    """Return the kind of time in a cell: a "stamp", a "date", a "clock", or none of them."""
    if isinstance(cell, datetime.datetime | np.datetime64):
        return None if pd.isna(cell) else "stamp"
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return "date" if isinstance(cell, datetime.date) else "clock"
    if not isinstance(cell, str) or not 3 < len(cell) <= 100 or _PLAIN_NUMBER.fullmatch(cell):
        return None
    word = _tidy(cell)
    match = _STAMP.fullmatch(word)
    if match and any(
        not part.isdigit() and not _month(part) for part in match.group("a", "b") if part
    ):
        return None  # a tag such as SUB.Mill.12
    if match and not match["packed"] and len(match["c"]) + len(match["a"]) > 2:
        return "stamp" if match["h"] else "date"
    if match and match["h"] and not word.isdigit():
        return "stamp"
    return "clock" if ":" in word and _CLOCK_ONLY.fullmatch(word) else None


def is_unix_time(cell: Any) -> bool:
    """Tell whether a number may be the seconds or milliseconds since 1970.

    An identifier may look the same.
    """
    return bool(re.fullmatch(r"1\d{9}(\d{3})?", str(cell).strip()))


class Stamps(NamedTuple):
    """The time that each cell holds."""

    ticks: Ints  # nanoseconds: in UTC where `zoned`, else by the clock on the wall
    zoned: Bools
    complaints: dict[str, list[int]]  # with the cells that they are about


def offset_in_minutes(hours: str | None, minutes: str | None) -> int:
    """Return an offset such as "-03" and "30" in minutes. The hours' sign holds for both."""
    return 60 * int(hours) + int(hours[0] + (minutes or "0")) if hours else 0


def _minutes_east(match: re.Match[str]) -> int:
    of_zone = 60 * _HOURS_EAST.get(match["zone"], 0)
    return of_zone + offset_in_minutes(match["east"], match["minutes"])


def _clock(match: re.Match[str]) -> tuple[int, bool]:
    """Return the nanoseconds after midnight less any offset, and whether there is an offset."""
    if match["h"] is None:
        return 0, False
    hour = int(match["h"])
    minute = int(match["m"] or match["pm"])
    second = float((match["s"] or match["ps"] or "0").replace(",", "."))
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("no time of the day")
        hour = hour % 12 + (12 if match["half"][0] == "p" else 0)
    if minute > 59 or second >= 61 or hour > 24 or (hour == 24 and minute + second):
        raise ValueError("no time of the day")
    if match["zone"] and match["zone"] not in _HOURS_EAST:
        raise ValueError(
            "an unknown zone. Write an offset such as +01:00, or leave it out and pass timezone"
        )
    if abs(east := _minutes_east(match)) >= 24 * 60:
        raise ValueError("no offset of a zone")
    ticks = (3600 * hour + 60 * (minute - east)) * 10**9 + round(second * 1e9)
    return ticks, bool(match["zone"] or match["east"])


def _month(word: str) -> int:
    return int(word) if word.isdigit() else _MONTHS.get(word[:4]) or _MONTHS.get(word[:3], 0)


def _is_open(match: re.Match[str]) -> bool:
    """Tell whether the day or the month may come first."""
    return (
        bool(match["a"]) and match["a"].isdigit() and match["b"].isdigit() and len(match["a"]) < 3
    )


def _date(match: re.Match[str], dayfirst: bool | None) -> int:
    if packed := match["packed"]:
        year = packed[:4]
        month = packed[4:6]
        day = packed[6:]
    elif len(match["a"]) == 4 and match["a"].isdigit():
        year = match["a"]
        month = match["b"]
        day = match["c"]
    elif _is_open(match) and match["tie"] == "-" and len(match["c"]) < 4 and dayfirst is None:
        raise ValueError("ambiguous, since the year may come first or last. Pass time_format")
    elif _is_open(match) and dayfirst is None:
        raise ValueError(
            "ambiguous, since the day or the month may come first. Pass dayfirst=True or False"
        )
    elif not match["a"].isdigit() or (_is_open(match) and not dayfirst):
        month = match["a"]
        day = match["b"]
        year = match["c"]
    else:
        day = match["a"]
        month = match["b"]
        year = match["c"]
    try:
        date = datetime.date(int(year) + (2000 if len(year) < 3 else 0), _month(month), int(day))
    except ValueError:
        raise ValueError("no date of the calendar") from None
    return (date - _UNIX_DAY_ZERO).days * DAY


def _order_shown(matches: list[re.Match[str]]) -> bool | None:
    """Tell whether the dates put the day first. Nobody writes the month first with dots."""
    matches = [
        match
        for match in matches
        if _is_open(match) and (match["tie"] != "-" or len(match["c"]) == 4)
    ]
    day, month = (any(int(match[part]) > 12 for match in matches) for part in "ab")
    if day or month or not matches:
        return day if matches else None
    return True if all("." in match["tie"] for match in matches) else None


def _of_number(value: float, day_zero: datetime.date) -> tuple[int, bool]:
    if 2e4 < value < 8e4:  # a spreadsheet's days
        return round((value + (day_zero - _UNIX_DAY_ZERO).days) * 86400) * 10**9, False
    for per_second in 1, 1000:
        if 6e8 < value / per_second < 4e9:
            return round(value * 1000 / per_second) * 10**6, True
    raise ValueError("a number that is neither a spreadsheet's date nor Unix time")


def _stamp(
    cell: Any,
    match: re.Match[str] | None,
    dayfirst: bool | None,
    form: str | None,
    day_zero: datetime.date,
) -> tuple[int, bool]:
    if isinstance(cell, str) and form:
        try:
            cell = datetime.datetime.strptime(cell.strip(), form)
        except (ValueError, re.error):
            raise ValueError(f"not in the time_format {form!r}") from None
    if isinstance(cell, datetime.date | np.datetime64):
        stamp = pd.Timestamp(cell)
        if stamp.tz is None:
            stamp = stamp.round("ms")  # a spreadsheet keeps times as fractions of a day
        microseconds = int(stamp.asm8.astype("datetime64[us]").astype(np.int64))
        return microseconds * 1000, stamp.tz is not None
    if match:
        clock, zoned = _clock(match)
        return _date(match, dayfirst) + clock, zoned
    if isinstance(cell, Real) or re.fullmatch(r"\d+([.,]\d+)?", _tidy(cell)):
        return _of_number(float(str(cell).replace(",", ".")), day_zero)
    raise ValueError("not a known form of date and time. Pass time_format")


def _all_iso(cells: Any) -> Stamps | None:
    """Return the fast way, for a stamp to each row."""
    first = _ISO.fullmatch(cells[0]) if len(cells) > 1000 and isinstance(cells[0], str) else None
    if first is None or pd.api.types.infer_dtype(cells) != "string":
        return None
    zoned = np.array(
        [cell[-1] == "Z" or cell[-6:-5] in "+-" or cell[-5:-4] in "+-" for cell in cells]
    )
    try:
        ticks = pd.to_datetime(cells, format="ISO8601", utc=True).as_unit("ns").asi8
    except ValueError:
        return None
    return Stamps(ticks, zoned, {}) if zoned.all() or not zoned.any() else None


def _match_stamp(cell: object) -> re.Match[str] | None:
    if isinstance(cell, datetime.date):
        return None
    word = _ISO_HOUR.sub(r"\g<0>:00", _tidy(cell))
    return _STAMP.fullmatch(word.removesuffix(".0") if isinstance(cell, Real) else word)


def zone_of(text: str) -> datetime.timezone:
    """Return the offset that a stamp is written with, or UTC if it has none."""
    match = _match_stamp(text)
    return datetime.timezone(datetime.timedelta(minutes=_minutes_east(match) if match else 0))


def read_stamps(
    cells: Any,
    dayfirst: bool | None = None,
    form: str | None = None,
    day_zero: datetime.date = DAY_ZERO,
    plausible: range = _TICKS_OF_READINGS,
) -> Stamps:
    """Read distinct cells as dates with times. What is none gets `NO_TIME`, and a complaint.

    Numbers are Unix time, or days from `day_zero`. Ticks that are not `plausible` are placeholders.
    """
    if isinstance(cells, pd.DatetimeIndex) and cells.year.min() > 1900 and cells.year.max() < 2200:
        return Stamps(cells.as_unit("ns").asi8, np.full(len(cells), cells.tz is not None), {})
    if not form and (stamps := _all_iso(np.asarray(cells, object))):
        return stamps
    stamps = Stamps(np.full(len(cells), NO_TIME), np.zeros(len(cells), bool), {})
    matches = [None if form else _match_stamp(cell) for cell in cells]
    if dayfirst is None:
        dayfirst = _order_shown([match for match in matches if match])
    for i, (cell, match) in enumerate(zip(cells, matches)):
        try:
            ticks, stamps.zoned[i] = _stamp(cell, match, dayfirst, form, day_zero)
            if ticks not in plausible:
                raise ValueError("a placeholder, and no time of a reading")
            stamps.ticks[i] = ticks
        except (ValueError, OverflowError) as error:
            stamps.complaints.setdefault(str(error), []).append(i)
    return stamps


def read_clocks(cells: Any) -> Stamps:
    """Read distinct cells as times of the day."""
    stamps = Stamps(np.full(len(cells), NO_TIME), np.zeros(len(cells), bool), {})
    for i, cell in enumerate(cells):
        if isinstance(cell, datetime.timedelta) and abs(cell.days) < 2:
            stamps.ticks[i] = pd.Timedelta(cell).value
            continue
        match = _CLOCK_ONLY.fullmatch(_tidy(cell))
        try:
            if not match:
                raise ValueError("no time of the day")
            stamps.ticks[i], stamps.zoned[i] = _clock(match)
        except ValueError as error:
            stamps.complaints.setdefault(str(error), []).append(i)
    return stamps
