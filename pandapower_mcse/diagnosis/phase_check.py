"""The part of `check_model` that puts houses on their phases."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..errors import muted
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.equipment import Change
from ..linalg.arrays import Bools
from ..nets.editing import changed
from ..nets.net import Net
from ..nets.network import read_network
from ..readings.measurements import PHASES, Measurements
from ..readings.reader import Reader
from ..series.sensor_history import SensorHistory
from .equipment import rephasing
from .hypotheses import PHASE, BlindSpot, Finding, Hypothesis, changes_of
from .mending import changes_to_sensors, edited
from .wrong_phases import Houses, houses_of, real_phases

_MOST_STEPS = 48  # that are looked at, evenly spread


class PhaseCheck:
    """Tries houses on other phases, in the net and in their readings' labels alike."""

    def __init__(
        self,
        net: Net,
        sensors: Measurements,
        history: SensorHistory,
        during: Bools,
        options: Options,
        tick: Callable[[], object],
    ) -> None:
        self._net = net
        self._sensors = sensors
        self._options = options
        self._tick = tick
        steps = np.flatnonzero(during)
        steps = np.unique(steps[np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int)])
        looked_at = np.isin(history.step, steps)
        self._value = np.zeros((len(steps), len(sensors.kind)))
        self._std_dev = np.full(self._value.shape, np.inf)
        cell = np.searchsorted(steps, history.step[looked_at]), history.sensor[looked_at]
        self._value[cell] = history.value[looked_at]
        self._std_dev[cell] = np.sqrt(history.noise[looked_at])
        self._configuration = self._reader(()).configuration
        self._houses = houses_of(self._configuration)
        self._moved = cache(self._hypothesis)

    def _reader(self, changes: tuple[Change, ...]) -> Reader:
        net = changed(self._net, changes)
        with muted():
            network = read_network(net, self._options, self._sensors.switches)
        return Reader(network, edited(self._sensors, changes), self._options.zero_injection)

    def _hypothesis(self, house: int, phase: int) -> Hypothesis:
        """That the house is on this phase. It has no changes if all says so already."""
        configuration = self._configuration
        bus = self._houses.bus[house]
        label = self._houses.phase[house]
        index = configuration.network.bus_labels[bus]
        changes, in_model = rephasing(self._net, index, label, phase)
        if phase != label:
            is_of_bus = configuration.on_bus | (configuration.quantities.summed > 0)
            rows = configuration.rows[(configuration.bus == bus) & is_of_bus]
            changes += changes_to_sensors(rows, "phase", phase)
        wrong = label if label != phase else in_model
        return Hypothesis(
            PHASE, "bus", (index,), tuple(changes), 0.0, model=PHASES[wrong], readings=PHASES[phase]
        )

    def _steps_with(self, houses: Houses) -> tuple[GaussianModel, list[Readings]]:
        self._tick()
        moves = [self._moved(house, phase) for house, phase in enumerate(houses.phase.tolist())]
        reader = self._reader(changes_of(moves))
        configuration = reader.configuration
        model = GaussianModel(configuration, reader.ratings, self._options.assumptions)
        return model, [
            configuration.readings(value, std_dev)
            for value, std_dev in zip(self._value, self._std_dev)
        ]

    def run(self) -> tuple[list[Finding], list[BlindSpot]]:
        """A finding for each house on another phase, and the houses whose phase stays in doubt."""
        by_house = np.exp(real_phases(self._steps_with, self._houses))
        findings = []
        for house, probability in enumerate(by_house):
            best, *others = np.argsort(-probability).tolist()
            if self._moved(house, best).changes:
                close = [
                    self._moved(house, phase)
                    for phase in others
                    if probability[phase] > probability[best] / 20
                ]
                alternatives = [hypothesis for hypothesis in close if hypothesis.changes]
                findings.append(
                    Finding(self._moved(house, best), float(probability[best]), alternatives)
                )
        unsure = self._configuration.network.bus_labels[
            self._houses.bus[by_house.max(axis=1) < 0.99]
        ]
        return findings, [BlindSpot(PHASE, "bus", tuple(unsure))] if len(unsure) else []
