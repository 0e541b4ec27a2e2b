"""A few moments that stand for many steps: each sensor's mean at low, middle and high flows.

Meters and loads are off for good, so the steps are no independent evidence. In these means noise
averages out, and a systematic error is the same in each. A flaw that grows with the flow is not.
"""

from typing import NamedTuple

import numpy as np

from ..grid.configuration import Readings
from ..grid.quantities import ACTIVE, ANGLE, CURRENT_ANGLE, MAGNITUDE
from ..linalg.arrays import Bools, Floats, Ints, marked
from ..series.meter_verdicts import MeterVerdicts
from ..series.sensor_history import SensorHistory

_RANK = 3
_SWEEPS = 8
_MOST_MOMENTS = 3
_SHORTEST_RUN = 4  # of steps in a row that belong to one moment
_LONGEST_RUN = 8
_LEAST_SEEN = 4  # steps, of a sensor that misses some
_LEAST_SYSTEMATIC = 0.12**2  # as a share of a reading's variance
_ALL_RANDOM = 0.8  # a share that a day's scatter cannot tell from all
_LEAST_RANDOM = 0.05
_MARGIN = 1.5  # on the scatter around the signals, which have taken up some of it
# Mean readings miss the power flow, which is not linear: in voltage, and as a share of the rest.
_VOLTAGE_ERROR = 5e-5
_FLOW_ERROR = 1e-3
_LATE = 2.0  # times the square of what a lag changes, which is only known roughly


class Means(NamedTuple):
    """The sensors' mean values and errors. Arrays are (moments, sensors), in the table's units."""

    value: Floats
    stated: Floats  # the mean variance of its readings
    gain: Floats  # what it is off by, if the sensor reads one std_dev too much throughout
    random: Floats  # the variance of all else; infinite where the sensor has no mean
    systematic: Floats  # by sensor alone: the variance of its gain, in such std_dev


def common_signals(history: SensorHistory, steps: int) -> Floats:
    """Return the signals (steps, rank) that the sensors share, by completing their matrix."""
    sensor = history.sensor
    step = history.step
    count = np.bincount(sensor)
    value = history.value - (np.bincount(sensor, history.value) / count)[sensor]
    value = value / np.sqrt(np.bincount(sensor, value**2 + history.noise) / count + 1e-100)[sensor]
    signals = np.random.default_rng(0).standard_normal((steps, min(_RANK, steps // 6)))
    if not signals.size:
        return signals
    for _ in range(_SWEEPS):
        design = np.column_stack((np.ones(steps), signals))
        fitted = _regression(sensor, design[step], value, len(count))
        signals = _regression(step, fitted[sensor, 1:], value - fitted[sensor, 0], steps)
        # Turned so that the first explains the most.
        weighted = (signals - signals.mean(axis=0)) @ np.linalg.qr(fitted[:, 1:])[1].T
        signals = np.linalg.svd(weighted, full_matrices=False)[0] * np.sqrt(steps)
    return signals


def _regression(
    group: Ints, design: Floats, value: Floats, count: int, ridge: Floats | float = 0.1
) -> Floats:
    """Run a ridge regression for each group. Return its coefficients, as (count, columns)."""
    size = design.shape[1]
    gram = [np.bincount(group, a * b, count) for a in design.T for b in design.T]
    moment = np.stack([np.bincount(group, a * value, count) for a in design.T], axis=1)
    matrix = np.stack(gram, axis=1).reshape(count, size, size) + ridge * np.eye(size)
    return np.linalg.solve(matrix, moment[..., None])[..., 0]


class Averager:
    """Takes means over any steps. What a sensor missed is filled in from the common signals."""

    def __init__(self, history: SensorHistory, signals: Floats, verdicts: MeterVerdicts) -> None:
        """Readings that are to be left out have infinite noise in the `history`.

        The `verdicts` are those of its table. Before an estimate, they take all noise for new.
        """
        self._sensors = history.sensor.max() + 1
        self._kind = np.zeros(self._sensors, np.int64)
        self._kind[history.sensor] = history.kind
        self._history = SensorHistory(*(values[history.noise < np.inf] for values in history))
        self._design = np.column_stack((np.ones(len(signals)), signals))
        rows = self._history.row
        self._regress(verdicts.bad[rows])
        self._random_share = np.minimum(
            verdicts.random[rows], self._most_random()[self._history.kind]
        )
        self._lag = float(np.abs(verdicts.lag).max())

    def _mean(self, values: Floats, where: Bools | slice = slice(None)) -> Floats:
        sensor = self._history.sensor[where]
        count = np.bincount(sensor, minlength=self._sensors)
        return np.bincount(sensor, values[where], self._sensors) / np.maximum(count, 1)

    def _regress(self, bad: Bools) -> None:
        """Fit each sensor to the signals, and limit the outliers that were also flagged.

        A flag alone may come of the model's flaw, and an outlier alone may be a true spike.
        """
        history = self._history
        sensor = history.sensor
        design = self._design[history.step]
        ridge = np.append(1e-12, np.full(design.shape[1] - 1, 0.3))
        self._seen = np.bincount(sensor, minlength=self._sensors)
        spare = np.maximum(self._seen - design.shape[1], 1)
        noise = self._mean(history.noise)
        value = history.value
        for _ in range(3):
            self._loadings = _regression(sensor, design, value, self._sensors, ridge)
            fitted = np.sum(design * self._loadings[sensor], axis=1)
            self._scatter = np.bincount(sensor, (value - fitted) ** 2, self._sensors) / spare
            reach = np.where(bad, 3 * np.sqrt(np.maximum(self._scatter, noise))[sensor], np.inf)
            self._residual = np.clip(value - fitted, -reach, reach)
            value = np.where(bad, fitted + self._residual, value)
        self._history = history._replace(value=value)

    def _most_random(self) -> Floats:
        """Return by kind of sensor the largest random share of the error.

        A flaw adds to the scatter around a fit, but not to that around the common signals.
        """
        most = np.ones(self._kind.max() + 1)
        shows = self._seen >= 4 * self._design.shape[1]
        for kind in np.unique(self._kind[shows]):
            alike = shows & (self._kind == kind)
            share = self._scatter[alike] / (self._mean(self._history.noise)[alike] + 1e-100)
            most[kind] = np.clip(_MARGIN * np.median(share), _LEAST_RANDOM, 1)
        return most

    def moments(self, steps: Bools) -> list[Bools]:
        """Split these steps into groups, in the order of the main power flow.

        Steps stay together in runs, so that a clock which is a little late matters little.
        """
        chosen = np.flatnonzero(steps)
        count = min(max(len(chosen) // _SHORTEST_RUN, 1), _MOST_MOMENTS)
        length = int(np.clip(len(chosen) // (4 * count), _SHORTEST_RUN, _LONGEST_RUN))
        runs = np.array_split(chosen, max(len(chosen) // length, 1))
        is_active = self._kind == ACTIVE
        flows = self._loadings[is_active if is_active.any() else slice(None), 1:]
        if flows.size:
            main_flow = self._design[:, 1:] @ np.linalg.svd(flows, full_matrices=False)[2][0]
            runs.sort(key=lambda run: main_flow[run].mean())
        groups = np.array_split(np.arange(len(runs)), count)
        return [marked(len(steps), np.concatenate([runs[i] for i in group])) for group in groups]

    def means(self, moments: list[Bools]) -> Means:
        """Return the mean readings of these groups of steps."""
        value, stated, gain, random = np.stack(
            [self._of_moment(steps) for steps in moments], axis=1
        )
        systematic = np.maximum(1 - self._mean(self._random_share) / _ALL_RANDOM, _LEAST_SYSTEMATIC)
        return Means(value, stated, gain, random, systematic)

    def departures(self, steps: Ints) -> Readings:
        """Return each step's departure from the mean, and then that mean,
        as (steps + 1, sensors).
        """
        history = self._history
        means = self.means([np.ones(len(self._design), bool)])
        value = np.zeros((len(steps) + 1, self._sensors))
        variance = np.full(value.shape, np.inf)
        value[-1] = means.value[0]
        variance[-1] = means.gain[0] ** 2 + means.random[0]
        if len(steps) > 1:
            wanted = np.isin(history.step, steps)
            sensor = history.sensor[wanted]
            cell = np.searchsorted(steps, history.step[wanted]), sensor
            value[cell] = history.value[wanted] - means.value[0, sensor]
            variance[cell] = (self._random_share * history.noise)[wanted] + means.random[0, sensor]
        return Readings(value, variance)

    def _of_moment(self, steps: Bools) -> Floats:
        """Return the first four fields of `Means`."""
        history = self._history
        within = steps[history.step]
        seen = np.bincount(history.sensor[within], minlength=self._sensors)
        value = self._loadings @ self._design[steps].mean(axis=0)
        value += self._mean(self._residual, within)
        stated = self._mean(history.noise, within)
        is_angle = np.isin(history.kind, (ANGLE, CURRENT_ANGLE))
        sign = np.where((history.value < 0) & ~is_angle, -1, 1)
        gain = self._mean(sign * np.sqrt(history.noise), within)

        missed = np.maximum(1 - seen / steps.sum(), 0)
        of_one_step = (
            self._mean(self._random_share * history.noise, within) + 2 * self._scatter * missed
        )
        random = of_one_step / np.maximum(seen, 1)

        if self._lag:
            random += _LATE * self._missed_by_lag(within) ** 2
        if steps.sum() > 1:
            random += np.where(self._kind == MAGNITUDE, _VOLTAGE_ERROR, _FLOW_ERROR * value) ** 2
        has_mean = (seen > 0) & ((missed == 0) | (self._seen >= _LEAST_SEEN))
        return np.stack((value, stated, gain, np.where(has_mean, random, np.inf)))

    def _missed_by_lag(self, within: Bools) -> Floats:
        """Return the change of each mean if its meter's clock were as late as the latest one.

        All sensors count, since it is only against the others that a clock is late.
        """
        history = self._history
        follows = np.append(False, np.diff(history.sensor) == 0)
        slope = np.diff(history.value, prepend=0) / np.maximum(np.diff(history.step, prepend=0), 1)
        return self._lag * self._mean(np.where(follows, slope, 0), within)
