"""The table `residuals` of a snapshot or a series."""

import numpy as np
import pandas as pd

from ..analysis.snapshot import RESIDUAL_COLUMNS
from ..linalg.arrays import Ints
from ..readings.measurements import Measurements
from .limits import Uncertain
from .predictions import difference


def blank_residuals(rows: int) -> dict[str, np.ndarray]:
    """Return the columns that a fit fills in, blank for this number of rows."""
    return {name: np.full(rows, blank) for name, blank in RESIDUAL_COLUMNS.items()}


def rows_with_estimates(measurements: Measurements) -> Ints:
    """Return the rows that get an estimate: the readings, and the rows that are switched off."""
    return np.flatnonzero(measurements.is_sensor)


def residual_table(
    measurements: Measurements, of_fit: dict[str, np.ndarray], predicted: Uncertain
) -> pd.DataFrame:
    """Add to the fit's columns what is `predicted` for the `rows_with_estimates`."""
    rows = rows_with_estimates(measurements)
    std = np.full(len(measurements.labels), np.nan)
    std[rows] = predicted.std
    is_off = measurements.switched_off[rows]
    off = rows[is_off]
    estimate = predicted.value[is_off]
    of_fit["estimate"][off] = estimate
    of_fit["residual"][off] = difference(measurements, off, measurements.value[off], estimate)
    return pd.DataFrame(of_fit | {"estimate_std": std}, measurements.labels)
