"""Meters that show what no rating of their customer would explain."""

import numpy as np

from ..estimation.fit import Fit
from ..linalg.arrays import Bools

_FAR = 20.0  # times its expected size, from which a metered load is no longer that customer's


def unlike_their_customers(fit: Fit) -> Bools:
    """Mark the non-slack injections whose meter shows the wrong sign, or far too much power."""
    ratings = fit.model.ratings
    metered = fit.model.metered(fit.readings)
    value = metered.value[:, 0]
    expected = fit.expected_injections()[:, 0]
    spread = 1 / fit.prior.whitening[:, 0, 0]
    margin = np.maximum(5 * np.sqrt(metered.variance[:, 0]), 0.1 * spread)
    has_other_sign = ratings.direction * value < -margin
    is_far = (np.abs(value) > _FAR * (np.abs(expected) + spread)) & ratings.rated.all()
    return (has_other_sign | is_far) & (metered.variance[:, 0] < np.inf) & ~ratings.empty
