"""The steps of a window. Those on one network share a configuration with all their sensors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..estimation.options import ZeroInjection
from ..grid.configuration import Configuration, Readings
from ..grid.network import Network
from ..linalg.arrays import Complexes, Ints
from ..prior.ratings import Ratings
from ..readings.expected import Expected
from ..readings.measurements import (
    Measurements,
    distinct_sensors,
    joined,
    place_numbers,
    switched_off_sensors,
)
from ..readings.reader import Reader


class Step(NamedTuple):
    """The input of one step."""

    time: float
    network: Network | InputError  # the error, where a profile leaves no usable net
    measurements: Measurements
    expected: Complexes | None = None  # by element, where profiles give it
    prior: Expected | None = None


class StepReadings(NamedTuple):
    """The readings of one step, ready to be fitted."""

    time: float
    configuration: Configuration
    ratings: Ratings
    readings: Readings
    rows: Ints  # of the step's table, for each reading; -1 where it has none
    sensor: Ints  # by reading, a number that is the same at all steps of the window
    meter: Ints  # likewise, and the same for all sensors of one place


class _WindowSensors(NamedTuple):
    table: Measurements  # a row for each
    meter: Ints
    rows: Ints  # (steps, sensors): each one's row in that step's table, or -1
    switched_off: Measurements  # further sensors, which only need a place in the model


def _on_one_network(
    steps: list[Step], every: _WindowSensors, zero_injection: ZeroInjection
) -> Sequence[StepReadings | InputError]:
    """Read the steps that share a network. `every.rows` has a row for each of them."""
    network = steps[0].network
    if isinstance(network, InputError):
        return [network] * len(steps)
    heard = np.flatnonzero((every.rows >= 0).any(axis=0))
    table = joined([every.table.take(heard), every.switched_off])
    try:
        reader = Reader(network, table, zero_injection)
    except InputError as error:
        return [error] * len(steps)
    configuration = reader.configuration
    sensor = heard[configuration.rows]
    meter = every.meter[sensor]
    readings = []
    for step, rows in zip(steps, every.rows[:, sensor]):
        if step.expected is None:
            ratings = reader.ratings_with(step.prior)
        else:
            ratings = reader.rated.ratings(step.expected)
        values = reader.values(step.measurements, rows)
        readings.append(
            StepReadings(step.time, configuration, ratings, values, rows, sensor, meter)
        )
    return readings


def read_steps(steps: list[Step], zero_injection: ZeroInjection) -> list[StepReadings | InputError]:
    """Return each step's readings, or why it cannot be estimated."""
    by_network = defaultdict(list)
    for t, step in enumerate(steps):
        by_network[id(step.network)].append(t)
    tables = [step.measurements for step in steps]
    sensors, rows = distinct_sensors(tables)
    switched_off = switched_off_sensors(tables)
    meter = place_numbers(sensors)
    by_step: dict[int, StepReadings | InputError] = {}
    for members in by_network.values():
        every = _WindowSensors(sensors, meter, rows[members], switched_off)
        readings = _on_one_network([steps[t] for t in members], every, zero_injection)
        by_step.update(zip(members, readings))
    return [by_step[t] for t in range(len(steps))]


def usable_steps(steps: list[StepReadings | InputError]) -> dict[int, StepReadings]:
    """Return the steps that are no error, by position."""
    return {t: step for t, step in enumerate(steps) if not isinstance(step, InputError)}
