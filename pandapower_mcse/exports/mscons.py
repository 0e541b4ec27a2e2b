"""EDIFACT's MSCONS messages, as German and Austrian metering sends them. pydifact splits them."""

import datetime
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import InputError
from ..readings.spelled_times import offset_in_minutes
from .obis import meaning_of
from .packing import File
from .sheets import Sheet
from .trade_formats import Record, trade_sheet

# The qualifiers of a quantity that was read. Others mark substitutes, forecasts and the like.
_TRUE_VALUES = ("220", "46", "86", "87", "136")
_UNITS = {
    "KWH": "kWh",
    "MWH": "MWh",
    "GWH": "GWh",
    "WHR": "Wh",
    "WTT": "W",
    "KWT": "kW",
    "MAW": "MW",
    "K3": "kvarh",
    "KVR": "kvar",
    "VLT": "V",
    "KVT": "kV",
    "AMP": "A",
}
# The functions of a message, in its segment BGM.
_CANCELLATION = "1"
_REPLACEMENT = "5"
_ORIGINALS = ("", "7", "9", "31")  # or their duplicates and copies
_EARLIER_MESSAGE = "ACW"  # the qualifier of a reference
# The qualifiers of a date.
_START = "163"
_END = "164"
# The first that is there counts. A register's 7 is its time of use, and its 9 that of the visit.
_ENDS = (_END, "7", "9", "367", "368")
_LENGTH = "672"
_VERSIONS = ("293", "137")  # a series' own, or else the message's date
_TIME_FORMATS = ("", "102", "203", "204", "205", "303", "304")
_TIME = re.compile(r"(\d{8})(\d{4})?(\d\d)?(?:([+-]\d\d)(\d\d)?)?")
_SECONDS = {"804": 86_400, "805": 3600, "806": 60, "807": 1}  # by the format of a length
_SERVICE_ADVICE = re.compile(r"(?=UNA.{6}\s*UNB)", re.S)  # pydifact takes one, and drops all before

_Dates = dict[str, tuple[str, str]]  # by qualifier, the text and its format


def _components(segment: Any, element: int) -> list[str]:
    """Return the components of one data element, padded with blanks."""
    elements = [*segment.elements, "", "", ""]
    components = elements[element] if isinstance(elements[element], list) else [elements[element]]
    return [*components, "", "", ""]


@lru_cache  # a series' version is asked for at each value, and each end is the next start
def _time(text: str, form: str) -> datetime.datetime:
    match = _TIME.fullmatch(text)
    if not match or form not in _TIME_FORMATS:
        raise ValueError(f"{text!r} in the format {form!r} is not a known form of time")
    day, clock, seconds, hours, minutes = match.groups()
    zone = None
    if hours:
        offset = datetime.timedelta(minutes=offset_in_minutes(hours, minutes))
        zone = datetime.timezone(offset)
    clock = clock or "0000"
    since_midnight = datetime.timedelta(
        hours=int(clock[:2]), minutes=int(clock[2:]), seconds=int(seconds or 0)
    )
    midnight = datetime.datetime(int(day[:4]), int(day[4:6]), int(day[6:]), tzinfo=zone)
    return midnight + since_midnight


def _length(text: str, form: str) -> datetime.timedelta:
    if form not in _SECONDS or not int(text) > 0:
        raise ValueError(f"{text!r} in the format {form!r} is not a known form of duration")
    return datetime.timedelta(seconds=int(text) * _SECONDS[form])


def _in_seconds(time: datetime.datetime) -> float:
    return time.replace(tzinfo=time.tzinfo or datetime.timezone.utc).timestamp()


def _version(dates: _Dates) -> float:
    """Return the time at which a series was issued, in seconds; NaN if that cannot be read."""
    try:
        issued = _time(*next(dates[qualifier] for qualifier in _VERSIONS if qualifier in dates))
    except (StopIteration, ValueError):
        return math.nan
    return _in_seconds(issued)


class _Quantity(NamedTuple):
    """A segment QTY, with what stands around it."""

    components: list[str]
    location: str
    product: str
    dates: _Dates  # that follow it
    dates_of_series: _Dates  # of its message, location and product
    position: int  # in its series, from 0

    def times(self) -> tuple[datetime.datetime, datetime.datetime]:
        """Return a value's start and end: its own, or else from its series' start and interval."""
        if qualifier := next((end for end in _ENDS if end in self.dates), None):
            end = _time(*self.dates[qualifier])
            return _time(*self.dates[_START]) if _START in self.dates else end, end
        dates = self.dates_of_series | self.dates
        if _START not in dates or _LENGTH not in dates:
            raise ValueError(f"a quantity of {self.location} lacks its times")
        length = _length(*dates[_LENGTH])
        start = _time(*dates[_START]) + (0 if _START in self.dates else self.position) * length
        if _END in dates and start >= _time(*dates[_END]):
            raise ValueError(f"{self.location} has more quantities than its period has intervals")
        return start, start + length

    def record(self, message: str) -> Record:
        """Return the value as a record of the message with this name."""
        qualifier, value, unit, *_ = self.components
        meaning = meaning_of(self.product)
        start, end = self.times()
        return Record(
            meter=self.location,
            channel=self.product,
            start=start,
            end=end,
            value=float(value.replace(",", ".")),
            unit=_UNITS.get(unit, unit) if unit and meaning.is_reading else meaning.unit,
            quality="good" if qualifier in _TRUE_VALUES else f"QTY {qualifier}",
            is_total=meaning.is_total,
            message=message,
            period=_in_seconds(end),
            # A register's reading has no versions. It is cancelled, and sent anew.
            version=math.nan if start == end else _version(self.dates_of_series),
        )


class _Message:
    """Takes in the segments of one message. Dates belong to the group that was opened last."""

    def __init__(self, sender: str) -> None:
        self._sender = sender
        self._number = self._function = self._reference = ""
        self._location = self._product = ""
        self._of_message: _Dates = {}
        self._of_location = self._of_series = self._dates = self._of_message
        self._position = 0
        self._quantities: list[_Quantity] = []

    def add(self, segment: Any) -> None:
        """Take in the next segment."""
        first = _components(segment, 0)
        second = _components(segment, 1)
        if segment.tag == "DTM":
            self._dates[first[0]] = (first[1], first[2])
        elif segment.tag == "QTY":
            self._dates = {}
            around = self._location, self._product, self._dates, self._of_series, self._position
            self._quantities.append(_Quantity(first, *around))
            self._position += 1
        elif segment.tag == "LOC":
            self._location = second[0] or second[3]
            self._open_series(self._of_message)
            self._of_location = self._of_series
        elif segment.tag == "LIN":
            self._product = _components(segment, 2)[0]
            self._open_series(self._of_location)
        elif segment.tag == "PIA":
            self._product = second[0]
            self._open_series(self._of_series)
        elif segment.tag == "BGM":
            self._number = second[0]
            self._function = _components(segment, 2)[0]
        elif segment.tag == "RFF" and first[0] == _EARLIER_MESSAGE:
            self._reference = first[1]

    def _open_series(self, dates: _Dates) -> None:
        self._dates = self._of_series = dict(dates)
        self._position = 0

    def _name(self, number: str) -> str:
        """Return the name of this sender's message of that number."""
        return f"{number} from {self._sender}"

    def records(self) -> list[Record]:
        """Return the message's values.

        A cancellation has none, even if it repeats those it cancels.
        """
        if self._function == _CANCELLATION:
            return []
        if self._function not in (*_ORIGINALS, _REPLACEMENT):
            raise ValueError(
                f"its message {self._number} has the function {self._function!r} in BGM, "
                "and only originals, copies, replacements and cancellations are known"
            )
        name = self._name(self._number)
        return [quantity.record(name) for quantity in self._quantities]

    def withdrawn(self) -> list[str]:
        """Return the name of the message that it cancels or replaces, if there is one."""
        if self._function == _CANCELLATION and not self._reference:
            raise ValueError(f"its message {self._number} cancels one that no RFF+ACW names")
        is_withdrawing = self._function in (_CANCELLATION, _REPLACEMENT) and self._reference
        return [self._name(self._reference)] if is_withdrawing else []


def _messages(segments: Iterable[Any]) -> Iterator[_Message]:
    """Yield each message of some interchanges once it is whole."""
    sender = last = ""
    message = None
    for segment in segments:
        if segment.tag == "UNB" and last not in ("", "UNA", "UNZ"):
            break
        last = segment.tag
        if message and last in ("UNH", "UNT", "UNZ"):
            yield message
            message = None
        if last == "UNB":
            sender = _components(segment, 1)[0]
        elif last == "UNH" and (kind := _components(segment, 1)[0]) != "MSCONS":
            raise ValueError(f"it has a message of the type {kind}")
        elif last == "UNH":
            message = _Message(sender)
        elif message:
            message.add(segment)
    if last != "UNZ":
        raise ValueError("it is cut short, and lacks its last segment, UNZ")


def mscons_sheet(file: File, text: str) -> Sheet:
    """Read an MSCONS file.

    Meters are its locations, and channels are OBIS codes like 1-1:1.29.0.
    """
    from pydifact.exceptions import EDISyntaxError
    from pydifact.parser import Parser

    records = []
    withdrawn = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has no rules to validate these segments by
            for interchanges in filter(None, _SERVICE_ADVICE.split(text)):
                for message in _messages(Parser().parse(interchanges.strip())):
                    records += message.records()
                    withdrawn += message.withdrawn()
    except (EDISyntaxError, ValueError, LookupError, RuntimeError, TypeError) as error:
        raise InputError(f"{file.name} is EDIFACT, but no sound MSCONS: {error}") from error
    return trade_sheet(file, "MSCONS", records, withdrawn)
