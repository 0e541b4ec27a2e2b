"""Energy, by interval or as a running total, as mean power. An unclear value gives no reading."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats, Ints

_HOUR = 3600 * 10**9
_RUN = 4  # equal intervals in a row, which show that a meter has changed its pace
_SPIKE = 10.0  # times a register's usual high power
_LEAST_SPIKE = 0.05  # MW
_LONGEST_DROPOUT = 5000  # rows
_LEAST_RISES = 7
MANY_RISES = 40  # in a row, which no load has by chance


def _gaps(meter: Ints, ticks: Ints) -> Ints:
    """Return each row's time since its meter's last row, or 0.

    From 4 minutes on, it is rounded to minutes.
    """
    gap = np.where(np.diff(meter, prepend=-1) == 0, np.diff(ticks, prepend=ticks[0]), 0)
    minute = _HOUR // 60
    return np.where(gap > 4 * minute, (gap + minute // 2) // minute * minute, gap)


def _paces(meter: Ints, gap: Ints) -> Ints:
    """Return the meter's usual interval at each row: that of a run of equal gaps,
    or its commonest.
    """
    starts = np.flatnonzero(np.diff(gap, prepend=-1) | np.diff(meter, prepend=-1))
    run_length = np.diff(starts, append=len(gap))
    is_timed = gap[starts] > 0
    runs = np.column_stack((meter[starts[is_timed]], gap[starts[is_timed]]))
    pairs, pair = np.unique(runs, axis=0, return_inverse=True)
    count = np.bincount(pair.ravel(), run_length[is_timed])
    commonest_last = pairs[np.lexsort((-pairs[:, 1], count))]
    commonest = np.zeros(meter.max() + 1, np.int64)
    commonest[commonest_last[:, 0]] = commonest_last[:, 1]
    return np.where((run_length >= _RUN).repeat(run_length) & (gap > 0), gap, commonest[meter])


def _from_spacing(meter: Ints, ticks: Ints) -> Floats:
    """Return the length of each row's interval, whichever end is stamped; NaN if that is unknown.

    The rows are in order of meter and time.
    """
    before = _gaps(meter, ticks)
    after = np.append(before[1:], 0)
    paces = _paces(meter, before)
    next_paces = np.append(paces[1:], 0)
    # A meter's first and last rows have one side only.
    pace_before = np.where(before > 0, paces, next_paces)
    pace_after = np.where(after > 0, next_paces, paces)
    # Beside a gap, the other side tells. Between two paces, neither does.
    regular_before = before == pace_before
    regular_after = after == pace_after
    length = np.where(regular_before | ~regular_after, pace_before, pace_after)
    fits = ~(regular_before & regular_after & (pace_before != pace_after)) & (length > 0)
    odd = np.flatnonzero(fits & ~(regular_before & regular_after))
    fits[odd] = (before[odd] % length[odd] == 0) & (after[odd] % length[odd] == 0)
    return np.where(fits, length / _HOUR, np.nan)


def interval_hours(meter: Ints, ticks: Ints, is_missing: Bools) -> Floats:
    """Return each row's interval in hours, skipping an hourly meter's quarter-hour placeholders."""
    hours = _from_spacing(meter, ticks)
    rows = np.flatnonzero(~is_missing)
    if 0 < len(rows) < len(meter):
        gap = _gaps(meter[rows], ticks[rows])
        is_regular = (gap == _paces(meter[rows], gap)) & (gap / _HOUR > 1.5 * hours[rows])
        regular = np.bincount(meter[rows], is_regular)
        is_sparse = (regular >= 2) & (regular >= 0.8 * (np.bincount(meter[rows]) - 1))
        rows = rows[is_sparse[meter[rows]]]
        if len(rows):
            hours[rows] = _from_spacing(meter[rows], ticks[rows])
    return hours


def dropouts(meter: Ints, total: Floats) -> Bools:
    """Return the rows at which a register shows less for a while,
    and then leaps back to its total.
    """
    is_out = np.zeros(len(total), bool)
    step = np.where(np.diff(meter, prepend=-1) == 0, np.diff(total, prepend=total[0]), 0)
    ends = np.searchsorted(meter, meter, side="right")
    for fall in np.flatnonzero(step < 0).tolist():
        end = min(ends[fall], fall + _LONGEST_DROPOUT)
        back = fall + int(np.argmax(total[fall:end] >= total[fall - 1]))
        if back > fall and step[back] > -step[fall] / 2:
            is_out[fall:back] = True
    return is_out


def from_totals(meter: Ints, ticks: Ints, total: Floats) -> tuple[Floats, Floats, Bools]:
    """Return the energy and the hours since the row before,
    and a mask of rows that have one before.
    """
    gap = _gaps(meter, ticks)
    pace = _paces(meter, gap)
    energy = np.diff(total, prepend=total[0])
    follows = gap > 0
    hours = np.where(follows & (gap < 1.5 * pace), np.diff(ticks, prepend=ticks[0]) / _HOUR, np.nan)
    is_out = dropouts(meter, total)
    hours[(energy < 0) | is_out | np.roll(is_out, 1)] = np.nan
    power = pd.Series(np.where(energy > 0, energy / hours, np.nan))
    high = power.groupby(meter).quantile(0.9, interpolation="lower").reindex(meter).to_numpy()
    hours[power.to_numpy() > np.maximum(_SPIKE * high, _LEAST_SPIKE)] = np.nan
    # Zeros from which a register leaps, or to which it has fallen, are no reading either.
    has_leapt = np.bincount(meter, follows & np.isnan(hours) & ((total == 0) | (total == energy)))
    hours[(total == 0) & (has_leapt[meter] > 0)] = np.nan
    return energy, hours, follows


class Trend(NamedTuple):
    """The number of each meter's values that are above the previous one, and below it."""

    rises: Floats
    falls: Floats

    @classmethod
    def of(cls, meter: Ints, value: Floats, count: int) -> "Trend":
        """Count the rises and falls. The rows must be in order of meter and time."""
        change = np.diff(value)
        change[meter[1:] != meter[:-1]] = 0
        starts = np.flatnonzero(np.diff(meter, prepend=-1))
        rises, falls = np.zeros((2, count))
        rises[meter[starts]] = np.add.reduceat(np.append(change > 0, False), starts, dtype=np.int64)
        falls[meter[starts]] = np.add.reduceat(np.append(change < 0, False), starts, dtype=np.int64)
        return cls(rises, falls)

    @property
    def is_total(self) -> Bools:
        """Whether they look like a running total."""
        return (self.rises >= _LEAST_RISES) & (self.falls <= 0.03 * self.rises)

    @property
    def is_no_total(self) -> Bools:
        """Whether they clearly do not."""
        return (self.falls >= _LEAST_RISES) & (self.falls > 0.4 * self.rises)


def resolution(meter: Ints, value: Floats) -> Floats:
    """Return for each row the last decimal place that its meter uses; 0 beyond the fourth."""
    starts = np.flatnonzero(np.diff(meter, prepend=-1))
    scaled = np.nan_to_num(value) * 1e4
    whole = np.round(scaled)
    divisor = np.gcd.reduceat(whole.astype(np.int64), starts)
    step = np.select(
        [divisor % 10**power == 0 for power in (4, 3, 2, 1)], 0.1 ** np.arange(4), 1e-4
    )
    step[np.maximum.reduceat(np.abs(scaled - whole), starts) > 1e-3] = 0
    return step.repeat(np.diff(starts, append=len(meter)))
