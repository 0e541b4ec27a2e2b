"""Learns how large each kind of model error is in each island, as far as the readings show it.

Where the ratios of the metered stations prove badly recorded, those of the others are too. This is
MacKay's update of a shared variance: the errors' sum of squares, over the effective number of them
that the readings determine. The assumed spread counts as a few more such errors. It is also
the least, since the branches with meters may be the well recorded ones.
"""

import numpy as np

from ..assumptions.equipment import LARGEST_MODEL_ERRORS, MODEL_ERROR_WEIGHT
from ..grid.model_errors import KINDS
from ..linalg.arrays import Floats
from .fit import Fit

_NOTABLE = 2.0  # the factor on a variance from which a new fit is worth its time
_LARGEST = np.array(LARGEST_MODEL_ERRORS)


def _group_sums(fit: Fit, values: Floats) -> Floats:
    """Return for each parameter the sum of these values over all of its kind and island."""
    parameters = fit.equations.grid.model_errors.parameters
    group = len(KINDS) * parameters.island + parameters.kind
    return np.bincount(group, values)[group]


def learn_model_spreads(fit: Fit) -> bool:
    """Widen the fit's model errors as far as its last solve calls for, if that is notably more.

    Returns whether it has, in which case the fit has to be solved again.
    """
    now = fit.model_variance
    if not len(now):
        return False
    rows = fit.equations.model_errors
    squares = _group_sums(fit, now * fit.multipliers[rows] ** 2)  # in units of `now`
    if not np.count_nonzero(squares > (_NOTABLE - 1) * MODEL_ERROR_WEIGHT):
        return False  # which spares the variances
    parameters = fit.equations.grid.model_errors.parameters
    assumed = parameters.spread**2
    determined = _group_sums(fit, (now * fit.solver.multiplier_variances(rows)).clip(0, 1))
    variance = (MODEL_ERROR_WEIGHT * assumed + squares * now) / (MODEL_ERROR_WEIGHT + determined)
    of_kind = np.array(fit.equations.network.assumptions.of_model)[parameters.kind]
    largest = assumed * np.maximum(_LARGEST[parameters.kind] / of_kind, 1) ** 2
    variance = variance.clip(assumed, largest)
    if not np.count_nonzero(variance > _NOTABLE * now):
        return False
    fit.model_variance = variance
    fit.variance = fit.variance.copy()
    fit.variance[rows] = variance
    return True
