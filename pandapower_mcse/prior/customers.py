"""What history expects of the customers at one moment. `history/nesting.py` says what those are."""

from typing import NamedTuple

import numpy as np

from ..assumptions.customers import HISTORY_PERSISTENT
from ..linalg.arrays import Complexes, Floats, Ints


class Expectation(NamedTuple):
    """The expected power of each customer at one moment, in injected MVA."""

    mean: Complexes  # NaN in Q without a history of it
    loadings: Floats  # (customers, factors), of P
    variance: Floats  # of P, beside the factors
    slope: Floats  # of Q in P
    reactive_variance: Floats  # beside that
    place: Ints
    phase: Ints

    @classmethod
    def mean_of(cls, moments: list["Expectation"]) -> "Expectation":
        """Return the expectation of the mean over these moments, whose errors partly persist."""

        def mean(name: str) -> Floats:
            return np.mean([getattr(moment, name) for moment in moments], axis=0)

        persistent = HISTORY_PERSISTENT + (1 - HISTORY_PERSISTENT) / len(moments)
        return moments[0]._replace(
            mean=mean("mean"),
            loadings=mean("loadings"),
            variance=persistent * mean("variance"),
            slope=mean("slope"),
            reactive_variance=persistent * mean("reactive_variance"),
        )
