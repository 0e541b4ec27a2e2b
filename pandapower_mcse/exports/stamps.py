"""One interval gets one stamp, that of its end, whichever end its file gives."""

import numpy as np
import pandas as pd

from ..linalg.arrays import Floats
from ..readings.spelled_times import DAY, NO_TIME
from .energy import interval_hours
from .meter_rows import Meter
from .periods import HOUR
from .sheet_values import Values
from .sheets import Notes
from .spellings import Spellings


def _lengths(part: Values) -> Floats:
    """Return each value's interval in hours, from the spacing of its meter's stamps;
    NaN if unknown.
    """
    in_time = np.argsort(np.argsort(part.ticks))
    key, first, which = np.unique(
        part.meter.astype(np.int64) * len(in_time) + in_time[part.step],
        return_index=True,
        return_inverse=True,
    )
    ticks = part.ticks[part.step[first]]
    return interval_hours(key // len(in_time), ticks, np.isnan(part.value[first]))[which]


def _looks_like_starts(part: Values, zone: str | None) -> bool:
    """Tell whether the stamps look like starts: dates alone, or whole days that begin at 00:00."""
    ticks = np.sort(part.ticks[part.ticks != NO_TIME])
    step = int(np.median(np.diff(ticks))) if len(ticks) > 1 else DAY
    has_days = step >= DAY - HOUR
    if not has_days and len(ticks) < 23:
        return False
    midnights = ticks if has_days else np.array([ticks[0], ticks[-1] + step])
    times = pd.DatetimeIndex(midnights.view("datetime64[ns]"))
    if part.kind == "zoned":
        times = times.tz_localize("UTC").tz_convert(zone or "UTC").tz_localize(None)
    return not (times.asi8 % DAY).any()


def at_the_ends(part: Values, meters: list[Meter], spellings: Spellings, notes: Notes) -> Values:
    """Move stamps of interval starts to the ends. A running total stays at its own stamp."""
    if not len(part.value) or part.kind in ("none", "steps") or part.stamp == "end":
        return part
    if part.stamp is None:
        if _looks_like_starts(part, spellings.timezone):
            by_interval = np.array(
                [meter.is_energy and not meter.is_cumulative for meter in meters]
            )
            if by_interval[part.meter].any():
                notes.remarks.append(
                    f"{part.sheet.name} has whole days from 00:00 on, so its stamps may be starts. "
                    "They count as ends: pass stamp='start' or 'end'"
                )
        return part
    hours = (
        np.full(len(part.value), spellings.interval_hours)
        if spellings.interval_hours
        else _lengths(part)
    )
    hours[np.array([bool(meter.is_cumulative) for meter in meters])[part.meter]] = 0
    is_known = ~np.isnan(hours)
    reason = "values stamped at a start, whose end the times do not tell (pass interval)"
    notes.skipped[reason] += int(np.sum(~is_known & ~np.isnan(part.value)))
    length = np.round(hours[is_known] * HOUR).astype(np.int64)
    step, ticks = pd.factorize(part.ticks[part.step[is_known]] + length)
    return part.take(is_known)._replace(step=step, ticks=ticks, length=length)
