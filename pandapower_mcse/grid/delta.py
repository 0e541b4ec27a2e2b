"""Injections between two phases. As in pandapower, their a, b and c stand for ab, bc and ca."""

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.sparse import Rows
from .admittances import Grid
from .quantities import Evaluated, MeasurementFunctions, Quantities
from .state import Injections, voltage_of


class WithDeltas(MeasurementFunctions):
    """Corrects the nodes' balances, which are its first rows, from wye to delta."""

    def __init__(self, grid: Grid, quantities: Quantities, injections: Injections) -> None:
        super().__init__(grid, quantities)
        assert injections.triples is not None
        deltas = injections.triples.injection[injections.triples.is_delta]
        self._node = injections.node[deltas]
        self._power = grid.size + deltas
        # Each phase's balance depends on five pairs of the state.
        pairs = (
            self._power,
            np.roll(self._power, 1, axis=1),  # of the phase before
            self._node,
            np.roll(self._node, -1, axis=1),  # of the next phase
            np.roll(self._node, 1, axis=1),
        )
        columns = (2 * np.stack(pairs, axis=2)[..., None] + np.arange(2)).reshape(-1, 1, 10)
        self._rows = 2 * self._node.reshape(-1, 1) + np.arange(2)
        # Its values say where each slope is found: among the wye's, or among the added ones.
        numbered = Rows(self.indptr, self.columns, np.arange(len(self.columns)))
        added = len(self.columns) + np.arange(2 * columns.size)
        self._merged = numbered.with_entries(
            self._rows.repeat(10), columns.repeat(2, axis=1).ravel(), added
        )
        self.indptr = self._merged.indptr
        self.columns = self._merged.columns

    def __call__(self, state: Floats) -> Evaluated:
        """Their values and Jacobian at this state."""
        value, rows = super().__call__(state)
        voltage = voltage_of(state, self.grid.size)[self._node]
        magnitude = state[2 * self._node + 1]
        power = state[2 * self._power] + 1j * state[2 * self._power + 1]
        before = np.roll(power, 1, axis=1)
        # The shares of these two powers that enter at this phase.
        u = voltage / (voltage - np.roll(voltage, -1, axis=1))
        w = voltage / (voltage - np.roll(voltage, 1, axis=1))
        np.add.at(value, self._rows, (power * (1 - u) - before * w).reshape(-1, 1).view(float))
        of_next = power * u * (1 - u)
        of_before = before * w * (1 - w)
        slopes = [1 - u, 1j * (1 - u), -w, -1j * w]
        for change, shift in (-of_next - of_before, 0), (of_next, -1), (of_before, 1):
            slopes += [1j * change, change / np.roll(magnitude, shift, axis=1)]
        added = np.stack(slopes, axis=2).reshape(-1, 1, 10)
        values = np.append(rows.values, np.hstack((added.real, added.imag)))
        return Evaluated(value, self._merged._replace(values=values[self._merged.values]))
