"""How far loads scatter around their class, where meters have not shown it yet.

A rating's relative spread suits a load of many customers. A house also switches appliances, and a
rating may be only the size of its connection. Both are believed until metered loads speak.
"""

from typing import NamedTuple

import numpy as np

from ..assumptions.customers import CAPACITY_LEVEL, HOUSEHOLD_METERS, UNRATED_SPREAD
from ..linalg.arrays import Bools, Floats
from .ratings import Ratings


class HouseholdWeights(NamedTuple):
    """The weights on the moments of `Ratings`. Arrays are (islands, classes)."""

    of_classes: Floats
    of_appliances: Floats


def _shown_appliances(ratings: Ratings, size: Floats, loads: Bools, deviation: Floats) -> Floats:
    """Return by island the weight of the appliances that explains what these loads scatter by."""
    island = ratings.island[loads]
    of_load = size[island]
    relative = np.einsum("ic,ic,ic->i", ratings.class_moments[loads, 0], of_load, of_load)
    appliances = np.einsum("ic,ic->i", ratings.appliance_moments[loads, 0], of_load)
    # No single load counts for more than an appliance's worth of evidence.
    excess = np.minimum(deviation[loads] ** 2 - relative, HOUSEHOLD_METERS * appliances)
    total = np.bincount(island, appliances, ratings.islands)
    return np.bincount(island, excess, ratings.islands) / (total + 1e-300)


def household_spreads(
    ratings: Ratings, size: Floats, is_running: Bools, deviation: Floats | None
) -> HouseholdWeights:
    """Return the weights for classes of this `size`, with meters at the injections that run.

    `deviation` has those meters' P less what is expected, if they are to speak for appliances.
    """
    loads = is_running & ratings.teaches & (ratings.direction < 0)
    belief = np.exp(np.bincount(ratings.island, loads, ratings.islands) / -HOUSEHOLD_METERS)
    unused = np.maximum(1 - size / CAPACITY_LEVEL, 0) * ratings.are_households
    wider = 1 + (UNRATED_SPREAD**2 - 1) * belief[:, None] * unused
    if deviation is not None:
        belief = np.maximum(
            belief, np.minimum(_shown_appliances(ratings, size, loads, deviation), 1)
        )
    return HouseholdWeights(wider * size * size, belief[:, None] * size)
