"""Intervals as exports spell them: both ends in one cell, a length, or a number within the day."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Ints
from ..readings.cells import spelling
from ..readings.spelled_times import kind_of_time

MINUTE = 60 * 10**9
HOUR = 60 * MINUTE
_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?"
_TO = r"(?: (?:to|bis|until|à|a|al|till|tot) | ?[–—~] ?|"
_TWO_CLOCKS = re.compile(
    rf"(?P<date>.*?)(?P<start>{_CLOCK}){_TO} ?- ?)(?P<end>{_CLOCK})(?P<zone> ?\(?[a-z]+\)?)?", re.I
)
_TWO_STAMPS = re.compile(
    rf"(?P<start>.{{6,}}?\d:\d\d\S*?(?: ?\(?[a-z]+\)?)??){_TO}"
    r" - | ?/ ?(?=\d{4}-))(?P<end>.{6,}\d:\d\d.*)",
    re.I,
)
_LIKE_AN_OFFSET = re.compile(r".+\d-\d\d:\d\d")
_HOURLY = re.compile(
    r"hour|\bhr\b|\bhe\b|hora|heure|stunde|\bora\b|\buur\b|timme|godzina|hodina", re.I
)
# By how many a day has, which is an hour's more or less where the clocks change.
_MINUTES_BY_COUNT = {
    (24 + change) * 60 // minutes: minutes
    for minutes in (60, 30, 15, 10, 5)
    for change in (-1, 0, 1)
}


class Period(NamedTuple):
    """The text of each end. The end may be a time of the day alone."""

    start: str
    end: str


def period_in(cell: Any) -> Period | None:
    """Return both ends of a period, if the cell has two.

    A cell like 10:00-05:00 may also be one time and its offset.
    """
    if not isinstance(cell, str) or len(cell) > 100:
        return None
    text = " ".join(cell.split())
    if match := _TWO_STAMPS.fullmatch(text):
        return Period(match["start"], match["end"])
    if match := _TWO_CLOCKS.fullmatch(text):
        zone = match["zone"] or ""
        return Period(match["date"] + match["start"] + zone, match["end"] + zone)
    return None


def time_kind(cell: Any) -> str | None:
    """Return the `kind_of_time` of a cell, or of its start if it holds a period."""
    period = period_in(cell) if isinstance(cell, str) and ":" in cell else None
    return kind_of_time(period.start if period else cell)


def are_periods(cells: Sequence[Any]) -> bool:
    """Tell whether most of these cells have two ends.

    An offset stays the same, while an end moves.
    """
    periods = [period for period in map(period_in, cells) if period]
    if 2 * len(periods) <= len(cells):
        return False
    dated = [cell for cell in cells if isinstance(cell, str) and len(cell.strip()) > 17]
    if not any(_LIKE_AN_OFFSET.fullmatch(cell.strip()) for cell in dated):
        return True

    def is_soon_after(period: Period) -> bool:
        start, end = (re.findall(r"(\d\d?):(\d\d)", text)[0] for text in period)
        return 0 < (60 * (int(end[0]) - int(start[0])) + int(end[1]) - int(start[1])) % 1440 <= 60

    return len({period.end for period in periods}) > 2 or all(map(is_soon_after, periods))


def length_of_numbered(numbers: Ints, name: str) -> int:
    """Return the length of a day's intervals that have these numbers, or 0 if it is unknown.

    `name` is the column's.
    """
    most = int(numbers.max(initial=0))
    if _HOURLY.search(name) and "half" not in name.casefold() and most <= 25:
        return HOUR
    return _MINUTES_BY_COUNT.get(most, 0) * MINUTE


def length_in(cell: Any, name: str) -> int:
    """Return the duration in a cell of a column with this name, or 0 if it has none."""
    text = spelling(cell).casefold()
    if isinstance(cell, datetime.time) or re.fullmatch(r"\d\d?:\d\d", text):
        text = f"{text}:00"[:8]
    if re.fullmatch(r"\d{1,6}", text):
        says_seconds = re.search(r"sec|\bs\b|_s$", name.casefold())
        is_seconds = says_seconds or (
            "min" not in name.casefold() and int(text) in (300, 600, 900, 1800, 3600)
        )
        text += "s" if is_seconds else "min"
    try:
        length = pd.Timedelta(text.upper() if text.startswith("p") else text)
    except (ValueError, OverflowError):
        return 0
    return int(length.value) if pd.Timedelta("1s") <= length <= pd.Timedelta("400D") else 0


def with_last_moment(length: Ints) -> Ints:
    """Round up a length whose end, such as 00:14 or 00:14:59,
    is the interval's last minute or second.
    """
    for last in MINUTE, MINUTE // 60, MINUTE // 60_000:
        length = np.where(
            (length > 0) & ((length + last) % (5 * MINUTE) == 0), length + last, length
        )
    return length
