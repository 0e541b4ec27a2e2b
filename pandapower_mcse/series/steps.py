"""The steps of a window. Those on one network share a configuration with all their sensors."""

from collections import defaultdict
from typing import Any, NamedTuple

from ..errors import InputError
from ..grid.configuration import StepReadings
from ..grid.network import Network
from ..linalg.arrays import Complexes
from ..prior.ratings import Ratings
from ..readings.expected import Expected
from ..readings.measurements import Measurements, distinct_sensors
from ..readings.reader import Reader


class Step(NamedTuple):
    time: float
    network: Network | InputError  # the error, where a profile leaves no usable net
    read: Measurements
    expected: Complexes | None = None  # by element, where profiles give it
    prior: Expected | None = None


def read_steps(
    steps: list[Step], zero_injection: Any
) -> list[tuple[StepReadings, Ratings] | InputError]:
    alike = defaultdict(list)
    for t, step in enumerate(steps):
        alike[id(step.network)].append(t)
    found: dict[int, tuple[StepReadings, Ratings] | InputError] = {}
    for members in alike.values():
        try:
            if isinstance(network := steps[members[0]].network, InputError):
                raise network
            sensors, rows = distinct_sensors([steps[t].read for t in members])
            reader = Reader(network, sensors, zero_injection)
        except InputError as error:
            found.update(dict.fromkeys(members, error))
            continue
        for t, own in zip(members, rows[:, reader.configuration.rows]):
            time, _, read, expected, prior = steps[t]
            ratings = (
                reader.ratings_with(prior) if expected is None else reader.rated.ratings(expected)
            )
            values = StepReadings(time, reader.configuration, reader.values(read, own), own)
            found[t] = values, ratings
    return [found[t] for t in range(len(steps))]
