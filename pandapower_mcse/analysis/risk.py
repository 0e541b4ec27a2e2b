"""The one law of an estimate's error, behind every probability, envelope and hosting capacity."""

import scipy.special

from ..assumptions.customers import LIMIT_TAILS
from ..linalg.arrays import Floats

# Student's t is scaled to have the 95 % band that the error bars state.
_SCALE = scipy.special.ndtri(0.975) / scipy.special.stdtrit(LIMIT_TAILS, 0.975)


def tail_beyond(distance: Floats) -> Floats:
    """Return the probability that an error exceeds `distance` standard deviations to one side."""
    return scipy.special.stdtr(LIMIT_TAILS, -distance / _SCALE)


def deviations(tail: float) -> float:
    """Return the standard deviations beyond which one side of an error has this probability."""
    return float(-_SCALE * scipy.special.stdtrit(LIMIT_TAILS, tail))
