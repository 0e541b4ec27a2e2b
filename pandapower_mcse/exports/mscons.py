"""EDIFACT's MSCONS messages, as German and Austrian metering sends them. pydifact splits them."""

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import InputError
from .packing import File
from .sheets import Sheet
from .trade_formats import Record, trade_sheet

# The qualifiers of a quantity that was read. Others mark substitutes, forecasts and the like.
_TRUE_VALUES = ("220", "46", "86", "87", "136")
_UNITS = {
    "KWH": "kWh",
    "MWH": "MWh",
    "WHR": "Wh",
    "KWT": "kW",
    "MAW": "MW",
    "K3": "kvarh",
    "KVR": "kvar",
}
_START = "163"
_END = "164"
_OF_A_READING = ("7", "9", "367", "368")  # the qualifiers of the time at which a register was read
_TIME = re.compile(r"(\d{8})(\d{4})?(\d\d)?(?:([+-]\d\d)(\d\d)?)?")
# The third and fourth groups of an OBIS code: what is measured, and whether it is integrated.
_OBIS = re.compile(r"(?:1-\d+:)?(\d+)\.(\d+)\.\d+")
_INTEGRALS = (8, 9, 10, 29, 30)


def _components(segment: Any, element: int) -> list[str]:
    """Those of one data element, filled up with blanks."""
    elements = [*segment.elements, "", ""]
    components = elements[element] if isinstance(elements[element], list) else [elements[element]]
    return [*components, "", "", ""]


def _time(text: str) -> datetime.datetime:
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is no time")
    day, clock, seconds, hours, minutes = match.groups()
    zone = None
    if hours:
        offset = datetime.timedelta(hours=int(hours), minutes=int(hours[0] + (minutes or "0")))
        zone = datetime.timezone(offset)
    clock = clock or "0000"
    since_midnight = datetime.timedelta(
        hours=int(clock[:2]), minutes=int(clock[2:]), seconds=int(seconds or 0)
    )
    return datetime.datetime.strptime(day, "%Y%m%d").replace(tzinfo=zone) + since_midnight


def _unit_of(obis: str) -> str:
    """Most quantities name no unit, since their code implies it."""
    match = _OBIS.match(obis)
    if not match or not 1 <= int(match[1]) <= 8:
        return ""
    return ("kW" if int(match[1]) <= 2 else "kvar") + ("h" if int(match[2]) in _INTEGRALS else "")


def _quantity(segment: Any, meter: str, channel: str) -> Record:
    qualifier, value, unit, *_ = _components(segment, 0)
    return Record(
        meter=meter,
        channel=channel,
        start=None,
        end=None,
        value=float(value.replace(",", ".")),
        unit=_UNITS.get(unit, unit) or _unit_of(channel),
        quality="good" if qualifier in _TRUE_VALUES else "substituted",
    )


def _dated(record: Record, segment: Any) -> Record:
    qualifier, text, *_ = _components(segment, 0)
    if qualifier == _START:
        return record._replace(start=_time(text))
    if qualifier == _END:
        return record._replace(end=_time(text))
    if qualifier in _OF_A_READING and record.end is None:
        return record._replace(start=record.start or _time(text), end=_time(text))
    return record


def _records(segments: Iterable[Any]) -> Iterator[Record]:
    """A quantity's times follow it, and its location and product come before."""
    meter = channel = last = ""
    record = None
    for segment in segments:
        last = segment.tag
        if record and last == "DTM":
            record = _dated(record, segment)
        elif record and last != "STS":
            if record.start is None or record.end is None:
                raise ValueError(f"a quantity of {meter} lacks its times")
            yield record
            record = None
        if last == "UNH" and _components(segment, 1)[0] != "MSCONS":
            raise ValueError(f"it has a message of the type {_components(segment, 1)[0]}")
        if last == "LOC":
            meter = _components(segment, 1)[0] or _components(segment, 1)[3]
        elif last == "LIN":
            channel = _components(segment, 2)[0]
        elif last == "PIA":
            channel = _components(segment, 1)[0]
        elif last == "QTY":
            record = _quantity(segment, meter, channel)
    if last != "UNZ":
        raise ValueError("it is cut short, and lacks its last segment, UNZ")


def mscons_sheet(file: File) -> Sheet:
    """Its meters are locations, and its channels OBIS codes, such as 1-1:1.29.0."""
    from pydifact.exceptions import EDISyntaxError
    from pydifact.parser import Parser

    text = file.whole().removeprefix(b"\xef\xbb\xbf").decode("latin-1").strip()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has no rules to validate these segments by
            records = list(_records(Parser().parse(text)))
    except (EDISyntaxError, ValueError, LookupError, RuntimeError, TypeError) as error:
        raise InputError(f"{file.name} is EDIFACT, but no sound MSCONS: {error}") from error
    return trade_sheet(file, "MSCONS", records)
