"""Energy, by interval or as a running total, as mean power. In doubt there is no reading."""

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats, Ints

_HOUR = 3600 * 10**9
_RUN = 4  # equal intervals in a row, which show that a meter has changed its pace
_SPIKE = 10.0  # times a register's usual high power
_LEAST_SPIKE = 0.05  # MW


def _gaps(meter: Ints, ticks: Ints) -> Ints:
    """By row, the time since the meter's last one, or 0. From 4 minutes on, in whole minutes."""
    gap = np.where(np.diff(meter, prepend=-1) == 0, np.diff(ticks, prepend=ticks[0]), 0)
    minute = _HOUR // 60
    return np.where(gap > 4 * minute, (gap + minute // 2) // minute * minute, gap)


def _paces(meter: Ints, gap: Ints) -> Ints:
    """By row, the meter's usual interval there: that of a run of equal gaps, else its commonest."""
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


def interval_hours(meter: Ints, ticks: Ints) -> Floats:
    """The length of each row's interval, whichever end it is stamped at; NaN if that is open.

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


def from_totals(meter: Ints, ticks: Ints, total: Floats) -> tuple[Floats, Floats, Bools]:
    """The energy and hours since the row before; and which rows are no meter's first."""
    gap = _gaps(meter, ticks)
    pace = _paces(meter, gap)
    energy = np.diff(total, prepend=total[0])
    follows = gap > 0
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
    starts = np.flatnonzero(np.diff(meter, prepend=-1))
    scaled = np.nan_to_num(value) * 1e4
    whole = np.round(scaled)
    divisor = np.gcd.reduceat(whole.astype(np.int64), starts)
    step = np.select(
        [divisor % 10**power == 0 for power in (4, 3, 2, 1)], 0.1 ** np.arange(4), 1e-4
    )
    step[np.maximum.reduceat(np.abs(scaled - whole), starts) > 1e-3] = 0
    return step.repeat(np.diff(starts, append=len(meter)))
