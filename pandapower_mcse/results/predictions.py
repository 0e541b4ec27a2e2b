"""What an estimate says that any sensor would read, with its error bar."""

import numpy as np

from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..grid.configuration import Configuration
from ..grid.quantities import ANGLE, CURRENT_ANGLE, MAGNITUDE, MeasurementFunctions, wrapped
from ..grid.state import Estimate, powers_of, state_of
from ..linalg.arrays import Floats, Ints
from ..readings.configuration import with_sensors
from ..readings.measurements import Measurements
from ..readings.sensors import locate
from .error_bars import explanations
from .limits import Uncertain


def _placed(configuration: Configuration, sensors: Measurements) -> Configuration:
    """Return the configuration of these sensors, leaving out any that cannot be read on this net.

    Only a row that is switched off can have such a fault, since a reading would have raised it.
    """
    sensors = sensors.sensors_in(np.arange(len(sensors.kind)))
    while True:
        try:
            return with_sensors(configuration, sensors, locate(sensors, configuration.network))
        except InputError:
            sensors.present[np.concatenate(sensors.faulty_rows)] = False
            sensors.problems.clear()


def _values_at(functions: MeasurementFunctions, estimate: Estimate, fitted: Floats) -> Floats:
    """Evaluate the functions as the result tables do. The `fitted` state gives angle references."""
    grid = functions.grid
    state = fitted.copy()
    state[: 2 * grid.size] = state_of(estimate.flow_voltage, 0)
    powers_of(grid, state)[:] = estimate.injection
    grid.model_errors.in_state(state)[:] = estimate.model_errors
    flows = functions(state).value
    # Where the power flow has tolerances, voltages include them and flows do not.
    state[: 2 * grid.size : 2] = np.angle(estimate.voltage)
    state[1 : 2 * grid.size : 2] = estimate.magnitude
    is_voltage = np.isin(functions.quantities.kind, (MAGNITUDE, ANGLE))
    return np.where(is_voltage, functions(state).value, flows)


def _predicted(snapshot: Snapshot, estimate: Estimate, placed: Configuration) -> Uncertain:
    """Return the placed sensors' values and standard deviations, in the model's units."""
    quantities = placed.quantities
    fitted = snapshot.posterior.fit.state
    functions = snapshot.posterior.fit.equations.functions_of(quantities)
    value = _values_at(functions, estimate, fitted)
    variance = snapshot.posterior.band_variance(quantities)
    is_angle = np.isin(quantities.kind, (ANGLE, CURRENT_ANGLE))
    for other in explanations(snapshot):
        of_other = functions
        if other.configuration is not snapshot.configuration:
            grid = other.configuration.network.grid
            of_other = MeasurementFunctions(grid, quantities, len(fitted))
        distance = value - _values_at(of_other, other.estimate, fitted)
        variance += other.probability * np.where(is_angle, wrapped(distance), distance) ** 2
    return Uncertain(value, np.sqrt(variance))


class Predictor:
    """Predicts the readings of some rows of a table, from any snapshot of the net."""

    def __init__(self, measurements: Measurements, rows: Ints) -> None:
        self._sensors = measurements.sensors_in(rows)
        self._latest: tuple[Configuration, Configuration] | None = None

    def _on(self, configuration: Configuration) -> Configuration:
        """Place the sensors in this configuration.

        The last placing is kept, since steps mostly share one.
        """
        latest = self._latest
        if latest is None or latest[0] is not configuration:
            self._latest = latest = configuration, _placed(configuration, self._sensors)
        return latest[1]

    def __call__(self, snapshot: Snapshot) -> Uncertain:
        """Return each row's prediction in the table's units; NaN where it has no estimate."""
        value, std = np.full((2, len(self._sensors.kind)), np.nan)
        if (estimate := snapshot.completed.estimate) is not None:
            placed = self._on(snapshot.configuration)
            predicted = _predicted(snapshot, estimate, placed)
            value[placed.rows] = placed.in_table_units(predicted.value)
            std[placed.rows] = predicted.std / np.abs(placed.unit)
        return Uncertain(value, std)


def difference(measurements: Measurements, rows: Ints, first: Floats, second: Floats) -> Floats:
    """Subtract two values for each of these rows. Angles differ by half a turn at most."""
    is_angle = np.isin(measurements.kind[rows], (ANGLE, CURRENT_ANGLE))
    return np.where(is_angle, np.degrees(wrapped(np.radians(first - second))), first - second)
