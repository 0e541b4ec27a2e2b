"""Finds the step to which each sensor's values are rounded."""

import numpy as np

from ..linalg.arrays import Bools, Floats
from .traces import Traces

_OFF_LATTICE = 0.03  # of a step: a value in other units may have been rounded once more
_REPEATS = 0.2  # the share of values that must repeat another, as rounded ones do
_COARSEST = 20.0  # standard deviations. Levels further apart are those of a switched load


def _fits(gaps: Floats, step: Floats | float) -> Bools:
    """Tell for each sensor whether all gaps between its sorted values are whole steps."""
    steps = gaps / step
    return np.sum(np.abs(steps - np.round(steps)) > _OFF_LATTICE, axis=0) == 0


def rounding_variance(traces: Traces) -> Floats:
    """Return the variance that each sensor's rounding adds to a reading; 0 if none shows.

    A sensor that hardly moves cannot show its step. It gets that of most others of its kind.
    """
    if len(traces.value) < 4:
        return np.zeros(len(traces.kind))
    gaps = np.diff(np.sort(traces.value, axis=0), axis=0)
    std_dev = np.sqrt(traces.variance.min(axis=0))
    differs = gaps > 1e-9 * std_dev
    step = np.where(differs, gaps, np.inf).min(axis=0)
    count = traces.seen.sum(axis=0)
    levels = differs.sum(axis=0) + 1
    is_fine = step < _COARSEST * std_dev
    repeats = levels <= (1 - _REPEATS) * count
    shows = (levels >= 3) & repeats & is_fine & _fits(gaps, step)
    rounding = np.where(shows, step, 0)

    for kind in np.unique(traces.kind[shows]):
        alike = traces.kind == kind
        if 2 * np.sum(shows & alike) >= np.sum(alike & (levels >= 3)):
            usual = float(np.quantile(step[shows & alike], 0.5, method="lower"))
            is_steady = alike & (levels < 3) & repeats & (usual < _COARSEST * std_dev)
            rounding[is_steady & _fits(gaps, usual)] = usual
    return rounding**2 / 12
