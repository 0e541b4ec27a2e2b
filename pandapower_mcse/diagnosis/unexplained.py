"""The density of readings that a model does not explain: of wrong meters, and on dead elements."""

import numpy as np

from ..assumptions.meters import GROSS_SIZES_IN_CHECKS, LIFE_ON_DEAD_ELEMENT, UNSTEADY_FAULT
from ..estimation.fit import Fit
from ..linalg.arrays import Bools, Floats
from .averaging import Means

_LEAST_ERROR, _LARGEST_ERROR = GROSS_SIZES_IN_CHECKS
# A gross error's density times its size, in the units of a Gaussian's without the root of 2 pi.
_ANY_SIZE = np.sqrt(2 * np.pi) / (2 * np.log(_LARGEST_ERROR / _LEAST_ERROR))
_ALIVE = 5.0  # std_dev, from which a reading on a dead element shows life


def _of_any_error(error: Floats, means: Means, least: Floats | float = 0.0) -> Floats:
    """Return by reading the log density of its errors at all moments, if they may have any size.

    `least` is the square of the least size.
    """
    used = means.random < np.inf
    count = np.maximum(used.sum(axis=0), 1)
    error = np.where(used, error, 0)
    mean = error.sum(axis=0) / count
    noise = np.where(used, means.random, 0).sum(axis=0) / count + least + 1e-16
    level = np.maximum(mean**2, _LEAST_ERROR**2 * means.stated.max(axis=0) + least + 1e-16)
    swing = np.sum((error - mean * used) ** 2, axis=0) / np.maximum(count - 1, 1)
    log_sizes = np.log(count * level) + (count - 1) * np.log(np.maximum(swing, noise))
    return np.where(used.any(axis=0), count * np.log(_ANY_SIZE) - log_sizes / 2, 0)


def log_density_of_wrong(fits: list[Fit], means: Means, is_wrong: Bools) -> float:
    """Return the log density of the readings that the fits have left out as wrong.

    `means` are in the model's units.
    """
    equations = fits[0].equations
    error = np.array([fit.reading_residual() for fit in fits]) * (means.random < np.inf) * is_wrong
    # A voltage may be off by a constant. A flow is off by a ratio, or stuck, in P and Q alike.
    squares = np.append(np.mean(error**2, axis=0) * ~equations.is_per_unit, 0)
    squares[equations.meters] = squares[equations.meters].max(axis=1, keepdims=True)
    return float(_of_any_error(error, means, UNSTEADY_FAULT**2 * squares[:-1])[is_wrong].sum())


def log_density_of_dead(means: Means, is_dead: Bools, is_given: Bools) -> float:
    """Return the log density of sensors on dead elements.

    Those that are `is_given` count only by whether they show any value.
    """
    is_alive = (means.value**2 > _ALIVE**2 * means.stated) & (means.random < np.inf)
    of_life = LIFE_ON_DEAD_ELEMENT * np.count_nonzero(is_alive.any(axis=0) & is_dead)
    return float(_of_any_error(means.value, means)[is_dead & ~is_given].sum() + of_life)
