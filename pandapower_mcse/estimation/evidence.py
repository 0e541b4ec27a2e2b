"""Weighs rival fits of the same readings."""

from dataclasses import replace

import numpy as np

from ..linalg.arrays import Floats
from .fit import Alternative, Fit

_LEAST_PROBABILITY = 0.005  # of a rival that is kept as an alternative


def likeliest(fits: list[Fit], log_prior: Floats | float = 0.0) -> Fit:
    """Return the most probable of these fits, with the others among its alternatives."""
    if len(fits) == 1:
        return fits[0]
    evidence = np.array([-np.inf if fit.failure else fit.log_evidence() for fit in fits])
    evidence = np.nan_to_num(evidence + log_prior, nan=-1e300, neginf=-1e300)
    best = fits[int(np.argmax(evidence))]
    probabilities = np.exp(evidence - np.logaddexp.reduce(evidence))
    others = [
        Alternative(float(probability), fit.state - best.state)
        for probability, fit in zip(probabilities, fits)
        if fit is not best and probability > _LEAST_PROBABILITY and not fit.failure
    ]
    return replace(best, alternatives=(*best.alternatives, *others))
