"""The part of `check_model` that puts houses on their phases."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..api.options import network_for
from ..errors import muted
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.equipment import Change
from ..linalg.arrays import Bools
from ..nets.power_flow_case import Net
from ..readings.measurements import PHASES, Measurements
from ..readings.reader import Reader
from ..series.meter_history import History
from .equipment import changed, rephasing
from .hypotheses import PHASE, BlindSpot, Hypothesis
from .mending import edited
from .search import Finding, changes_of
from .wrong_phases import Houses, houses_of, real_phases

_MOST_STEPS = 48  # that are looked at, evenly spread


class PhaseCheck:
    def __init__(
        self,
        net: Net,
        sensors: Measurements,
        history: History,
        during: Bools,
        options: Options,
        tick: Callable[[], Any],
    ) -> None:
        self._net, self._sensors, self._options, self._tick = net, sensors, options, tick
        steps = np.flatnonzero(during)
        steps = np.unique(steps[np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int)])
        own = np.isin(history.step, steps)
        self._value = np.zeros((len(steps), len(sensors.kind)))
        self._std_dev = np.full(self._value.shape, np.inf)
        cell = np.searchsorted(steps, history.step[own]), history.sensor[own]
        self._value[cell], self._std_dev[cell] = history.value[own], np.sqrt(history.noise[own])
        self._configuration = self._reader(()).configuration
        self._houses = houses_of(self._configuration)

    def _reader(self, changes: tuple[Change, ...]) -> Reader:
        net = changed(self._net, changes)
        with muted():
            network = network_for(net, self._options, self._sensors.switches)
        return Reader(network, edited(self._sensors, changes), self._options.zero_injection)

    @cache  # noqa: B019, as this object lives for one call
    def _moved(self, house: int, phase: int) -> Hypothesis:
        configuration, bus, label = self._configuration, *(part[house] for part in self._houses)
        index = configuration.network.bus_labels[bus]
        changes, before = rephasing(self._net, index, label, phase)
        at_house = (configuration.bus == bus) & (
            configuration.on_bus | (configuration.quantities.summed > 0)
        )
        if phase != label:
            changes += [
                Change("measurement", int(row), "phase", phase)
                for row in configuration.rows[at_house]
            ]
        said = PHASES[label if label != phase else before]
        return Hypothesis(PHASE, "bus", (index,), tuple(changes), 0.0, said, PHASES[phase])

    def _steps_with(self, houses: Houses) -> tuple[GaussianModel, list[Readings]]:
        self._tick()
        reader = self._reader(
            changes_of(self._moved(*one) for one in enumerate(houses.phase.tolist()))
        )
        model = GaussianModel(reader.configuration, reader.ratings, self._options.assumptions)
        return model, [
            reader.configuration.readings(*one) for one in zip(self._value, self._std_dev)
        ]

    def run(self) -> tuple[list[Finding], list[BlindSpot]]:
        probability, findings = np.exp(real_phases(self._steps_with, self._houses)), []
        for house, own in enumerate(probability):
            best, *others = np.argsort(-own).tolist()
            if (one := self._moved(house, best)).changes:
                close = [
                    self._moved(house, other) for other in others if own[other] > own[best] / 20
                ]
                findings.append(
                    Finding(one, float(own[best]), [other for other in close if other.changes])
                )
        unsure = self._configuration.network.bus_labels[
            self._houses.bus[probability.max(axis=1) < 0.99]
        ]
        return findings, [BlindSpot(PHASE, "bus", tuple(unsure))] * bool(len(unsure))
