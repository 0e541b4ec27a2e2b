"""The readings of a series, by sensor."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..readings.measurements import Measurements, place_numbers, sensor_numbers


class SensorHistory(NamedTuple):
    """The readings of a series, sorted by sensor and then by time."""

    row: Ints  # of the table
    sensor: Ints  # numbered from 0
    meter: Ints  # the same for all sensors of one place
    kind: Ints
    step: Ints
    value: Floats
    noise: Floats  # the variance

    def without(self, sensors: Ints) -> "SensorHistory":
        """Return the history with infinite noise in all readings of these sensors."""
        return self._replace(noise=np.where(np.isin(self.sensor, sensors), np.inf, self.noise))


def by_sensor(measurements: Measurements, step: Ints) -> SensorHistory:
    """Return the history of a table whose rows belong to these steps."""
    rows = np.flatnonzero(measurements.present)
    present = measurements.take(rows)
    sensor = sensor_numbers(present)
    order = np.argsort(sensor * (step.max(initial=0) + 1) + step[rows], kind="stable")
    return SensorHistory(
        row=rows[order],
        sensor=sensor[order],
        meter=place_numbers(present)[order],
        kind=present.kind[order],
        step=step[rows][order],
        value=present.value[order],
        noise=present.std_dev[order] ** 2,
    )
