"""Green Button's XML: an Atom feed of NAESB's ESPI. No entity is expanded, and nothing fetched."""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ..errors import InputError
from .packing import File
from .sheets import NoExportError, Sheet
from .trade_formats import Record, trade_sheet

_UNITS = {"72": "Wh", "73": "varh", "38": "W", "63": "var", "29": "V", "5": "A"}
_DIRECTIONS = {"1": "import", "19": "export", "4": "net"}
_TRUE_VALUES = ("0", "14", "17", "18", "19")  # valid, raw, validated, verified, of revenue quality
_IS_TOTAL = {"1": True, "2": True, "3": True, "9": True, "4": False}  # by accumulationBehaviour
_FOR_READING = ("html", "stylesheet", "transform")  # first elements
_SERVICE = "ServiceCategory/kind"
# A code that is absent counts as 0, which is "not applicable", or electricity for the service.
_KNOWN_CODES = {
    _SERVICE: ("0",),
    "commodity": ("0", "1", "2"),  # electricity, metered on the secondary or the primary side
    "dataQualifier": ("0", "2", "12"),  # average and normal, as against extremes and the like
    "accumulationBehaviour": ("0", "6", "12", *_IS_TOTAL),  # indicating, instantaneous
    "flowDirection": ("0", *_DIRECTIONS),
}
_ALL_PHASES = ("", "0", "224", "225", "768", "769")  # ABC and a split phase, with or without N


class _Entry(NamedTuple):
    """An entry of the Atom feed."""

    content: Any
    title: str
    address: str  # its own, or that of the collection which it is in
    related: list[str]


def _entries(feed: Any, kind: str) -> list[_Entry]:
    entries = []
    for entry in feed.iterfind(".//{*}entry"):
        links = [
            (link.get("rel"), link.get("href", "").rstrip("/"))
            for link in entry.iterfind("{*}link")
        ]
        address = dict(links).get("self") or dict(links).get("up", "")
        related = [href for relation, href in links if relation == "related"]
        title = entry.findtext("{*}title", "").strip()
        entries += [
            _Entry(content, title, address, related)
            for content in entry.iterfind(f"{{*}}content/{{*}}{kind}")
        ]
    return entries


def _lies_in(address: str, collection: str) -> bool:
    return bool(collection) and f"{address}/".startswith(f"{collection}/")


def _owner(entry: _Entry, candidates: list[_Entry], kind: str) -> _Entry:
    """Return the candidate that links to this entry; or the only one."""
    linked = [
        candidate
        for candidate in candidates
        if any(_lies_in(entry.address, href) for href in (candidate.address, *candidate.related))
    ]
    if len(linked or candidates) != 1:
        raise ValueError(f"its links do not tell the {kind} of {entry.address!r}")
    return (linked or candidates)[0]


def _text(element: Any, path: str, default: str = "") -> str:
    return element.findtext("/".join(f"{{*}}{name}" for name in path.split("/")), default).strip()


class _Stream(NamedTuple):
    """The readings of one kind at one usage point."""

    meter: str
    address: str
    direction: str
    unit: str
    phase: str  # ESPI's code; empty for all phases together
    is_total: bool | None
    seconds: int  # of each interval; 0 if its ReadingType does not say


def _stream(reading_type: Any, point: _Entry | None, meter: str) -> _Stream:
    """Describe a stream. Codes that make it other than a reading of electricity join its unit."""
    codes = {name: _text(reading_type, name) or "0" for name in _KNOWN_CODES}
    codes[_SERVICE] = _text(point.content, _SERVICE, "0") if point else "0"
    unit = _UNITS.get(_text(reading_type, "uom"), f"uom {_text(reading_type, 'uom')}")
    unknown = [f"{name} {code}" for name, code in codes.items() if code not in _KNOWN_CODES[name]]
    is_total = _IS_TOTAL.get(codes["accumulationBehaviour"])
    if is_total and not unit.endswith("h"):
        unknown.append(f"accumulationBehaviour {codes['accumulationBehaviour']}")
    phase = _text(reading_type, "phase")
    return _Stream(
        meter=meter,
        address=point.address if point else "",
        direction=_DIRECTIONS.get(codes["flowDirection"], "other"),
        unit=" with ".join([unit, *unknown]),
        phase="" if phase in _ALL_PHASES else phase,
        is_total=is_total,
        seconds=int(_text(reading_type, "intervalLength") or 0),
    )


def _block_records(block: Any, reading_type: Any, stream: _Stream) -> Iterator[Record]:
    """Return a block's records.

    A reading without times follows the one before, from the block's start.
    """
    scale = 10.0 ** int(_text(reading_type, "powerOfTenMultiplier") or 0)
    usual_quality = _text(reading_type, "defaultQuality") or "0"
    first = end = int(_text(block, "interval/start") or 0)
    for reading in block.iterfind("{*}IntervalReading"):
        start = int(_text(reading, "timePeriod/start") or end)
        seconds = _text(reading, "timePeriod/duration")
        if not start or not (seconds or stream.seconds):
            raise ValueError(
                "a reading has no timePeriod, and no interval and intervalLength tell it"
            )
        end = start + int(seconds or stream.seconds)
        value = _text(reading, "value")
        flags = reading.iterfind("{*}ReadingQuality/{*}quality")
        codes = [flag.text.strip() for flag in flags if flag.text] or [usual_quality]
        flags = [code for code in codes if code not in _TRUE_VALUES]
        yield Record(
            meter=stream.meter,
            channel="",
            start=datetime.datetime.fromtimestamp(start, datetime.timezone.utc),
            end=datetime.datetime.fromtimestamp(end, datetime.timezone.utc),
            value=float(value) * scale if value else None,
            unit=stream.unit,
            quality=f"quality {flags[0]}" if flags else "good",
            is_total=stream.is_total,
            address=stream.address,
        )
    duration = int(_text(block, "interval/duration") or end - first)
    if block.find("{*}IntervalReading/{*}timePeriod") is None and end - first not in (0, duration):
        raise ValueError("readings without a timePeriod do not fill the interval of their block")


def _names(points: list[_Entry], stem: str) -> list[str]:
    """Return each usage point's title, or as much of its address's end as no other has."""
    titles = Counter(point.title for point in points)
    paths = [point.address.split("/") for point in points]
    ends = Counter("/".join(path[-count:]) for path in paths for count in range(1, len(path) + 1))

    def name(point: _Entry, path: list[str]) -> str:
        if point.title and titles[point.title] == 1:
            return point.title
        candidates = ("/".join(path[-count:]) for count in range(1, len(path) + 1))
        return next((end for end in candidates if ends[end] == 1), point.address) or stem

    return list(map(name, points, paths))


def _streams(feed: Any, stem: str) -> dict[_Stream, list[Record]]:
    points = _entries(feed, "UsagePoint")
    meter_readings = _entries(feed, "MeterReading")
    types = _entries(feed, "ReadingType")
    names = {point.content: name for point, name in zip(points, _names(points, stem))}
    streams: dict[_Stream, list[Record]] = defaultdict(list)
    for block in _entries(feed, "IntervalBlock"):
        of_meter = _owner(block, meter_readings, "MeterReading") if meter_readings else block
        linked = [entry for entry in types if entry.address in of_meter.related]
        reading_type = _owner(of_meter, linked or types, "ReadingType").content
        point = _owner(of_meter, points, "UsagePoint") if points else None
        stream = _stream(reading_type, point, names[point.content] if point else stem)
        streams[stream] += _block_records(block.content, reading_type, stream)
    return {stream: records for stream, records in streams.items() if records}


def _overlap(first: list[Any], second: list[Any]) -> bool:
    starts = (min(record.start for record in records) for records in (first, second))
    ends = (max(record.end for record in records) for records in (first, second))
    return max(starts) < min(ends)


def _channel(stream: _Stream, streams: dict[_Stream, list[Record]]) -> str:
    """Return a channel's name: its direction,
    and what distinguishes it from others at its usage point.
    """
    words = [stream.direction] if stream.unit == "Wh" else [stream.direction, stream.unit]
    kind = stream.meter, stream.direction, stream.unit
    alike = [other for other in streams if (other.meter, other.direction, other.unit) == kind]
    if stream.phase and any(other.phase != stream.phase for other in alike):
        words.append(f"phase {stream.phase}")
    alike = [other for other in alike if other.phase == stream.phase]
    if stream.is_total and not all(other.is_total for other in alike):
        words.append("total")
    finer = [
        other
        for other in alike
        if bool(other.is_total) == bool(stream.is_total) and 0 < other.seconds < stream.seconds
    ]
    # A meter whose interval was changed stays one channel.
    if any(_overlap(streams[stream], streams[other]) for other in finer):
        words.append(f"{stream.seconds / 60:g} min")
    return " ".join(words)


def _records(feed: Any, stem: str) -> Iterator[Record]:
    streams = _streams(feed, stem)
    for stream, records in streams.items():
        channel = _channel(stream, streams)
        yield from (record._replace(channel=channel) for record in records)


def green_button_sheet(file: File, text: str) -> Sheet:
    """Read a Green Button file.

    Meters are the titles of its usage points, and channels are import, export or net.
    """
    # A page or style sheet for reading the feed may name its namespace too.
    root = re.search(r"<(?:\w+:)?(\w+)", text)
    if "naesb.org/espi" not in text or not root or root[1].lower() in _FOR_READING:
        raise NoExportError(f"{file.name} is XML or HTML, but not Green Button's: save it as CSV")
    try:
        records = list(_records(fromstring(text, forbid_dtd=True), file.stem))
    except DefusedXmlException:
        raise InputError(
            f"{file.name} declares a document type or entities, which are not read"
        ) from None
    except (ValueError, SyntaxError, OverflowError, OSError) as error:
        raise InputError(f"{file.name} is damaged Green Button XML: {error}") from error
    return trade_sheet(file, "Green Button", records)
