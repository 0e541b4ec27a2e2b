"""`read_measurements`: from the exports of control rooms and meter systems to the long table."""

import codecs
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd

from ..errors import InputError, hint, listing, warn
from ..exports.columns import CHOOSABLE, role_of
from ..exports.long_table import long_table
from ..exports.meter_list import METER_COLUMNS, MeterList, column_name, nearest
from ..exports.sheet_reader import SheetReader, Spellings, Values
from ..exports.sheets import MOST_READINGS, Notes, Sheet, read_sheets, spelling
from ..nets.power_flow_case import Net, require_net
from ..readings.timeline import read_zone

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
_MOST_PROBLEMS = 30


def _hours(interval: Any) -> float | None:
    try:
        hours = None if interval is None else pd.Timedelta(interval) / pd.Timedelta("1h")
    except (ValueError, TypeError):
        hours = 0
    if hours is not None and not hours > 1e-4:
        raise InputError(f"interval={interval!r} must be a duration such as '15min'")
    return hours


def _check_options(encoding: Any, columns: Any, **choices: tuple[Any, tuple]) -> None:
    problems = [
        f"{name}={value!r} must be one of {listing(list(map(repr, known)))}"
        for name, (value, known) in choices.items()
        if value is not None and value not in known
    ]
    if not isinstance(columns, Mapping):
        problems.append("columns must be a dict such as {'value': 'kWh'}")
    else:
        problems += [
            f"columns: {role!r} is unknown; {hint(role, CHOOSABLE)}"
            for role in columns
            if role not in CHOOSABLE
        ]
    try:
        codecs.lookup(encoding or "utf-8")
    except (LookupError, TypeError):
        problems.append(f"encoding={encoding!r} is unknown")
    if problems:
        raise InputError(*problems)


def sheets_of(
    source: Source,
    meters: MeterList | None,
    columns: Mapping[str, Any],
    encoding: str | None,
    is_settled: bool = False,
) -> list[Sheet]:
    """`is_settled` keeps numbers as text, for a decimal mark that the user has given."""

    def is_tag(name: str) -> bool:
        return meters is not None and meters.of_tag(name) >= 0

    def is_text(name: str) -> bool:
        named = role_of(name) not in (None, "value", "std_dev") or name == columns.get("tag")
        return is_settled or (named and not is_tag(name))

    return read_sheets(
        source, lambda name: role_of(name) is not None or is_tag(name), is_text, encoding
    )


def _not_understood(sheet: Sheet, meters: MeterList, has_list: bool) -> str:
    start = f"{sheet.name} has the columns {listing(list(map(repr, sheet.header)), 8)}"
    if sheet.cells.empty:
        return f"{start}, and no rows below them"
    if not has_list:
        return (
            f"{start}. Pass the list of meters, or add value, element_type, element, quantity and "
            "unit"
        )
    cells = [*sheet.header, *map(spelling, sheet.cells.iloc[0])]
    close = next(
        (f"{said} to {cell!r}" for cell in cells[1:20] if (said := nearest(cell, meters.tags))), ""
    )
    return (
        f"{start}, and no listed tag is among them, or in a column beside the values{close}. "
        "Else pass encoding, or columns={'tag': ..., 'value': ...}"
    )


def read_measurements(
    net: Net,
    readings: Source | Iterable[Source],
    meters: Source | None = None,
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    good: Iterable[object] | None = None,
    interval: Any = None,
    elements: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read exports into the long table that every entry point takes. See docs/exports.md.

    The options after `timezone` are needed only where an error asks for them.

    Args:
        readings: CSV, Excel or Parquet files, or frames: a column a tag, or a row a value.
        meters: What each tag is. Without it the readings have those columns, or pandapower's.
        timezone: That of times without one, and of the result.

    Raises:
        InputError: With all that is wrong or ambiguous. What is skipped gives one warning.
    """
    require_net(net)
    columns = {} if columns is None else columns
    _check_options(
        encoding,
        columns,
        dayfirst=(dayfirst, (True, False)),
        decimal=(decimal, (".", ",")),
        elements=(elements, ("name", "index")),
    )
    hours, notes = _hours(interval), Notes()
    if good is not None:
        good = [good] if isinstance(good, str) or not isinstance(good, Iterable) else good
    flags = None if good is None else frozenset(spelling(flag).casefold() for flag in good)
    spellings = Spellings(read_zone(timezone), dayfirst, time_format, decimal, flags, dict(columns))
    listed, has_list = MeterList(net, elements, notes), meters is not None
    if has_list:
        listed.read(
            read_sheets(
                meters, lambda name: column_name(name) in METER_COLUMNS, lambda name: True, encoding
            )
        )
    several = isinstance(readings, Iterable) and not isinstance(readings, str | pd.DataFrame)
    parts: list[Values] = []
    for source in list(readings) if several else [readings]:  # type: ignore[arg-type]
        try:
            sheets = sheets_of(source, listed, columns, encoding, decimal is not None)
            found = [
                SheetReader(sheet, listed, spellings, notes).read(has_list) for sheet in sheets
            ]
        except InputError as error:
            notes.problems += error.problems
            continue
        parts += [one for one in found if one is not None]
        others = [
            _not_understood(sheet, listed, has_list)
            for sheet, one in zip(sheets, found)
            if one is None
        ]
        if len(others) < len(sheets):
            notes.remarks += others
        elif listed.meters or not has_list:
            notes.problems += others or [f"{source} is empty"]
        if sum(len(one.value) for one in parts) > MOST_READINGS:
            raise InputError(
                f"there are over {MOST_READINGS} readings, which is the limit: read them in parts"
            )
    parts = [one for one in parts if len(one.value)]
    table = (
        long_table(parts, listed.meters, spellings.timezone, hours, notes)
        if parts and not notes.problems
        else pd.DataFrame()
    )
    if more := notes.problems[_MOST_PROBLEMS:]:
        notes.problems[_MOST_PROBLEMS:] = [f"and {len(more)} more"]
    skipped = {reason: int(count) for reason, count in notes.skipped.items() if count}
    said = [
        "skipped " + ", ".join(f"{count} {reason}" for reason, count in skipped.items())
    ] * bool(skipped)
    said += notes.remarks + [
        f"{listed.without_accuracy} meters have no accuracy, and get the default"
    ] * bool(listed.without_accuracy)
    if notes.problems or table.empty:
        raise InputError(*notes.problems or [". ".join(["there is no reading", *said])])
    if said:
        warn(". ".join(said))
    table.attrs["skipped"] = skipped
    return table
