"""Readings of one injection's own power, which tell of it without the power flow."""

import numpy as np

from ..linalg.arrays import Floats, Ints, marked
from .configuration import Readings
from .quantities import Quantities
from .state import COMPONENTS, Injections


class DirectReadings:
    """Finds them among a list of quantities.

    Attributes:
        reading: Their positions in that list.
        cell: Beside that, twice the position among the non-slack injections, plus 1 for a Q.
    """

    def __init__(
        self, quantities: Quantities, injections: Injections, least_variance: Floats
    ) -> None:
        self._injections = injections
        self._least_variance = least_variance
        is_direct = (quantities.terminal < 0) & (quantities.summed == 1)
        is_direct[is_direct] = ~injections.is_slack[quantities.first[is_direct]]
        position = (~injections.is_slack).cumsum() - 1
        self._cell = 2 * position[quantities.first] + quantities.kind
        # Where the phases are unknown, the prior is about their sum and two contrasts. A reading
        # of one phase is then direct only together with those of the other two.
        self._of_one_phase = np.zeros(0, np.int64)
        if (triples := injections.triples) is not None:
            is_even = marked(injections.size, triples.injection[triples.is_even])[quantities.first]
            is_sum = quantities.stride > 0
            self._of_one_phase = (is_direct & is_even & ~is_sum).nonzero()[0]
            is_direct &= is_even == is_sum
        self.reading = is_direct.nonzero()[0]
        self.cell = self._cell[self.reading]

    def by_injection(self, readings: Readings) -> Readings:
        """Return the P and Q that each non-slack injection is read to feed in,
        as (injections, 2).
        """
        metered = self._combined(readings, self.reading)
        triples = self._injections.triples
        if len(self._of_one_phase) and triples is not None:
            phases = self._combined(readings, self._of_one_phase)
            whole = triples.injection[phases.used[triples.injection].all(axis=(1, 2))]
            metered.value[whole] = COMPONENTS @ phases.value[whole]
            metered.variance[whole] = COMPONENTS**2 @ phases.variance[whole]
        return metered

    def _combined(self, readings: Readings, rows: Ints) -> Readings:
        """Combine repeated readings by inverse variance."""
        cells = 2 * len(self._injections.non_slack)
        weight = 1 / np.maximum(readings.variance[rows], self._least_variance[rows])
        drawn = np.where(weight > 0, readings.value[rows], 0)
        total = np.bincount(self._cell[rows], weight, cells).reshape(-1, 2)
        weighted = np.bincount(self._cell[rows], weight * drawn, cells).reshape(-1, 2)
        variance = np.divide(1, total, out=np.full(total.shape, np.inf), where=total > 0)
        return Readings(-weighted / np.where(total > 0, total, 1), variance)
