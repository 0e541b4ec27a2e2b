"""Energy, by interval or as a running total, as mean power. In doubt there is no reading."""

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats, Ints

_HOUR = 3600 * 10**9
_RUN = 4  # equal intervals in a row, which show that a meter has changed its pace
_SPIKE, _LEAST_SPIKE = 10.0, 0.05  # times a register's usual high power; MW


def _lengths(meter: Ints, ticks: Ints) -> tuple[Ints, Ints]:
    """By row, the time since the meter's last one, or 0; and its usual interval there."""
    gap = np.diff(ticks, prepend=ticks[0]) * (np.diff(meter, prepend=-1) == 0)
    gap = np.where(gap > _HOUR // 15, (gap + _HOUR // 120) // (_HOUR // 60) * (_HOUR // 60), gap)
    starts = np.flatnonzero(np.diff(gap, prepend=-1) | np.diff(meter, prepend=-1))
    count = np.diff(starts, append=len(gap))
    timed = starts[gap[starts] > 0]
    pairs, pair = np.unique(
        np.column_stack((meter[timed], gap[timed])), axis=0, return_inverse=True
    )
    total, usual = (
        np.bincount(pair.ravel(), count[gap[starts] > 0]),
        np.zeros(meter.max() + 1, np.int64),
    )
    commonest = pairs[np.lexsort((-pairs[:, 1], total))]  # the last of each meter counts
    usual[commonest[:, 0]] = commonest[:, 1]
    return gap, np.where((count >= _RUN).repeat(count) & (gap > 0), gap, usual[meter])


def interval_hours(meter: Ints, ticks: Ints) -> Floats:
    """Of rows in order of meter and time, whichever end they are stamped at. NaN if it is open."""
    before, pace = _lengths(meter, ticks)
    after, next_pace = np.append(before[1:], 0), np.append(pace[1:], 0)
    pace, next_pace = np.where(before > 0, pace, next_pace), np.where(after > 0, next_pace, pace)
    # Beside a gap, the other side tells. Between two paces, neither does.
    regular, next_regular = before == pace, after == next_pace
    length = np.where(regular | ~next_regular, pace, next_pace)
    fits = ~(regular & next_regular & (pace != next_pace)) & (length > 0)
    odd = np.flatnonzero(fits & ~(regular & next_regular))
    fits[odd] = (before[odd] % length[odd] == 0) & (after[odd] % length[odd] == 0)
    return np.where(fits, length / _HOUR, np.nan)


def from_totals(meter: Ints, ticks: Ints, total: Floats) -> tuple[Floats, Floats, Bools]:
    """The energy and hours since the row before; and which rows are no meter's first."""
    gap, pace = _lengths(meter, ticks)
    energy, follows = np.diff(total, prepend=total[0]), gap > 0
    hours = np.where(follows & (gap < 1.5 * pace), np.diff(ticks, prepend=ticks[0]) / _HOUR, np.nan)
    # A register that dropped out comes back with all that it seemed to have lost.
    lost = np.append(0, np.where(follows, -energy, 0)[:-1])
    hours[(energy < 0) | ((lost > 0) & (energy >= lost))] = np.nan
    power = pd.Series(np.where(energy > 0, energy / hours, np.nan))
    high = power.groupby(meter).quantile(0.9, interpolation="lower").reindex(meter).to_numpy()
    hours[power.to_numpy() > np.maximum(_SPIKE * high, _LEAST_SPIKE)] = np.nan
    return energy, hours, follows


def resolution(meter: Ints, value: Floats) -> Floats:
    """By row, the last decimal place that its meter uses; 0 beyond the fourth."""
    starts, scaled = np.flatnonzero(np.diff(meter, prepend=-1)), np.nan_to_num(value) * 1e4
    whole = np.round(scaled)
    divisor = np.gcd.reduceat(whole.astype(np.int64), starts)
    step = np.select(
        [divisor % 10**power == 0 for power in (4, 3, 2, 1)], 0.1 ** np.arange(4), 1e-4
    )
    step[np.maximum.reduceat(np.abs(scaled - whole), starts) > 1e-3] = 0
    return step.repeat(np.diff(starts, append=len(meter)))
