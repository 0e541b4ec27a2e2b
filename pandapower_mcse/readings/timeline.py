"""Reads a column of times: timestamps, text as in exports, or whole step numbers."""

import datetime
import difflib
import re
import zoneinfo
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, listing, quoted
from ..linalg.arrays import Bools, Floats, Ints
from .cells import Cells, numbers, text
from .spelled_times import read_stamps, zone_of

Time: TypeAlias = datetime.datetime | np.datetime64 | str | int | np.integer  # or a step's number
Alignment: TypeAlias = str | pd.Timedelta | int | None  # the option `align`

_ALL_TICKS = range(pd.Timestamp.min.value, pd.Timestamp.max.value)
_CURE = "Write it as in 2026-03-02 14:15, or convert it with pandas.to_datetime(..., format=...)"


def _parsed(cells: pd.Index, where: str) -> list[pd.Timestamp]:
    """Return the time that each cell spells, with the offset that it is written with."""
    words = [text(cell).upper() for cell in cells]
    stamps = read_stamps(words, plausible=_ALL_TICKS)
    if stamps.complaints:
        raise InputError(
            *(
                f"{where} has {quoted(cells[faulty][:3])}: {complaint.partition('. ')[0]}. {_CURE}"
                for complaint, faulty in stamps.complaints.items()
            )
        )
    return [
        pd.Timestamp(ticks, tz=zone_of(word) if is_zoned else None)
        for word, ticks, is_zoned in zip(words, stamps.ticks.tolist(), stamps.zoned)
    ]


def _in_range(stamps: Any, where: str) -> pd.DatetimeIndex:
    years = (
        stamps.year if isinstance(stamps, pd.Index) else np.array([stamp.year for stamp in stamps])
    )
    odd = np.flatnonzero((years < 1678) | (years > 2261))
    if len(odd):
        raise InputError(f"{where} has {stamps[odd[0]]}: a placeholder, and no time of a reading")
    return pd.DatetimeIndex(stamps).as_unit("ns")


def _distinct_times(cells: pd.Index, where: str) -> pd.Index:
    if isinstance(cells, pd.PeriodIndex):
        cells = cells.to_timestamp()
    if isinstance(cells, pd.DatetimeIndex):
        return _in_range(cells, where)
    number = numbers(np.asarray(cells, object if cells.dtype.kind not in "fiu" else None))[0]
    if (np.abs(number) < 2**53).all() and (number % 1 == 0).all():
        return pd.Index(number.astype(np.int64))
    if (is_number := ~np.isnan(number)).any():
        raise InputError(
            f"{where} has {quoted(cells[is_number][:3])}: "
            "its cells must all be times, or all be whole step numbers"
        )
    is_stamp = np.array([isinstance(cell, datetime.date | np.datetime64) for cell in cells])
    parsed = iter(_parsed(cells[~is_stamp], where))
    stamps = [pd.Timestamp(cell) if known else next(parsed) for cell, known in zip(cells, is_stamp)]
    zones = {stamp.tz for stamp in stamps}
    if None in zones and len(zones) > 1:
        raise InputError(f"{where} is ambiguous: it mixes times with and without a time zone")
    if len({str(zone) for zone in zones}) > 1:
        stamps = [stamp.tz_convert("UTC") for stamp in stamps]
    return _in_range(stamps, where)


def _width_in_ticks(align: Any, has_stamps: bool) -> int:
    try:
        is_number = isinstance(align, Real) and not isinstance(align, np.timedelta64)
        is_unitless = isinstance(align, str) and not re.search("[a-zA-Z:]", align)
        if has_stamps == is_number or is_unitless or isinstance(align, bool):
            raise ValueError
        width = pd.Timedelta(align).value if has_stamps else int(align)
        if width <= 0 or (not has_stamps and width != align):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        wanted = "duration such as '15min'" if has_stamps else "whole number of steps"
        raise InputError(f"align={align!r} must be a positive {wanted}") from None
    return width


def _aligned(times: pd.Index, align: Alignment) -> pd.Index:
    """Return each time moved to the nearest multiple of `align`."""
    zone = getattr(times, "tz", None)
    has_stamps = isinstance(times, pd.DatetimeIndex)
    width = _width_in_ticks(align, has_stamps)
    if zone and width > pd.Timedelta("1h").value:  # such steps follow the clock on the wall
        is_summer = np.array([bool(stamp.dst()) for stamp in times])
        return _aligned(times.tz_localize(None), align).tz_localize(
            zone, is_summer, "shift_forward"
        )
    origin = -pd.Timedelta(times.min().utcoffset()).value if zone else 0
    ticks = origin + (_ticks(times) - origin + width // 2) // width * width
    if not has_stamps:
        return pd.Index(ticks)
    return pd.to_datetime(ticks, utc=True).tz_convert(zone)


def _ticks(times: pd.Index) -> Ints:
    return times.asi8 if isinstance(times, pd.DatetimeIndex) else times.to_numpy()


def read_times(cells: Cells, where: str, align: Alignment = None) -> tuple[Ints, pd.Index]:
    """Return each cell's step, or -1 if it is blank, and the steps' times in order."""
    if pd.api.types.infer_dtype(cells) == "datetime" and any(getattr(c, "fold", 0) for c in cells):
        # Python takes the two times of an hour that comes twice for equal.
        cells = np.array(list(map(pd.Timestamp, cells)), object)
    code, distinct = pd.factorize(cells)
    distinct = pd.Index(np.asarray(distinct) if distinct.dtype == "category" else distinct)
    filled = np.array([distinct.dtype.kind in "Mi" or bool(text(cell)) for cell in distinct], bool)
    if not filled.any():
        raise InputError(f"{where} is empty")
    times = _distinct_times(distinct[filled], where)
    if align is not None:
        times = _aligned(times, align)
    step, times = pd.factorize(times, sort=True)
    lookup = np.full(len(distinct) + 1, -1)
    lookup[:-1][filled] = step
    return lookup[code], times.rename("time")


def read_time(time: object) -> pd.Index:
    """Return an argument `time`, as an index of one."""
    return read_times(pd.Index([time]), "time")[1]


def elapsed(times: pd.Index) -> Floats:
    """Return the time since the first step, in nanoseconds or in steps."""
    return (_ticks(times) - _ticks(times)[0]).astype(float)


def same_kind(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether both are steps, both naive, or both zoned."""
    kinds = {(times.dtype.kind, getattr(times, "tz", None) is None) for times in (first, second)}
    return len(kinds) == 1


def _some_clock_repeats(moment: datetime.datetime) -> bool:
    offsets = (
        [moment.replace(tzinfo=zoneinfo.ZoneInfo(name), fold=fold).utcoffset() for fold in (0, 1)]
        for name in zoneinfo.available_timezones()
    )
    return any(first > second for first, second in offsets)  # type: ignore[operator]


def _doubled_hours(hour: Ints, step: Ints, sensor: Ints) -> Bools:
    """Mark the hours in which sensors report twice at once, or that have twice as many readings.

    `hour` is by step, and the other two are by reading.
    """
    hours = hour.max() + 1
    pairs, count = np.unique(sensor * len(hour) + step, return_counts=True)
    of_sensor, at_step = np.divmod(pairs, len(hour))
    usual = np.full(of_sensor.max() + 1, count.max())
    np.minimum.at(usual, of_sensor, count)
    doubled = np.bincount(hour[at_step], count > usual[of_sensor], hours)
    total = np.bincount(hour[step], minlength=hours)
    least_share = 3 * np.median(doubled / total) if hours > 4 else 0
    has_twins = (doubled > 0) & (doubled / total >= least_share)
    return has_twins | ((total >= 1.8 * np.median(total)) & (hours > 2))


def refuse_repeated_hour(times: pd.Index, step: Ints, sensor: Callable[[], Ints]) -> None:
    """Raise an `InputError` where times without a zone run through an hour twice.

    They do so when the clocks go back. `sensor` is called only if the times include such a night.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None or len(times) < 2:
        return
    hour, hours = pd.factorize(times.floor("h"))
    night = ((hours.hour < 4) | (hours.hour > 21)) & hours.month.isin((2, 3, 4, 9, 10, 11))
    if not night.any():
        return
    for moment in hours[_doubled_hours(hour, step, sensor()) & night][:40]:
        if _some_clock_repeats(moment.to_pydatetime() + datetime.timedelta(minutes=45)):
            raise InputError(
                f"measurement column 'time' is ambiguous: sensors report twice at {moment}, "
                "as they do when the clocks go back. Give the times a zone or a UTC offset"
            )


def read_zone(name: Any) -> str | None:
    """Return the checked name of the option `timezone`."""
    if name is None:
        return None
    name = str(getattr(name, "key", name))
    known = zoneinfo.available_timezones() | {"UTC"}
    if name not in known:
        nearest = difflib.get_close_matches(name, known, 1, 0.4) or ["Europe/Berlin"]
        raise InputError(f"timezone={name!r} is unknown. Did you mean {nearest[0]!r}?")
    return name


def require_times(table: pd.DataFrame, step: Ints) -> None:
    """Raise for rows that `read_times` gave no step, unless they are wholly blank."""
    lacking = table[step < 0].dropna(how="all").index
    if len(lacking):
        raise InputError(f"measurement column 'time', rows {listing(lacking)}: missing")
