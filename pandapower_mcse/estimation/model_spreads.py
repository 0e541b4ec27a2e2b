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


def _squares(fit: Fit) -> Floats:
    """Return the errors' sums of squares, in units of the variances of the last solve."""
    rows = fit.equations.model_errors
    return _group_sums(fit, fit.variance[rows] * fit.multipliers[rows] ** 2)


def learn_model_spreads(fit: Fit) -> bool:
    """Give the model errors the variances that the last solve calls for, if notably different.

    Returns whether it has, in which case the fit has to be solved again.
    """
    if not len(fit.model_variance):
        return False
    parameters = fit.equations.grid.model_errors.parameters
    assumed = parameters.spread**2
    may_grow = _squares(fit) > (_NOTABLE - 1) * MODEL_ERROR_WEIGHT
    if not np.count_nonzero(may_grow | (fit.model_variance != assumed)):
        return False  # which spares the variances

    rows = fit.equations.model_errors
    now = fit.variance[rows]
    shown = fit.with_free_sources()  # a source that is far off says nothing of the records
    determined = _group_sums(fit, (now * shown.solver.multiplier_variances(rows)).clip(0, 1))
    variance = MODEL_ERROR_WEIGHT * assumed + _squares(shown) * now
    variance /= MODEL_ERROR_WEIGHT + determined
    of_kind = np.array(fit.equations.network.assumptions.of_model)[parameters.kind]
    largest = assumed * np.maximum(_LARGEST[parameters.kind] / of_kind, 1) ** 2
    variance = variance.clip(assumed, largest)
    differs = np.abs(np.log(variance / fit.model_variance)) > np.log(_NOTABLE)
    if not np.count_nonzero(differs):
        return False
    fit.model_variance = np.where(differs, variance, fit.model_variance)
    fit.variance = fit.variance.copy()
    fit.variance[rows] = np.where(differs, variance, now)
    return True
