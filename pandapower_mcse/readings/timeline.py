"""Reads a column of times: timestamps, ISO 8601 text or whole step numbers."""

import datetime
import difflib
import re
import zoneinfo
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Floats, Ints
from .cells import numbers, text

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d(:\d\d(:\d\d(\.\d+)?)?)? ?(z|[+-]\d\d(:?\d\d)?)?)?")
_BASIC = re.compile(r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)?")
_YEAR_FIRST = re.compile(r"^(\d{4})[./](\d\d)[./](\d\d)")
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[./-]\d\d?[./-]\d{2,4}\b.*")


def _timestamp(cell: Any) -> pd.Timestamp:
    """Raises ValueError with the reason."""
    if isinstance(cell, datetime.date | np.datetime64):
        return pd.Timestamp(cell)
    word = _YEAR_FIRST.sub(r"\1-\2-\3", text(cell))
    word = _BASIC.sub(lambda m: "{}-{}-{}t{}:{}:{}".format(*m.groups("00")), word)
    if _DAY_OR_MONTH_FIRST.fullmatch(word):
        raise ValueError(
            "ambiguous, since the day or the month may come first. Write it as in "
            "2026-03-02 14:15, or convert it with pandas.to_datetime(..., format=...)"
        )
    if not _ISO.fullmatch(word):
        raise ValueError("neither a timestamp, ISO 8601 text nor a whole step number")
    try:
        return pd.Timestamp(word.upper())
    except ValueError:
        raise ValueError("no date of the calendar") from None


def _in_range(stamps: Any, where: str) -> pd.DatetimeIndex:
    years = stamps.year if isinstance(stamps, pd.Index) else np.array([one.year for one in stamps])
    if len(odd := np.flatnonzero((years < 1678) | (years > 2261))):
        raise InputError(f"{where} has {stamps[odd[0]]}: a placeholder, and no time of a reading")
    return pd.DatetimeIndex(stamps).as_unit("ns")


def _distinct_times(cells: pd.Index, where: str) -> pd.Index:
    if isinstance(cells, pd.PeriodIndex):
        cells = cells.to_timestamp()
    if isinstance(cells, pd.DatetimeIndex):
        return _in_range(cells, where)
    number = numbers(np.asarray(cells, object if cells.dtype.kind not in "fiu" else None))[0]
    if (whole := np.abs(number) < 2**53).all() and (number[whole] % 1 == 0).all():
        return pd.Index(number.astype(np.int64))
    stamps = []
    faults: dict[str, list[str]] = {}
    for cell in cells:
        try:
            stamps.append(_timestamp(cell))
        except ValueError as error:
            faults[str(error)] = [*faults.get(str(error), ())[:10], repr(cell)]
    if faults:
        raise InputError(*(f"{where} has {listing(c[:3])}: {why}" for why, c in faults.items()))
    zones = {stamp.tz for stamp in stamps}
    if None in zones and len(zones) > 1:
        raise InputError(f"{where} is ambiguous: it mixes times with and without a time zone")
    if len({str(zone) for zone in zones}) > 1:
        stamps = [stamp.tz_convert("UTC") for stamp in stamps]
    return _in_range(stamps, where)


def _aligned(times: pd.Index, align: Any) -> pd.Index:
    """Each time moved to the nearest multiple of `align`."""
    zoned, timed = getattr(times, "tz", None), isinstance(times, pd.DatetimeIndex)
    try:
        is_number = isinstance(align, Real) and not isinstance(align, np.timedelta64)
        unitless = isinstance(align, str) and not re.search("[a-zA-Z:]", align)
        if timed == is_number or unitless or isinstance(align, bool):
            raise ValueError
        width = pd.Timedelta(align).value if timed else int(align)
        if width <= 0 or (not timed and width != align):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        wanted = "duration such as '15min'" if timed else "whole number of steps"
        raise InputError(f"align={align!r} must be a positive {wanted}") from None
    if zoned and width > pd.Timedelta("1h").value:  # such steps follow the clock on the wall
        summer = np.array([bool(one.dst()) for one in times])
        return _aligned(times.tz_localize(None), align).tz_localize(zoned, summer, "shift_forward")
    origin = -pd.Timedelta(times.min().utcoffset()).value if zoned else 0
    ticks = origin + (_ticks(times) - origin + width // 2) // width * width
    if not timed:
        return pd.Index(ticks)
    return pd.to_datetime(ticks, utc=True).tz_convert(zoned)


def _ticks(times: pd.Index) -> Ints:
    return times.asi8 if isinstance(times, pd.DatetimeIndex) else times.to_numpy()


def read_times(cells: Any, where: str, align: Any = None) -> tuple[Ints, pd.Index]:
    """Each cell's step, or -1 if it is blank, and the steps' times in order."""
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


def elapsed(times: pd.Index) -> Floats:
    return (_ticks(times) - _ticks(times)[0]).astype(float)


def same_kind(one: pd.Index, other: pd.Index) -> bool:
    """Both steps, both naive, or both zoned."""
    kinds = {(times.dtype.kind, getattr(times, "tz", None) is None) for times in (one, other)}
    return len(kinds) == 1


def _some_clock_repeats(moment: datetime.datetime) -> bool:
    offsets = (
        [moment.replace(tzinfo=zoneinfo.ZoneInfo(name), fold=fold).utcoffset() for fold in (0, 1)]
        for name in zoneinfo.available_timezones()
    )
    return any(first > second for first, second in offsets)  # type: ignore[operator]


def refuse_repeated_hour(times: pd.Index, step: Ints, sensor: Callable[[], Ints]) -> None:
    """Local times without a zone run through one hour twice when the clocks go back.

    It shows in sensors that report twice at once, or in twice as many readings that hour.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None or len(times) < 2:
        return
    hour, hours = pd.factorize(times.floor("h"))
    night = ((hours.hour < 4) | (hours.hour > 21)) & hours.month.isin((2, 3, 4, 9, 10, 11))
    if not night.any():
        return
    own = sensor()
    pairs, count = np.unique(own * len(times) + step, return_counts=True)
    own, at = np.divmod(pairs, len(times))
    usual = np.full(own.max() + 1, count.max())
    np.minimum.at(usual, own, count)
    doubled = np.bincount(hour[at], count > usual[own], len(hours))
    total = np.bincount(hour[step], minlength=len(hours))
    twice = (doubled > 0) & (doubled / total >= 3 * np.median(doubled / total) * (len(hours) > 4))
    twice |= (total >= 1.8 * np.median(total)) & (len(hours) > 2)
    for moment in hours[twice & night][:40]:
        if _some_clock_repeats(moment.to_pydatetime() + datetime.timedelta(minutes=45)):
            raise InputError(
                f"measurement column 'time' is ambiguous: sensors report twice at {moment}, "
                "as they do when the clocks go back. Give the times a zone or a UTC offset"
            )


def read_zone(name: Any) -> str | None:
    if name is None:
        return None
    name = str(getattr(name, "key", name))
    if name not in (known := zoneinfo.available_timezones() | {"UTC"}):
        nearest = difflib.get_close_matches(name, known, 1, 0.4) or ["Europe/Berlin"]
        raise InputError(f"timezone={name!r} is unknown. Did you mean {nearest[0]!r}?")
    return name


def require_times(table: pd.DataFrame, step: Ints) -> None:
    """`step` is from `read_times`. Only a wholly blank row may lack one."""
    if len(lacking := table[step < 0].dropna(how="all").index):
        raise InputError(f"measurement column 'time', rows {listing(lacking)}: missing")
