"""Australia's NEM12 files of interval energy, read by nemreader."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from .packing import File
from .sheets import Sheet
from .trade_formats import Record, trade_sheet

_MARKET_TIME = datetime.timezone(datetime.timedelta(hours=10))  # all year, and in every state
_QUALITIES = {"A": "good", "E": "estimated", "F": "substituted", "S": "substituted", "N": "missing"}


def _records(readings: dict[str, dict[str, list[Any]]]) -> Iterator[Record]:
    for nmi, channels in readings.items():
        for suffix, of_channel in channels.items():
            for reading in of_channel:
                yield Record(
                    meter=nmi,
                    channel=suffix,
                    start=reading.t_start.replace(tzinfo=_MARKET_TIME),
                    end=reading.t_end.replace(tzinfo=_MARKET_TIME),
                    value=reading.read_value,
                    unit=reading.uom,
                    quality=_QUALITIES.get(reading.quality_method[:1], reading.quality_method),
                )


def nem12_sheet(file: File) -> Sheet:
    """Its meters are NMIs, and its channels their suffixes, such as E1."""
    try:
        from nemreader import NEMFile
    except ImportError:
        raise InputError(
            f"{file.name} is NEM12, which needs nemreader. "
            "Install this package with its extra 'nem12'"
        ) from None
    lines = file.whole().decode("utf-8-sig", "replace").strip().splitlines()
    if "NEM13" in lines[0]:
        raise InputError(f"{file.name} is NEM13, whose readings are months apart. Ask for NEM12")
    if not lines[-1].startswith("900"):
        raise InputError(f"{file.name} is NEM12, but is cut short: it lacks its last record, 900")
    try:
        records = list(_records(NEMFile(file.name).parse_nem_file(lines).readings))
    except (ValueError, LookupError, AttributeError, ArithmeticError) as error:
        cause = error.__cause__ or ""
        raise InputError(f"{file.name} is damaged NEM12: {error}. {cause}".strip()) from error
    # The library passes over a day that lacks values.
    days = sum(bool(re.match(r'\s*"?300\b', line)) for line in lines)
    if days != sum(f"{record.start:%H%M}" == "0000" for record in records):
        raise InputError(f"{file.name} is damaged NEM12: a record 300 has too few values")
    return trade_sheet(file, "NEM12", records)
