"""The one further reading that would best tell two explanations apart."""

from typing import NamedTuple

import numpy as np

from ..analysis.uncertainty import Posterior
from ..estimation.fit import Fit
from ..grid.configuration import at_terminals
from ..grid.quantities import CURRENT, MAGNITUDE
from ..linalg.arrays import Floats, Ints
from .hypotheses import DecidingMeter
from .trials import Trial

# A field crew's instruments: p.u. of voltage, and a share of the current.
_VOLTAGE_ERROR = 0.002
_CURRENT_ERROR = 0.02


class _PredictedReadings(NamedTuple):
    """The readings that new meters would give. Arrays are (places, phases), and 0 where dead."""

    value: Floats
    variance: Floats


def _forecast(posterior: Posterior, kind: int, terminal: Ints) -> _PredictedReadings:
    grid = posterior.fit.equations.grid
    is_live = terminal >= 0
    quantities = at_terminals(grid, kind, terminal[is_live])
    value, variance = np.zeros((2, len(terminal), grid.phases))
    value[is_live] = posterior.linearised(quantities).value.reshape(-1, grid.phases)
    variance[is_live] = posterior.variance(quantities).reshape(-1, grid.phases)
    error = _VOLTAGE_ERROR if kind == MAGNITUDE else _CURRENT_ERROR * value
    return _PredictedReadings(np.where(grid.phases_at(terminal), value, 0), variance + error**2)


def _forecasts(fit: Fit) -> _PredictedReadings:
    """Predict each bus's voltage, and then each line's current."""
    network = fit.equations.network
    posterior = Posterior(fit)
    parts = [_forecast(posterior, MAGNITUDE, network.site_of())]
    if "line" in network.branches:
        parts.append(_forecast(posterior, CURRENT, network.branches["line"].terminal[:, 0]))
    return _PredictedReadings(*map(np.concatenate, zip(*parts)))


def deciding_meter(first: Trial, second: Trial) -> DecidingMeter:
    """Return the reading on which two explanations differ most, relative to their error bars."""
    distance = []
    for ours, theirs in zip(map(_forecasts, first.fits), map(_forecasts, second.fits)):
        distance.append(
            (ours.value - theirs.value) ** 2 / (ours.variance + theirs.variance + 1e-30)
        )
    best = int(np.argmax(np.max(distance, axis=(0, 2))))
    buses = first.network.bus_labels
    if best < len(buses):
        return DecidingMeter(MAGNITUDE, "bus", buses[best])
    return DecidingMeter(CURRENT, "line", first.network.branches["line"].labels[best - len(buses)])
