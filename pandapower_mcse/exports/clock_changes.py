"""From the clock on the wall to UTC. The rows' order tells the two passes of an hour apart."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints
from ..readings.spelled_times import DAY, NO_TIME


def _in_utc(wall: Ints, zone: str, summer: bool) -> Ints:
    times = pd.DatetimeIndex(wall.view("datetime64[ns]"))
    return times.tz_localize(zone, np.full(len(wall), summer), "NaT").asi8


def _first_pass(wall: Ints, is_repeated: Bools) -> Bools | None:
    """Mark a meter's rows that lie before a change of clock, if the file's order shows that."""
    steps = np.diff(wall[~is_repeated]) if (~is_repeated).sum() > 1 else np.diff(wall)
    if np.sum(steps < 0) > np.sum(steps > 0):  # the newest come first
        backwards = _first_pass(wall[::-1], is_repeated[::-1])
        return None if backwards is None else backwards[::-1]
    rows = np.flatnonzero(is_repeated)
    if np.ptp(rows) >= len(rows) or (np.diff(wall[~is_repeated]) < 0).any():
        return None
    steps = np.diff(wall[rows])
    back = np.flatnonzero(steps <= 0)
    if len(back) == 1:
        return np.arange(len(wall)) <= rows[back[0]]
    if len(back) > 1:  # sorted by the clock, each time twice
        is_paired = len(rows) % 2 == 0 and not steps[::2].any() and (steps[1::2] > 0).all()
        return (np.arange(len(wall)) - rows[0]) % 2 == 0 if is_paired else None
    has_rows_before = rows[0] > 0
    has_rows_after = rows[-1] < len(wall) - 1
    return None if has_rows_before == has_rows_after else np.full(len(wall), has_rows_before)


class _Meanings(NamedTuple):
    """The UTC times that local times may stand for."""

    first: Ints
    second: Ints  # the same, but in the repeated hour
    by_old_clock: Ints  # where the clocks change at that very moment; else NO_TIME

    @classmethod
    def of(cls, wall: Ints, zone: str) -> "_Meanings":
        in_summer = _in_utc(wall, zone, summer=True)
        in_winter = _in_utc(wall, zone, summer=False)
        first = np.minimum(in_summer, in_winter)
        # An interval that ends as the clocks change may still be stamped by the old clock.
        just_before = _in_utc(np.where(wall == NO_TIME, NO_TIME, wall - 1), zone, summer=True)
        is_change = (just_before != NO_TIME) & (just_before + 1 != first)
        by_old_clock = np.where(is_change, just_before + 1, NO_TIME)
        first = np.where(first == NO_TIME, by_old_clock, first)
        return cls(first, np.maximum(in_summer, in_winter), by_old_clock)

    @property
    def is_repeated(self) -> Bools:
        return (self.first != self.second) & (self.second != NO_TIME)

    def take(self, which: Ints) -> "_Meanings":
        return _Meanings(*(values[which] for values in self))


def _across_a_change(wall: Ints, meanings: _Meanings) -> Ints:
    """Return the UTC of one meter's rows around the repeated hour;
    NO_TIME where it is ambiguous.
    """
    utc = meanings.first.copy()
    is_repeated = meanings.is_repeated
    inner = np.flatnonzero(is_repeated)
    if not len(inner):
        return utc
    # The first pass's end is followed by the second pass, or follows it in a reversed file.
    is_end = (meanings.by_old_clock != NO_TIME) & ~is_repeated
    is_end[: inner[0]] = is_end[inner[-1] :] = False
    utc[is_end] = meanings.by_old_clock[is_end]
    rows = np.flatnonzero(~is_end)
    is_first = _first_pass(wall[rows], is_repeated[rows])
    if is_first is None:
        utc[is_repeated] = NO_TIME
    else:
        later = rows[is_repeated[rows] & ~is_first]
        utc[later] = meanings.second[later]
    return utc


def _beside_the_new_clock(meanings: _Meanings, which: Ints, meter: Ints) -> Ints:
    """Mark the rows at spring's 02:00 whose meter has 03:00 too, and which so end no interval."""
    by_old_clock = (meanings.second == NO_TIME) & (meanings.first != NO_TIME)
    if not by_old_clock.any():
        return np.zeros(0, np.int64)
    rows = np.flatnonzero(np.isin(meanings.first, meanings.first[by_old_clock])[which])
    keys = pd.MultiIndex.from_arrays((meter[rows], meanings.first[which[rows]]))
    is_old = by_old_clock[which[rows]]
    return rows[is_old & keys.isin(keys[~is_old])]


class Localised(NamedTuple):
    """The UTC time of each row, and whether a change of clock skips it or makes it ambiguous."""

    utc: Ints  # NO_TIME where either of the others is true
    is_skipped: Bools  # by the clocks, in spring
    is_open: Bools  # which pass of the repeated hour it is in


def localised(wall: Ints, meter: Ints, zone: str) -> Localised:
    """Turn each row's time on the clocks of this zone into UTC."""
    which, distinct = pd.factorize(wall)
    meanings = _Meanings.of(distinct, zone)
    is_repeated = meanings.is_repeated
    utc = meanings.first[which]
    for day in np.unique(distinct[is_repeated] // DAY):
        is_near = np.abs(distinct - day * DAY) < 2 * DAY
        rows = np.flatnonzero(is_near[which])
        rows = rows[np.argsort(meter[rows], kind="stable")]
        for of_meter in np.split(rows, np.flatnonzero(np.diff(meter[rows])) + 1):
            utc[of_meter] = _across_a_change(wall[of_meter], meanings.take(which[of_meter]))
    is_skipped = ((meanings.first == NO_TIME) & (distinct != NO_TIME))[which]
    is_skipped[_beside_the_new_clock(meanings, which, meter)] = True
    utc[is_skipped] = NO_TIME
    return Localised(utc, is_skipped, is_open=is_repeated[which] & (utc == NO_TIME))
