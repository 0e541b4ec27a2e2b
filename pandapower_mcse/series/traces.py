"""A window's readings as one matrix of steps and sensors."""

from typing import NamedTuple

import numpy as np

from ..grid.quantities import ANGLE, CURRENT_ANGLE
from ..linalg.arrays import Bools, Floats, Ints
from .steps import StepReadings

_LEAST_CHANGES = 16


def in_steps(times: Floats) -> Floats:
    """Return the times from the first, in units of the usual step."""
    return (times - times[:1]) / (np.median(np.diff(times)) if len(times) > 1 else 1)


class NoiseVariance(NamedTuple):
    """The variance of the white noise in each of some courses, and the standard error of that."""

    variance: Floats
    error: Floats  # infinite where a course is too short


def noise_in(courses: Floats) -> NoiseVariance:
    """Estimate it from (steps, courses) values, which are NaN where they are missing.

    Noise makes each change undo half of the one before. Swings that do not are real.
    """
    change = np.diff(courses, axis=0)
    undone = -change[1:] * change[:-1]
    count = np.count_nonzero(np.isfinite(undone), axis=0)
    squares = np.nansum(change[1:] ** 2 + 0 * undone, axis=0)
    error = np.where(count >= _LEAST_CHANGES, squares / np.maximum(count, 1) ** 1.5, np.inf)
    return NoiseVariance(np.nansum(undone, axis=0) / np.maximum(count, 1), error)


class Traces(NamedTuple):
    """The sensors' courses over a window.

    Values and variances are (steps, sensors) in the model's units, and the other arrays are by
    sensor.
    """

    time: Floats  # by step, `in_steps`
    value: Floats  # NaN where a sensor is silent or left out
    variance: Floats  # as stated; infinite there
    kind: Ints
    phase: Ints
    island: Ints
    meter: Ints

    @classmethod
    def of(cls, steps: list[StepReadings]) -> "Traces":
        """Gather the traces of these steps, in their order."""
        sensors = max((step.sensor.max(initial=-1) for step in steps), default=-1) + 1
        value = np.full((len(steps), sensors), np.nan)
        variance = np.full(value.shape, np.inf)
        for t, step in enumerate(steps):
            value[t, step.sensor] = np.where(step.readings.used, step.readings.value, np.nan)
            variance[t, step.sensor] = step.readings.variance
        kind, phase, island, meter = np.zeros((4, sensors), np.int64)
        for step in {id(step.configuration): step for step in steps}.values():
            kind[step.sensor] = step.configuration.quantities.kind
            phase[step.sensor] = step.configuration.phase
            island[step.sensor] = step.configuration.island
            meter[step.sensor] = step.meter
        time = in_steps(np.array([step.time for step in steps]))
        return cls(time, value, variance, kind, phase, island, meter)

    @property
    def seen(self) -> Bools:
        """The mask of the steps and sensors that have a value."""
        return self.variance < np.inf

    @property
    def is_angle(self) -> Bools:
        """The mask of sensors that read an angle,
        which has an offset in place of a gain, and wraps.
        """
        return (self.kind == ANGLE) | (self.kind == CURRENT_ANGLE)

    def relative_error(self) -> Floats:
        """Return each sensor's std_dev as a share of what it reads;
        infinite if it reads nothing.
        """
        noise = np.where(self.seen, self.variance, 0).sum(axis=0)
        size = np.nansum(self.value**2, axis=0)
        return np.sqrt(np.divide(noise, size, out=np.full(len(size), np.inf), where=size > 0))
