"""Finds the meters whose readings lag behind the others', and what that costs.

A clock may be late, or a reading the mean over the interval before its stamp. Either way the
meter's values change later than the substation's. Without a lag, they would follow the
substation's earlier changes and its later ones equally well, and that is the test.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..grid.quantities import ACTIVE, MAGNITUDE
from ..linalg.arrays import Floats, Ints
from .traces import Traces

_POSITIVE_LAGS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8])  # in steps
_LAGS = np.concatenate((-_POSITIVE_LAGS[::-1], [0], _POSITIVE_LAGS))
_LEAST_STEPS = 16
_LEAST_PRESENCE = 0.8  # the share of the steps at which a reference has to be heard
_TAMED = 0.6  # the quantile of a group's steps beyond which none counts for much more
_FALSE_ALARMS = 0.005  # the probability of one among all groups that are tested
_SAME_SIGNAL = 0.6  # the correlation from which one meter is compared by itself


class _Pairs(NamedTuple):
    """Sensors, each with the reference sensor that it is compared with."""

    sensor: Ints
    reference: Ints


def _pairs(traces: Traces) -> _Pairs:
    """Pair each sensor with the clearest of its kind on its island and phase: the substation's.

    A voltage far out follows the feeder's flow more than the busbar, so it is paired with that too.
    """
    size = np.nansum(traces.value**2, axis=0)
    clearness = size / (traces.relative_error() + 1e-9)
    clearness[traces.seen.mean(axis=0) < _LEAST_PRESENCE] = 0
    keys = list(zip(traces.island.tolist(), traces.phase.tolist(), traces.kind.tolist()))
    clearest = {keys[sensor]: sensor for sensor in np.argsort(clearness) if clearness[sensor] > 0}
    pairs = [
        (sensor, clearest[island, phase, other])
        for sensor, (island, phase, kind) in enumerate(keys)
        for other in ((kind, ACTIVE) if kind == MAGNITUDE else (kind,))
        if (island, phase, other) in clearest
    ]
    sensor, reference = np.array(pairs, np.int64).reshape(-1, 2).T
    is_wanted = (traces.meter[sensor] != traces.meter[reference]) & ~traces.is_angle[sensor]
    return _Pairs(sensor[is_wanted], reference[is_wanted])


class _Changes(NamedTuple):
    """The changes of each pair's sensor from one of its readings to the next."""

    pair: Ints
    start: Ints  # steps
    end: Ints
    size: Floats

    @classmethod
    def of(cls, traces: Traces, sensors: Ints) -> "_Changes":
        pair, step = np.nonzero(traces.seen[:, sensors].T)
        follows = np.flatnonzero(pair[1:] == pair[:-1])
        size = np.diff(traces.value[step, sensors[pair]])[follows]
        return cls(pair[follows], step[follows], step[follows + 1], size)


class _Comparison:
    """The sensors' changes beside their references' changes, at each of `_LAGS`.

    Attributes:
        correlation: (lags, pairs), with the sign that makes the clearest positive.
    """

    def __init__(self, traces: Traces, pairs: _Pairs) -> None:
        self._steps = len(traces.time)
        self._changes = changes = _Changes.of(traces, pairs.sensor)
        references, self._column = np.unique(pairs.reference[changes.pair], return_inverse=True)
        self._delayed = np.empty((len(_LAGS), self._steps, len(references)))
        for column, sensor in enumerate(references):
            seen = traces.seen[:, sensor]
            self._delayed[..., column] = np.interp(
                traces.time - _LAGS[:, None], traces.time[seen], traces.value[seen, sensor]
            )

        def by_pair(terms: Floats) -> Floats:
            return np.bincount(changes.pair, terms, len(pairs.sensor))

        squares = by_pair(changes.size**2)
        scale = np.empty((len(_LAGS), len(pairs.sensor)))
        self.correlation = np.empty(scale.shape)
        for lag in range(len(_LAGS)):
            theirs = self._of_references(lag)
            scale[lag] = 1 / (np.sqrt(squares * by_pair(theirs**2)) + 1e-100)
            self.correlation[lag] = by_pair(changes.size * theirs) * scale[lag]
        # A flow may be read with either sign. Telling that must favour neither early nor late.
        both_ways = self.correlation + self.correlation[::-1]
        sign = np.sign(both_ways.max(axis=0) + both_ways.min(axis=0))
        sign[traces.kind[pairs.reference] == MAGNITUDE] = 1
        self.correlation *= sign
        self._scale = sign * scale[len(_POSITIVE_LAGS)]
        self._slope = self.correlation.max(axis=0) * self._scale * squares

    def _of_references(self, lag: Ints | int) -> Floats:
        """Return the reference's change over the span of each change,
        at this position in `_LAGS`.
        """
        at_end = self._delayed[lag, self._changes.end, self._column]
        return at_end - self._delayed[lag, self._changes.start, self._column]

    def lags(self, group: Ints) -> Floats:
        """Return for each pair the lag that its group clearly has, or else 0.

        Group -1 is left out.
        """
        changes = self._changes
        member = group + 1
        groups = member.max() + 1
        fit = np.array([np.bincount(member, row, groups) for row in self.correlation])
        best = fit.argmax(axis=0)
        of_change = member[changes.pair]
        lag = best[of_change]
        if_lagging = self._of_references(lag)
        if_mirrored = self._of_references(len(_LAGS) - 1 - lag)
        # What both would explain alike is taken off first. It would only add scatter.
        unexplained = changes.size - self._slope[changes.pair] * (if_lagging + if_mirrored) / 2
        terms = unexplained * (if_lagging - if_mirrored) * self._scale[changes.pair]
        # Sensors share their reference's noise, so only the steps are independent evidence.
        by_step = np.bincount(of_change * self._steps + changes.end, terms, groups * self._steps)
        by_step = by_step.reshape(groups, self._steps)
        # A few large swings would otherwise be all that counts.
        size = np.abs(by_step)
        usual = np.quantile(size, _TAMED, axis=1, keepdims=True)
        tamed = by_step / (np.hypot(size, usual) + 1e-100)
        tested = max(len(np.unique(group[group >= 0])), 1)
        significant = -scipy.special.ndtri(_FALSE_ALARMS / 2 / tested)
        is_clear = tamed.sum(axis=1) > significant * np.sqrt(np.sum(tamed**2, axis=1))
        is_clear[0] = False
        return np.where(is_clear, _LAGS[best], 0)[member]


def _by_meter(traces: Traces, sensors: Ints, lags: Floats) -> Floats:
    """Give each sensor the lag that any sensor of its meter has, since they share a clock."""
    of_meter = np.zeros(traces.meter.max() + 1)
    of_meter[traces.meter[sensors[lags != 0]]] = lags[lags != 0]
    return of_meter[traces.meter]


def _as_one(traces: Traces, moved: Floats) -> Floats:
    """Return by sensor how much more its error adds up with similar sensors' than if independent.

    Late voltages all miss the same swing of the source, so many of them say no more than one.
    """
    factor = np.ones(len(traces.kind))
    size = np.sqrt(np.sum(moved**2, axis=0) / np.maximum(np.count_nonzero(moved, axis=0), 1))
    late = np.flatnonzero(size > 0)
    keys = np.column_stack((traces.island, traces.phase, traces.kind))[late]
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    for number in np.unique(group):
        members = late[group == number]
        z = moved[:, members] / size[members]
        factor[members] = max(np.sum(z.sum(axis=1) ** 2) / np.sum(z**2), 1)
    return factor


def _cost(traces: Traces, lag: Floats) -> Floats:
    """Return the variance (steps, sensors) of the change of each value within its lag.

    That is the mean of the squared change that follows the reading, and of its usual such change.
    """
    variance = np.zeros(traces.value.shape)
    moved = np.zeros(traces.value.shape)
    for sensor in np.flatnonzero((lag != 0) & ~traces.is_angle & (traces.seen.sum(axis=0) > 1)):
        # For an early meter, time runs backwards.
        direction = int(np.sign(lag[sensor]))
        steps = np.flatnonzero(traces.seen[:, sensor])[::direction]
        time = direction * traces.time[steps]
        value = traces.value[steps, sensor]
        later = np.searchsorted(time, time + abs(lag[sensor]) - 1e-9)
        known = np.flatnonzero(later < len(time))
        later = later[known]
        change = (value[later] - value[known]) / np.sqrt(time[later] - time[known])
        moved[steps[known], sensor] = change
        rate = np.full(len(time), np.sum(change**2) / max(len(change), 1))
        rate[known] = (rate[known] + change**2) / 2
        variance[steps, sensor] = abs(lag[sensor]) * rate
    return variance * _as_one(traces, moved)


class Timing(NamedTuple):
    """The lag of each meter's clock, and the variance that it adds."""

    lag: Floats  # by sensor: the steps by which it follows its reference. Below 0, it is ahead
    variance: Floats  # (steps, sensors): what that adds to each reading's


def timing_of(traces: Traces) -> Timing:
    """Test each meter by itself, and then all others together, as one make of meter."""
    none = Timing(np.zeros(len(traces.kind)), np.zeros(traces.value.shape))
    if len(traces.time) < _LEAST_STEPS or not len(traces.kind):
        return none
    pairs = _pairs(traces)
    if not len(pairs.sensor):
        return none
    comparison = _Comparison(traces, pairs)
    meter = traces.meter[pairs.sensor]
    is_close = comparison.correlation.max(axis=0) > _SAME_SIGNAL
    lag = _by_meter(traces, pairs.sensor, comparison.lags(np.where(is_close, meter, -1)))
    is_no_reference = ~np.isin(meter, traces.meter[pairs.reference])
    # Where the source swings more than the load, the voltages alone are clearer than all together.
    for is_heeded in traces.kind[pairs.reference] == MAGNITUDE, True:
        is_open = (lag[pairs.sensor] == 0) & is_no_reference & is_heeded
        lag += _by_meter(traces, pairs.sensor, comparison.lags(np.where(is_open, 0, -1)))

    # Meters that are ahead may be right, and their reference late. If most are, neither is trusted.
    ahead = np.maximum(-lag[pairs.sensor], 0)
    votes = np.bincount(pairs.reference, np.where(ahead > 0, 1, np.where(is_close, -1, 0)))
    if_late = _by_meter(traces, pairs.reference, np.where(votes[pairs.reference] >= 0, ahead, 0))
    return Timing(lag, _cost(traces, lag) + _cost(traces, if_late))
