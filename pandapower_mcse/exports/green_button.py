"""Green Button's XML: an Atom feed of NAESB's ESPI. No entity is expanded, and nothing fetched."""

import datetime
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


class _Entry(NamedTuple):
    """One of the feed."""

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
    """The candidate that links to this entry; or the only one."""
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


def _block_records(block: _Entry, reading_type: Any, meter: str) -> Iterator[Record]:
    unit = _UNITS.get(_text(reading_type, "uom"), f"uom {_text(reading_type, 'uom')}")
    direction = _DIRECTIONS.get(_text(reading_type, "flowDirection"), "other")
    scale = 10.0 ** int(_text(reading_type, "powerOfTenMultiplier") or 0)
    length = _text(reading_type, "intervalLength")
    for reading in block.content.iterfind("{*}IntervalReading"):
        start = datetime.datetime.fromtimestamp(
            int(_text(reading, "timePeriod/start")), datetime.timezone.utc
        )
        value = _text(reading, "value")
        quality = (
            _text(reading, "ReadingQuality/quality") or _text(reading_type, "defaultQuality") or "0"
        )
        yield Record(
            meter=meter,
            channel=direction if unit == "Wh" else f"{direction} {unit}",
            start=start,
            end=start
            + datetime.timedelta(seconds=int(_text(reading, "timePeriod/duration", length))),
            value=float(value) * scale if value else None,
            unit=unit,
            quality="good" if quality in _TRUE_VALUES else "estimated",
        )


def _records(feed: Any, stem: str) -> Iterator[Record]:
    points = _entries(feed, "UsagePoint")
    meter_readings = _entries(feed, "MeterReading")
    types = _entries(feed, "ReadingType")
    titles = [point.title for point in points]
    for block in _entries(feed, "IntervalBlock"):
        of_meter = _owner(block, meter_readings, "MeterReading") if meter_readings else block
        linked = [entry for entry in types if entry.address in of_meter.related]
        reading_type = _owner(of_meter, linked or types, "ReadingType").content
        meter = stem
        if points:
            point = _owner(of_meter, points, "UsagePoint")
            has_a_name = point.title and titles.count(point.title) == 1
            meter = point.title if has_a_name else point.address.rpartition("/")[2] or stem
        yield from _block_records(block, reading_type, meter)


def green_button_sheet(file: File) -> Sheet:
    """Its meters are the titles of its usage points, and its channels import, export or net."""
    content = file.whole()
    if b"naesb.org/espi" not in content:
        raise NoExportError(f"{file.name} is XML or HTML, but not Green Button's: save it as CSV")
    try:
        records = list(_records(fromstring(content.lstrip(), forbid_dtd=True), file.stem))
    except DefusedXmlException:
        raise InputError(
            f"{file.name} declares a document type or entities, which are not read"
        ) from None
    except (ValueError, SyntaxError, OverflowError, OSError) as error:
        raise InputError(f"{file.name} is damaged Green Button XML: {error}") from error
    return trade_sheet(file, "Green Button", records)
