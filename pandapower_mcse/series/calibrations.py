"""What the windows of a series have found of each meter: its gains, and its clock."""

from typing import NamedTuple

import numpy as np

from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from .sensor_history import SensorHistory

_CALIBRATED = {"v": MAGNITUDE, "p": ACTIVE, "q": REACTIVE, "i": CURRENT}


class Instruments(NamedTuple):
    """The error and the lag that its window has found for each reading's sensor, or NaN."""

    error: Floats  # the share by which it reads too much
    error_std: Floats  # and the standard deviation of that
    lag: Floats  # in steps


def _mean_by_meter(meter: Ints, values: Floats, wanted: Bools) -> Floats:
    wanted = wanted & np.isfinite(values)
    count = np.bincount(meter, wanted)
    return np.bincount(meter, np.where(wanted, values, 0)) / np.where(count > 0, count, np.nan)


def calibration_columns(history: SensorHistory, instruments: Instruments) -> dict[str, Floats]:
    """Return these columns of `SeriesResult.meters`. `instruments` is by row of the table.

    Windows and phases are averaged, and so are their error bars: they share most of their error.
    """
    error, error_std, lag = (values[history.row] for values in instruments)
    columns = {}
    for name, kind in _CALIBRATED.items():
        is_kind = history.kind == kind
        columns[f"{name}_error_percent"] = 100 * _mean_by_meter(history.meter, error, is_kind)
        columns[f"{name}_error_percent_std"] = 100 * _mean_by_meter(
            history.meter, error_std, is_kind
        )
    return columns | {"steps_late": _mean_by_meter(history.meter, lag, np.ones(len(lag), bool))}
