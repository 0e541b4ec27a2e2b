"""Injections between two phases. As in pandapower, their a, b and c stand for ab, bc and ca."""

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.sparse import Rows
from .admittances import Grid
from .quantities import MeasurementFunctions, Quantities
from .state import Injections, voltage_of


class WithDeltas(MeasurementFunctions):
    """Corrects the nodes' balances, which are its first rows, from wye to delta."""

    def __init__(self, grid: Grid, quantities: Quantities, injections: Injections) -> None:
        super().__init__(grid, quantities)
        assert injections.triples is not None
        own = injections.triples.injection[injections.triples.is_delta]
        self._node, self._power = injections.node[own], grid.size + own
        # For each phase: its power and the one before; its voltage, the next, and the one before.
        pairs = [
            np.roll(part, shift, axis=1)
            for part, shifts in ((self._power, (0, 1)), (self._node, (0, -1, 1)))
            for shift in shifts
        ]
        columns = (2 * np.stack(pairs, axis=2)[..., None] + np.arange(2)).reshape(-1, 1, 10)
        self._rows = 2 * self._node.reshape(-1, 1) + np.arange(2)
        numbered = Rows(self.indptr, self.columns, np.arange(len(self.columns)))
        added = len(self.columns) + np.arange(2 * columns.size)
        self._merged = numbered.with_entries(
            self._rows.repeat(10), columns.repeat(2, axis=1).ravel(), added
        )
        self.indptr, self.columns = self._merged[:2]

    def __call__(self, state: Floats) -> tuple[Floats, Rows]:
        value, rows = super().__call__(state)
        voltage, magnitude = (
            voltage_of(state, self.grid.size)[self._node],
            state[2 * self._node + 1],
        )
        power = state[2 * self._power] + 1j * state[2 * self._power + 1]
        before = np.roll(power, 1, axis=1)
        # The shares of these two powers that enter at this phase.
        u, w = (voltage / (voltage - np.roll(voltage, shift, axis=1)) for shift in (-1, 1))
        np.add.at(value, self._rows, (power * (1 - u) - before * w).reshape(-1, 1).view(float))
        of_next, of_before = power * u * (1 - u), before * w * (1 - w)
        slopes = [1 - u, 1j * (1 - u), -w, -1j * w]
        for change, shift in (-of_next - of_before, 0), (of_next, -1), (of_before, 1):
            slopes += [1j * change, change / np.roll(magnitude, shift, axis=1)]
        added = np.stack(slopes, axis=2).reshape(-1, 1, 10)
        values = np.append(rows.values, np.hstack((added.real, added.imag)))
        return value, self._merged._replace(values=values[self._merged.values])
