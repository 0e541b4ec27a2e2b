"""The test for meters that are swapped or at another bus, which series and `check_model` share."""

import numpy as np

from ..assumptions.meters import MISPLACED
from ..linalg.arrays import Floats
from ..prior.tails import log_density


def misfit_at(value: Floats, expected: Floats, variance: Floats) -> Floats:
    """Return minus the log density of a meter's value at a place, from what is expected there.

    The arguments broadcast. A place of infinite variance has nothing to say, and gives 0.
    """
    is_known = variance < np.inf
    variance = np.where(is_known, variance, 1.0)
    misfit = np.log(variance) / 2 - log_density((value - expected) ** 2 / variance)
    return np.where(is_known, misfit, 0.0)


def log_odds_of_place(places: int) -> float:
    """Return the log odds that a given meter is really at a given place, out of `places`."""
    return float(np.log(MISPLACED / places))
