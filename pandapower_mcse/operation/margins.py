"""The margin that many limits need for one risk, where their errors move together."""

import numpy as np
import scipy.special

from ..analysis.risk import deviations, tail_beyond
from ..linalg.arrays import Floats

_FAR = 3.0  # Gaussian deviations beyond the nearest limits, from which one adds no risk
_MOST_LIMITS = 1500
_LEAST_DRAWS = 4000
_EXPECTED_BREAKS = 40  # among the draws


def _as_gaussian(distance: Floats) -> Floats:
    """Convert distances to the standard deviations of a Gaussian that have the same probability."""
    return -scipy.special.ndtri(tail_beyond(distance).clip(1e-30))


def joint_deviations(risk: float, errors: Floats, distance: Floats, present: float) -> float:
    """Return the margin at which all limits together have this risk of being broken.

    The limits are so many deviations away, now that the margin is `present`. Those that bind move
    with the margin, and the others keep their lead. `errors` has draws of each one's error.
    Errors along a feeder move together, so the sum of the single risks would waste room.
    """
    lead = np.maximum(_as_gaussian(distance) - _as_gaussian(np.array(present)), 0)
    near = np.argsort(lead)[: min(np.count_nonzero(lead < _FAR), _MOST_LIMITS)]
    if not len(near):
        return present
    count = max(_LEAST_DRAWS, int(_EXPECTED_BREAKS / risk))
    draws = np.random.default_rng(0).standard_normal((errors.shape[1], count // 2), np.float32)
    errors = errors[near] / (np.linalg.norm(errors[near], axis=1, keepdims=True) + 1e-30) @ draws
    worst = [np.max(sign * errors - lead[near, None], axis=0) for sign in (1, -1)]
    gaussian = max(np.quantile(worst, 1 - risk), scipy.special.ndtri(1 - risk))
    return deviations(float(scipy.special.ndtr(-gaussian)))
