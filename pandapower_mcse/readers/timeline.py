"""Reads a column of times: timestamps, ISO 8601 text or whole step numbers."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Floats, Ints
from .cells import numbers, text

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d(:\d\d(:\d\d(\.\d+)?)?)? ?(z|[+-]\d\d(:?\d\d)?)?)?")
_YEAR_FIRST = re.compile(r"^(\d{4})[./](\d\d)[./](\d\d)")
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[./-]\d\d?[./-]\d{2,4}\b.*")


def _timestamp(cell: Any) -> pd.Timestamp:
    """Raises ValueError with the reason."""
    if isinstance(cell, datetime.date | np.datetime64):
        return pd.Timestamp(cell)
    word = _YEAR_FIRST.sub(r"\1-\2-\3", text(cell))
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


def _distinct_times(cells: pd.Index, where: str) -> pd.Index:
    if isinstance(cells, pd.PeriodIndex):
        cells = cells.to_timestamp()
    if isinstance(cells, pd.DatetimeIndex):
        return cells.as_unit("ns")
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
    return pd.DatetimeIndex(stamps).as_unit("ns")


def _aligned(times: pd.Index, align: Any) -> pd.Index:
    """Each time moved to the nearest multiple of `align`."""
    zoned, timed = getattr(times, "tz", None), isinstance(times, pd.DatetimeIndex)
    try:
        if timed == isinstance(align, int | float | np.number) or isinstance(align, bool):
            raise ValueError
        width = pd.Timedelta(align).value if timed else int(align)
        if width <= 0 or (not timed and width != align):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        wanted = "duration such as '15min'" if timed else "whole number of steps"
        raise InputError(f"align={align!r} must be a positive {wanted}") from None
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


def refuse_repeated_hour(times: pd.Index, step: Ints, sensor: Ints) -> None:
    """Local times without a zone run through one hour twice when the clocks go back."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return
    night = (times.dayofweek == 6) & (times.hour < 4) & times.month.isin((3, 4, 9, 10, 11))
    if not night.any() or len(times) < 2:
        return
    pairs, count = np.unique(step * (sensor.max() + 1) + sensor, return_counts=True)
    twice = np.unique(pairs[count > 1] // (sensor.max() + 1))
    if 0 < len(twice) < len(times) and night[twice].all():
        raise InputError(
            f"measurement column 'time' is ambiguous: sensors report twice at {times[twice[0]]}, "
            "as they do when the clocks go back. Give the times a zone or a UTC offset"
        )
