"""Australia's NEM12 files of interval energy, read by nemreader."""

import csv
import datetime
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from ..errors import InputError
from .packing import File
from .sheets import Sheet
from .trade_formats import Record, trade_sheet

_MARKET_TIME = datetime.timezone(datetime.timedelta(hours=10))  # all year, and in every state
_QUALITIES = {"A": "good", "E": "estimated", "F": "substituted", "S": "substituted", "N": "missing"}
_QUALITY_METHOD = re.compile(r"[A-Z]\d*")
_RECORDS = ("100", "200", "300", "400", "500", "900")
_MINUTES_A_DAY = 1440

_Versions = dict[tuple[str, str], list[float]]  # by NMI and suffix, one for each of its days


def _version_of_day(row: list[str], minutes: int) -> float:
    """Check a record 300, and return its UpdateDateTime as a number, or NaN if it has none."""
    is_flag = (bool(_QUALITY_METHOD.fullmatch(cell.strip())) for cell in row[2:])
    count = next((i for i, flag in enumerate(is_flag) if flag), len(row) - 2)
    if count * minutes != _MINUTES_A_DAY:
        amount = "few" if count * minutes < _MINUTES_A_DAY else "many"
        raise ValueError(
            f"the record 300 of {row[1]} has too {amount} values: {count}, "
            f"where its record 200 gives intervals of {minutes} minutes"
        )
    updated = "".join(row[count + 5 : count + 6]).strip()
    return float(updated.ljust(14, "0")) if updated.isdecimal() else math.nan


def _versions(lines: list[str]) -> _Versions:
    """Return the library keeps no UpdateDateTime, and passes over records that it cannot read."""
    versions: _Versions = defaultdict(list)
    details: list[str] = []
    for row in csv.reader(lines):
        kind = row[0].strip()
        if kind not in _RECORDS:
            raise ValueError(f"it has a record {kind[:20]!r}, which the format does not define")
        if kind == "200":
            details = row
        elif kind == "300":
            versions[details[1], details[4]].append(_version_of_day(row, int(details[8])))
    return versions


def _records(readings: dict[str, dict[str, list[Any]]], versions: _Versions) -> Iterator[Record]:
    # All channels share their times, which saves memory.
    in_market_time = cache(lambda time: time.replace(tzinfo=_MARKET_TIME))
    for nmi, channels in readings.items():
        for suffix, of_channel in channels.items():
            of_days = iter(versions[nmi, suffix])
            for reading in of_channel:
                if reading.t_start.time() == datetime.time.min:
                    day = reading.t_start.toordinal()
                    version = next(of_days)
                yield Record(
                    meter=nmi,
                    channel=suffix,
                    start=in_market_time(reading.t_start),
                    end=in_market_time(reading.t_end),
                    value=reading.read_value,
                    unit=reading.uom,
                    quality=_QUALITIES.get(reading.quality_method[:1], reading.quality_method),
                    is_total=False,
                    period=day,
                    version=version,
                )


def nem12_sheet(file: File, text: str) -> Sheet:
    """Read a NEM12 file. Meters are its NMIs, and channels are their suffixes, such as E1."""
    try:
        from nemreader import NEMFile
    except ImportError:
        raise InputError(
            f"{file.name} is NEM12, which needs nemreader. "
            "Install this package with its extra 'nem12'"
        ) from None
    lines = [line for line in text.split("\n") if line.strip(" ,\t\x1a")]
    if "NEM13" in lines[0]:
        raise InputError(f"{file.name} is NEM13, whose readings are months apart. Ask for NEM12")
    # Some portals leave out both the first record and the last.
    if "NEM12" in lines[0] and not lines[-1].lstrip('"').startswith("900"):
        raise InputError(
            f"{file.name} is NEM12, but is cut short: it lacks its last record, 900. "
            "If you know that it is whole, add a last line 900"
        )
    try:
        versions = _versions(lines)
        records = list(_records(NEMFile(file.name).parse_nem_file(lines).readings, versions))
    except (ValueError, LookupError, AttributeError, ArithmeticError) as error:
        cause = error.__cause__ or ""
        raise InputError(f"{file.name} is damaged NEM12: {error}. {cause}".strip()) from error
    return trade_sheet(file, "NEM12", records)
