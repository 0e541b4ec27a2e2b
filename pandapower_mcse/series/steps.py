"""The steps of a window. Those on one network share a configuration with all their sensors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError
from ..estimation.options import ZeroInjection
from ..grid.configuration import Configuration, Readings
from ..grid.network import Network
from ..linalg.arrays import Complexes, Ints
from ..prior.ratings import Ratings
from ..readings.expected import Expected
from ..readings.measurements import Measurements, distinct_sensors
from ..readings.reader import Reader


class Step(NamedTuple):
    """The input of one step."""

    time: float
    network: Network | InputError  # the error, where a profile leaves no usable net
    measurements: Measurements
    expected: Complexes | None = None  # by element, where profiles give it
    prior: Expected | None = None


class StepReadings(NamedTuple):
    """One step, ready to be fitted."""

    time: float
    configuration: Configuration
    ratings: Ratings
    readings: Readings
    rows: Ints  # of the step's table, for each reading; -1 where it has none


def _on_one_network(
    steps: list[Step], zero_injection: ZeroInjection
) -> Sequence[StepReadings | InputError]:
    network = steps[0].network
    if isinstance(network, InputError):
        return [network] * len(steps)
    sensors, rows_by_step = distinct_sensors([step.measurements for step in steps])
    try:
        reader = Reader(network, sensors, zero_injection)
    except InputError as error:
        return [error] * len(steps)
    readings = []
    for step, rows in zip(steps, rows_by_step[:, reader.configuration.rows]):
        if step.expected is None:
            ratings = reader.ratings_with(step.prior)
        else:
            ratings = reader.rated.ratings(step.expected)
        values = reader.values(step.measurements, rows)
        readings.append(StepReadings(step.time, reader.configuration, ratings, values, rows))
    return readings


def read_steps(steps: list[Step], zero_injection: ZeroInjection) -> list[StepReadings | InputError]:
    """Each step's readings, or why it cannot be estimated."""
    by_network = defaultdict(list)
    for t, step in enumerate(steps):
        by_network[id(step.network)].append(t)
    by_step: dict[int, StepReadings | InputError] = {}
    for members in by_network.values():
        by_step.update(zip(members, _on_one_network([steps[t] for t in members], zero_injection)))
    return [by_step[t] for t in range(len(steps))]


def usable_steps(steps: list[StepReadings | InputError]) -> dict[int, StepReadings]:
    """By position, those that are no error."""
    return {t: step for t, step in enumerate(steps) if not isinstance(step, InputError)}
