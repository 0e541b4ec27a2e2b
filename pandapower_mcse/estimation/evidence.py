"""Weighs rival fits of the same readings."""

from dataclasses import replace

import numpy as np

from ..linalg.arrays import Floats
from .fit import Alternative, Fit

_LEAST_PROBABILITY = 0.005  # of a rival that is kept as an alternative
_OTHER_SIGN = -4.0  # log odds


def _log_evidence(fit: Fit) -> float:
    """Loads are skewed: a whole class with the other sign is rarer than a symmetric law has it."""
    ratings = fit.model.ratings
    level = 1 + fit.factors[fit.model.workspace.factors] @ ratings.mixing.T  # (islands, classes)
    rated_mw = np.zeros(level.shape)
    np.add.at(rated_mw, ratings.island, np.abs(ratings.mean[:, 0]))
    mw = rated_mw * np.abs(level)
    reversed_share = np.sum(np.where(level < -0.1, mw, 0), axis=1) / (mw.sum(axis=1) + 1e-300)
    return fit.log_evidence() + _OTHER_SIGN * float(np.minimum(4 * reversed_share, 1).sum())


def likeliest(fits: list[Fit], log_prior: Floats | float = 0.0) -> Fit:
    """The most probable of these fits, with the others among its alternatives."""
    if len(fits) == 1:
        return fits[0]
    evidence = np.array([-np.inf if fit.failure else _log_evidence(fit) for fit in fits])
    evidence = np.nan_to_num(evidence + log_prior, nan=-1e300, neginf=-1e300)
    best = fits[int(np.argmax(evidence))]
    probabilities = np.exp(evidence - np.logaddexp.reduce(evidence))
    others = [
        Alternative(float(probability), fit.state - best.state)
        for probability, fit in zip(probabilities, fits)
        if fit is not best and probability > _LEAST_PROBABILITY and not fit.failure
    ]
    return replace(best, alternatives=(*best.alternatives, *others))
