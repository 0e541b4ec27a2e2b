"""Faults that show only across time: meters that are frozen, drifting, swapped or always off."""

from typing import NamedTuple

import numpy as np

from ..analysis.misplacement import log_odds_of_place, misfit_at
from ..assumptions.customers import LEVEL_CHANGE
from ..assumptions.meters import WRONG_IF_FLAGGED
from ..grid.quantities import ACTIVE, MAGNITUDE
from ..linalg.arrays import Bools, Floats, Ints
from .sensor_history import SensorHistory

VERDICTS = "ok", "outliers", "wrong", "drifting", "swapped", "frozen", "dead"
OK, OUTLIERS, WRONG, DRIFTING, SWAPPED, FROZEN, DEAD = range(len(VERDICTS))
_LEAST_READINGS = 8
_CHANCE_OF_RUN = 1e-6  # below which equal values in a row are no accident
_ROUNDED = 3  # returns to an earlier value outside a run, from which a sensor counts as rounded
_DRIFT = 2.0  # standard deviations of a reading
_DRIFT_SIGNIFICANCE = 6.0  # standard deviations of the trend
_MOST_JUMPS = 6  # steps from which a swap is tried
_MOST_SUSPECTS = 300  # meters that are tried in pairs


class Predictions(NamedTuple):
    """The prediction of each reading of a `SensorHistory` from all other data,
    with its variance.
    """

    value: Floats
    variance: Floats  # infinite where nothing does
    systematic: Floats  # the share of the reading's own variance that is its sensor's gain
    random: Floats  # and the share that is new at each step
    direct: Bools  # whether it is the power of one injection, which only its prior predicts
    bad: Bools  # flagged at its own step
    dead: Bools  # left out, as a voltage that cannot be


def _returns(history: SensorHistory, counted: Bools) -> Ints:
    """Count for each sensor how many of these readings repeat the value of an earlier one."""
    sensor = history.sensor[counted]
    value = history.value[counted]
    order = np.lexsort((value, sensor))
    is_known = (np.diff(sensor[order]) == 0) & (np.diff(value[order]) == 0)
    sensors = history.sensor.max(initial=0) + 1
    return np.bincount(sensor[order][1:][is_known], minlength=sensors)


def frozen(history: SensorHistory) -> Bools:
    """Mark the readings in runs of equal values that are too long for their sensor's habits.

    Zero is no such value, since that is what PV shows at night.
    """
    sensor = history.sensor
    value = history.value
    follows = np.append(False, sensor[1:] == sensor[:-1])[: len(sensor)]
    is_nonzero = value**2 > 9 * history.noise
    could_repeat = follows & is_nonzero
    repeats = could_repeat & (value == np.roll(value, 1))
    run = np.cumsum(~repeats) - 1
    length = np.bincount(run, repeats)[run]
    # The sensor's record outside each reading's own run.
    chances = np.bincount(sensor, could_repeat)[sensor] - length
    other_repeats = np.bincount(sensor, repeats)[sensor] - length
    other_returns = _returns(history, is_nonzero)[sensor] - length
    log_chance = np.log((other_repeats + 0.3) / (chances + 1))
    # A rounded value repeats in bursts, while the quantity is calm. It needs twice the run.
    log_chance[other_returns >= _ROUNDED] /= 2
    # A sensor that never moves is at rest or stuck, and only the residuals can tell which.
    moves = chances - other_repeats >= 2
    return repeats & moves & (length >= 3) & (length * log_chance < np.log(_CHANCE_OF_RUN))


def _mean(sensor: Ints, weight: Floats, value: Floats, sensors: int = 0) -> Floats:
    total = np.bincount(sensor, weight * value, sensors)
    return total / np.maximum(np.bincount(sensor, weight, sensors), 1e-100)


def _normalized(history: SensorHistory, predicted: Predictions) -> Floats:
    return (history.value - predicted.value) / np.sqrt(predicted.variance)


def _drift_along(ramp: Floats, z: Floats, sensor: Ints, used: Bools) -> Floats:
    """Return how much of each sensor's residuals z follows a ramp from 0 to 1;
    0 unless that is clear.
    """
    count = np.bincount(sensor, used)
    level = _mean(sensor, used, z)
    middle = _mean(sensor, used, ramp)
    ramp = ramp - middle[sensor]
    width = _mean(sensor, used, ramp**2) + 1e-9
    slope = _mean(sensor, used, ramp * z) / width
    rest = np.where(used, z - level[sensor] - slope[sensor] * ramp, 0)
    scatter = _mean(sensor, used, rest**2) + 0.01
    # Unread loads make residuals alike from step to step.
    follows = used & (sensor == np.roll(sensor, 1))
    correlation = _mean(sensor, follows, rest * np.roll(rest, 1)) / scatter
    correlation = np.clip(correlation + 4 / (count + 1), 0, 0.98)
    score = np.abs(slope) * np.sqrt(count * width / scatter * (1 - correlation) / (1 + correlation))
    first = level - slope * middle
    last = level + slope * (1 - middle)
    grows = np.abs(last) - np.abs(first) > _DRIFT
    is_clear = grows & (count >= 2 * _LEAST_READINGS) & (score > _DRIFT_SIGNIFICANCE)
    return np.where(is_clear, np.abs(slope) * np.sqrt(width), 0)


def _drifting(history: SensorHistory, predicted: Predictions) -> Bools:
    """Mark the readings from where a residual starts to grow.

    Only the clearest cases count, since they may cause the others.
    """
    used = (predicted.variance < np.inf) & ~predicted.direct
    z = np.clip(_normalized(history, predicted), -12, 12)
    time = history.step / max(history.step.max(), 1)
    onsets = np.array([0.0, 0.25, 0.5, 0.75])
    ramps = (np.maximum(time - onset, 0) / (1 - onset) for onset in onsets)
    by_onset = np.array([_drift_along(ramp, z, history.sensor, used) for ramp in ramps])
    drift = by_onset.max(axis=0)
    is_clearest = (drift > 0) & (drift >= 0.8 * drift.max())
    onset = onsets[by_onset.argmax(axis=0)]
    return is_clearest[history.sensor] & (time > onset[history.sensor])


def _always_off(history: SensorHistory, predicted: Predictions) -> Bools:
    """Mark all readings of each sensor that is often flagged, and is off at its other steps too."""
    sensor = history.sensor
    used = predicted.variance < np.inf
    is_often_flagged = _mean(sensor, used, predicted.bad) > WRONG_IF_FLAGGED
    has_enough = np.bincount(sensor, used) >= _LEAST_READINGS
    is_off = np.abs(_mean(sensor, used & ~predicted.bad, _normalized(history, predicted))) > 2
    return (is_often_flagged & has_enough & is_off)[sensor]


class _Comparable(NamedTuple):
    """The readings of one kind that are predicted, on a scale on which meters can be compared."""

    meter: Ints
    step: Ints
    value: Floats
    expected: Floats
    systematic: Floats  # the variance of the part of their difference that does not average out

    @classmethod
    def of(cls, history: SensorHistory, predicted: Predictions, rows: Bools) -> "_Comparable":
        """Make readings comparable.

        Powers get a logarithmic scale away from 0, since loads are skewed.
        """
        rows = rows & (predicted.variance < np.inf)
        value = history.value[rows]
        expected = predicted.value[rows]
        noise = history.noise[rows]
        random = (1 - predicted.systematic[rows]) * noise
        systematic = np.maximum(predicted.variance[rows] - random, 0.1 * noise)
        if predicted.direct[rows].any():
            knee = 0.05 * np.median(np.abs(expected)) + 1e-12
            # Where load and generation may cancel, the band spans both signs, and so is wide here.
            low, high = np.arcsinh((expected + np.outer((-1, 1), np.sqrt(systematic))) / knee)
            systematic = ((high - low) / 2) ** 2
            value = np.arcsinh(value / knee)
            expected = np.arcsinh(expected / knee)
        return cls(history.meter[rows], history.step[rows], value, expected, systematic)


def _levels(readings: _Comparable, start: int, meters: int) -> Floats:
    """Return by meter the mean reading, the expected mean and its variance, from `start` on."""
    meter = readings.meter
    before = readings.step < start
    after = ~before

    def mean(where: Bools, value: Floats) -> Floats:
        return _mean(meter, where, value, meters)

    residual = readings.value - readings.expected
    count = np.bincount(meter, after, meters)
    scatter = mean(after, (residual - mean(after, residual)[meter]) ** 2)
    offset = mean(before, residual)
    variance = mean(after, readings.systematic)
    if start:  # the steps before it have shown most of the systematic error
        count_before = np.bincount(meter, before, meters)
        wobble = mean(before, (residual - offset[meter]) ** 2)
        of_offset = wobble / np.maximum(count_before, 1)
        variance = np.minimum(variance, wobble + 0.05 * variance) + of_offset
        count[count_before < 4] = 0
    variance = np.where(count >= 4, variance + scatter / np.maximum(count, 1) + 1e-12, np.inf)
    expected = mean(after, readings.expected) + offset
    return np.stack((mean(after, readings.value), expected, variance))


def _jumps(history: SensorHistory, predicted: Predictions, rows: Bools) -> list[int]:
    """Return the steps at which the clearest changes of level begin."""
    rows = rows & (predicted.variance < np.inf)
    if not rows.any():
        return []
    sensor = np.unique(history.sensor[rows], return_inverse=True)[1]
    z = _normalized(history, predicted)[rows]
    ones = np.ones(len(sensor))
    z -= _mean(sensor, ones, z)[sensor]
    before = np.arange(len(z)) - np.searchsorted(sensor, sensor)
    after = np.bincount(sensor)[sensor] - before
    # The share of a sensor's variance that a jump just before each reading explains.
    share = (np.cumsum(z) - z) ** 2 / np.maximum(before * after, 1)
    share /= _mean(sensor, ones, z**2)[sensor] + 0.1
    share[np.minimum(before, after) < 4] = 0
    order = np.lexsort((-share, sensor))
    tops = order[np.searchsorted(sensor, np.arange(sensor[-1] + 1))]
    tops = tops[np.argsort(-share[tops])[:_MOST_JUMPS]]
    return sorted(set(history.step[rows][tops[share[tops] > 0.6]].tolist()))


class _Swap(NamedTuple):
    gain: float  # of log evidence
    first: int  # meters
    second: int
    start: int  # the step


def _misfit_after_change(readings: _Comparable, start: int, meters: int) -> Floats:
    """Return each meter's misfit from `start` on, had its customer changed level there."""
    is_after = readings.step >= start
    after = _Comparable(*(field[is_after] for field in readings))
    return misfit_at(*_levels(after, 0, meters)) - np.log(LEVEL_CHANGE)


def _swaps_from(kinds: list[_Comparable], start: int, meters: int) -> list[_Swap]:
    """Return the pairs of meters whose readings of these kinds would each fit the other's place.

    The first kind is the customers' powers.
    """
    levels = np.stack([_levels(readings, start, meters) for readings in kinds], axis=1)
    level, expected, variance = levels
    surprise = np.sum((level - expected) ** 2 / variance, axis=0)
    suspects = np.argsort(-surprise)[: min(_MOST_SUSPECTS, np.count_nonzero(surprise > 4))]
    level, expected, variance = levels[..., suspects]
    # The axes are the kind, the place, and whose readings they are.
    squared = (level[:, None] - expected[..., None]) ** 2 / variance[..., None]
    both_read = (variance[:, None] < np.inf) & (variance[..., None] < np.inf)
    cost = misfit_at(level[:, None], expected[..., None], variance[..., None])
    as_listed = cost.diagonal(axis1=1, axis2=2)[..., None].copy()
    if start:  # one house may well go quiet as another wakes
        changed = _misfit_after_change(kinds[0], start, meters)[suspects, None]
        as_listed[0] = np.minimum(as_listed[0], changed)
    gain = np.sum(np.where(both_read, as_listed - cost, 0), axis=0)
    fits = (gain > 2) & (np.where(both_read, squared, 0).max(axis=0, initial=0) < 9)
    total = np.where(fits & fits.T, gain + gain.T, 0)
    # The more meters and jumps are tried, the more a swap has to explain.
    tried = meters * (_MOST_JUMPS if start else 1)
    pairs = zip(*np.nonzero(np.triu(total) > -log_odds_of_place(tried)))
    return [_Swap(total[a, b], suspects[a], suspects[b], start) for a, b in pairs]


def _swapped(history: SensorHistory, predicted: Predictions) -> Ints:
    """Return for each reading the meter whose place it is really from, or -1."""
    is_power = (history.kind == ACTIVE) & predicted.direct
    is_voltage = history.kind == MAGNITUDE
    kinds = [_Comparable.of(history, predicted, rows) for rows in (is_power, is_voltage)]
    starts = {0, *_jumps(history, predicted, is_power | is_voltage)}
    meters = history.meter.max() + 1
    swaps = [swap for start in starts for swap in _swaps_from(kinds, start, meters)]
    partner = np.full(len(history.meter), -1)
    taken: set[int] = set()
    for _, first, second, start in sorted(swaps, reverse=True):
        if not taken & {first, second}:
            taken |= {first, second}
            partner[(history.meter == first) & (history.step >= start)] = second
            partner[(history.meter == second) & (history.step >= start)] = first
    return partner


def verdicts(history: SensorHistory, predicted: Predictions) -> tuple[Ints, Ints]:
    """Return each reading's position in `VERDICTS`, and for a swapped one the other meter."""
    partner = _swapped(history, predicted)
    if (partner >= 0).any():  # a swap distorts all that is predicted, so the rest waits a pass
        return np.where(partner >= 0, SWAPPED, OK), partner
    faults = _drifting(history, predicted), _always_off(history, predicted)
    return np.select(faults, (DRIFTING, WRONG), OK), partner
