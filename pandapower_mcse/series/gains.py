"""The systematic part of each sensor's error, which is constant through a window.

A reading is off by c g + e. The gain g is standard normal, and one for each sensor and window. The
noise e is new at each step. Their variances c^2 and `random` share the reading's stated variance,
as the scatter of the residuals shows.
"""

from typing import NamedTuple

import numpy as np

from ..analysis.residuals import Residuals
from ..assumptions.meters import RANDOM_SHARE, RANDOM_SHARE_WEIGHT
from ..grid.quantities import LINE_TO_LINE, MAGNITUDE
from ..linalg.arrays import Bools, Floats, Ints
from .traces import Traces, noise_in

_TELLING = 1 / 3  # the least share of a residual's variance that must be its reading's own
_CHECKED = 5.0  # a gain is fitted where that share is so many times the relative std_dev
_RANDOM_RANGE = (0.05, 9.0)
_MEDIAN_SQUARE = 0.455  # of a standard normal
_EXACT = 1e-6  # a std_dev below this share of the value claims no error at all


class ErrorShares(NamedTuple):
    """The systematic and the random share of each sensor's variance.

    They sum to 1, or to more if the readings show that.
    """

    systematic: Floats
    random: Floats


def _pooled_shares(z: Floats, telling: Bools) -> tuple[float, float]:
    """Return the `ErrorShares` of like sensors,
    from their normalised residuals (steps, sensors).
    """
    count = telling.sum(axis=0)
    z = np.where(telling, z, 0)[:, count > 1]
    telling = telling[:, count > 1]
    count = count[count > 1]
    if not len(count):
        return 1 - RANDOM_SHARE, RANDOM_SHARE
    mean = _mean(z, telling)
    scatter = np.sum(np.where(telling, z - mean, 0) ** 2, axis=0) / (count - 1)
    # Medians keep one faulty meter from speaking for all.
    scatter = np.minimum(scatter, 9 * np.median(scatter))
    total = scatter @ (count - 1) + RANDOM_SHARE_WEIGHT * RANDOM_SHARE
    random = float(np.clip(total / (np.sum(count - 1) + RANDOM_SHARE_WEIGHT), *_RANDOM_RANGE))
    # What does not scatter is taken to last. So is what shows in the means, if that is more.
    in_the_means = np.median(mean**2) / _MEDIAN_SQUARE - random / np.median(count)
    return float(np.clip(max(1 - random, in_the_means), 0, 1)), random


def _like_sensors(traces: Traces) -> Ints:
    """Number the groups of one kind whose accuracies lie within a factor of two."""
    accuracy = np.round(np.log2(np.clip(traces.relative_error(), 1e-9, 1)))
    return np.unique(64 * traces.kind - accuracy, return_inverse=True)[1]


class Calibration(NamedTuple):
    """The share by which each sensor reads too much, and the standard deviation of that share."""

    error: Floats
    std: Floats


def _most_random(traces: Traces) -> Floats:
    """Return by sensor the largest share of its variance that its own course leaves for noise."""
    noise = noise_in(traces.value)
    stated = np.maximum(_mean(traces.variance, traces.seen), 1e-300)
    return np.maximum((noise.variance + noise.error) / stated, _RANDOM_RANGE[0])


def _shares(traces: Traces, z: Floats, telling: Bools) -> ErrorShares:
    group = _like_sensors(traces)
    pooled = [
        _pooled_shares(z[:, members], telling[:, members])
        for members in group == np.arange(group.max(initial=-1) + 1)[:, None]
    ]
    systematic, random = np.reshape(pooled, (-1, 2))[group].T
    is_unchecked = np.count_nonzero(telling, axis=0) < 2
    less = np.where(is_unchecked, np.maximum(random - _most_random(traces), 0), 0)
    return ErrorShares(np.minimum(systematic + less, 1), random - less)


def _mean(values: Floats, where: Bools) -> Floats:
    """Return each sensor's mean over the steps `where`."""
    return np.where(where, values, 0).sum(axis=0) / np.maximum(where.sum(axis=0), 1)


class Gains:
    """The sensors' gains, as a process of the joint fit that has one value for all steps.

    Attributes:
        shares: By sensor.
        of_voltages: The least systematic share among the voltage sensors; 0 without any.
        weight: (steps, sensors): c. It is 0 where a sensor is silent or exact, or nothing can
            show its gain.
        noise: Beside it, the variance of all else.
        evidence: By sensor, what the steps say of g, each by itself, times its precision.
    """

    def __init__(self, traces: Traces, timing: Floats, residuals: Residuals) -> None:
        """`timing` is a further, random variance.

        It and the residuals have the shape of `traces`.
        """
        value = np.nan_to_num(traces.value)
        has_error = traces.seen & (traces.variance > (_EXACT * value) ** 2)
        stated = np.where(has_error, traces.variance, 0)
        sign = np.where((value < 0) & ~traces.is_angle, -1, 1)
        own_share = residuals.precision * stated  # of each residual's variance
        telling = (own_share > _TELLING) & (timing < 0.1 * stated)
        self.shares = _shares(traces, sign * residuals.normalized, telling)
        of_gain = sign * np.sqrt(self.shares.systematic * stated)

        # A gain that only the prior checks would be used to shrink the load's swings, since c grows
        # with the reading. It is left at 0, which is next to nothing beside a load's own offset.
        least_share = _CHECKED * np.where(traces.is_angle, 0, traces.relative_error())
        is_voltage = np.isin(traces.kind, (MAGNITUDE, LINE_TO_LINE))  # whose c hardly changes
        is_fitted = has_error & (is_voltage | (_mean(own_share, has_error) > least_share))
        self.of_voltages = float(min(self.shares.systematic[is_voltage], default=0))
        weight = np.where(is_fitted, of_gain, 0)
        noise = np.where(is_fitted, self.shares.random * stated, traces.variance) + timing

        of_residual = 1 / np.maximum(residuals.precision, 1e-100)
        of_others = np.maximum(of_residual - stated - timing, 1e-100)  # the prediction's variance
        residual = residuals.normalized * np.sqrt(of_residual)
        self.weight = weight
        self.noise = noise
        self.evidence = np.sum(weight * residual / (noise + of_others), axis=0)
        self._precision = np.sum(weight**2 / (noise + of_others), axis=0)

        # The others' errors may last too, so only the sensor's own noise is taken to average out.
        averaged = noise / np.maximum(is_fitted.sum(axis=0), 1) + of_others
        self._unsure = 1 / (1 + _mean(weight**2 / averaged, is_fitted))
        size = np.sum(value**2, axis=0)
        size[(size == 0) | traces.is_angle] = np.nan
        self._share_of_value = np.sum(of_gain * value, axis=0) / size

    def smooth(self, rhs: Floats) -> Floats:
        """Return (K^-1 + precision)^-1 rhs, where K is 1."""
        return rhs / (1 + self._precision)

    def precision_times(self, x: Floats) -> Floats:
        """Return the precision of what the steps say, each by itself, times x."""
        return self._precision * x

    def variance_for_error_bars(self) -> Floats:
        """Return the variance of each gain.

        Error bars take no sensor as calibrated by the other steps.
        """
        return np.ones(len(self.evidence))

    def calibration(self, gains: Floats) -> Calibration:
        """Convert these gains to calibrations; NaN for an angle,
        and for a sensor that reads nothing.
        """
        return Calibration(
            gains * self._share_of_value, np.sqrt(self._unsure) * self._share_of_value
        )
