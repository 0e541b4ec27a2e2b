"""One window of a series: its steps share sensors and grid models, and are estimated jointly."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .adapter.measurements import Measurements, distinct_sensors
from .adapter.network import Network
from .analysis.bad_data import Screening
from .errors import InputError
from .metering import Metering
from .model.arrays import Complexes, Floats, Ints
from .model.completion import physical_estimate
from .model.equations import Readings
from .model.gaussian import Fit
from .model.prior import Metered, metered_sizes
from .model.temporal import JointFit, Moment
from .options import Options
from .snapshot import Snapshot, fit_readings
from .solving import Completed

_FIRST_TOLERANCE = 3e-3  # p.u.; alone, a step only has to say where to linearise


class Step(NamedTuple):
    time: float
    network: Network | InputError  # the error, where a profile leaves no usable net
    read: Measurements
    expected: Complexes | None = None  # by element, where profiles give it


class _Alone(NamedTuple):
    metering: Metering
    rows: Ints  # of the step's table, for each of the metering's readings; -1 where it has none
    readings: Readings
    fit: Fit
    rejection: Screening | None


def _pooled(metering: Metering, readings: list[Readings]) -> Metered:
    """Each port's mean size over the steps at which it is metered."""
    metered = [metering.model.equations.metered(one) for one in readings]
    count = sum(one.variance < np.inf for one in metered)
    total = sum(np.abs(one.value) for one in metered)
    return Metered(total / np.maximum(count, 1), np.where(count, 0, np.inf))


class Window:
    def __init__(self, steps: list[Step], options: Options) -> None:
        self._steps, self._options = steps, options
        self._alone: dict[int, _Alone] = {}
        self._moments: dict[int, Moment] = {}
        self._class_sizes: dict[int, Floats] = {}
        self.refusals: dict[int, str] = {}
        alike = defaultdict(list)
        for t, step in enumerate(steps):
            alike[id(step.network)].append(t)
        for members in sorted(alike.values(), key=len, reverse=True):
            try:
                self._fit_alone(members)
            except InputError as error:
                self.refusals.update(dict.fromkeys(members, str(error)))
        self._position = {t: position for position, t in enumerate(sorted(self._moments))}
        if self._moments:
            self._joint = JointFit([self._moments[t] for t in self._position])

    def _fit_alone(self, members: list[int]) -> None:
        """Steps on one network share a model that has the sensors of them all."""
        network, options = self._steps[members[0]].network, self._options
        if isinstance(network, InputError):
            raise network
        sensors, rows = distinct_sensors([self._steps[t].read for t in members])
        metering = Metering(network, sensors, options)
        wiring, rows = metering.wiring, rows[:, metering.wiring.rows]
        readings = [wiring.readings(self._steps[t].read, own) for t, own in zip(members, rows)]
        ports = wiring.ports
        size = None
        if not ports.rated.all():
            # A class factor has to mean the same at every step.
            size = metered_sizes(ports, _pooled(metering, readings))
            size = self._class_sizes.setdefault(len(size), size)
        if options.bad_data == "keep":
            options = replace(options, tolerance=max(options.tolerance, _FIRST_TOLERANCE))
        slack_keys = np.array([np.argmax(network.bus_node == n) for n in network.grid.slack.node])
        model = metering.model.with_ports(replace(ports, class_size=size))
        for t, own_rows, own in zip(members, rows, readings):
            step = self._steps[t]
            if step.expected is not None:
                expecting = wiring.ports_expecting(network, step.expected)
                model = model.with_ports(replace(expecting, class_size=size))
            fit, rejection = fit_readings(model, own, options)
            self._alone[t] = _Alone(metering, own_rows, own, fit, rejection)
            if not fit.failure:
                self._moments[t] = Moment.of(
                    fit, step.time, wiring.port_key[ports.bound], slack_keys
                )

    def snapshot(self, t: int, error_bars: bool) -> tuple[Snapshot, Ints]:
        """Step t's estimate, and for each of its readings the row of the step's table, or -1."""
        metering, rows, readings, alone, rejection = self._alone[t]
        fit = (
            alone if alone.failure else self._joint.fit(self._position[t], self._options.iteration)
        )
        done = Completed("not_converged", fit.failure, fit.iterations)
        if not fit.failure:
            misfit = fit.misfit()[: len(rows)]
            done.status, done.squared_misfit = "optimal", float(misfit @ misfit)
            done.residual = fit.residual()[fit.equations.readings]
            done.estimate = physical_estimate(fit.equations.grid, fit.state, refine=True)
            if error_bars:
                fit = self._joint.for_error_bars(self._position[t])
        return Snapshot(metering, self._options, readings, fit, done, rejection, alone), rows
