"""Injections that do not lie between a phase and the neutral.

As in pandapower, a delta's a, b and c stand for ab, bc and ca.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import Rows
from .admittances import Grid
from .quantities import Evaluated, MeasurementFunctions, Quantities
from .state import DELTA, WYE, Injections, voltage_of


class _Across(NamedTuple):
    """Injections, each with the voltage sum(sign * v[node]). Arrays are (injections, 3)."""

    injection: Ints  # (injections,)
    node: Ints  # the first is the one that it counts to
    voltage_sign: Floats
    current_sign: Floats  # with which its current enters these nodes' balances


def _across(grid: Grid, injections: Injections) -> _Across:
    triples = injections.triples
    assert triples is not None
    is_chosen = triples.connection != WYE
    node = injections.node[triples.injection[is_chosen]]
    is_delta = (triples.connection[is_chosen] == DELTA)[:, None, None]
    following = np.roll(node, -1, axis=1)
    exists = grid.exists[node]
    first = node[:, :1] + np.argmax(exists, axis=1)[:, None]
    # The neutral's voltage is its own node's less the first phase's. See `conductors.py`.
    of_neutral = grid.neutral_node[grid.site[node]]
    to_earth = np.stack(np.broadcast_arrays(node, of_neutral, first), axis=2)
    nodes = np.where(is_delta, np.stack((node, following, node), axis=2), to_earth)
    voltage_sign = np.where(is_delta, [1.0, -1, 0], [1.0, 1, -1]) * np.ones(nodes.shape)
    current_sign = voltage_sign * (1, 1, 0)
    is_real = grid.exists[nodes].all(axis=2) & (nodes >= 0).all(axis=2)
    # One whose conductors are not there feeds nothing; one to an earthed neutral is a wye.
    is_wye = ~is_real & ~is_delta[..., 0]
    nodes[~is_real] = node[~is_real][:, None]
    voltage_sign[~is_real] = 1, 0, 0
    current_sign[~is_real] = 0
    return _Across(
        triples.injection[is_chosen][~is_wye],
        nodes[~is_wye],
        voltage_sign[~is_wye],
        current_sign[~is_wye],
    )


class WithConnections(MeasurementFunctions):
    """Corrects the nodes' balances, which are its first rows, from wye to the true connection."""

    def __init__(self, grid: Grid, quantities: Quantities, injections: Injections) -> None:
        super().__init__(grid, quantities)
        self._across = _across(grid, injections)
        node = self._across.node
        self._power = grid.size + self._across.injection
        # An injection enters two balances. Each depends on four pairs of the state.
        pairs = np.column_stack((self._power, node))
        columns = (2 * pairs[..., None] + np.arange(2)).reshape(-1, 1, 8)
        self._rows = (2 * node[:, :2, None] + np.arange(2)).reshape(-1, 4)
        # Its values say where each slope is found: among the wye's, or among the added ones.
        numbered = Rows(self.indptr, self.columns, np.arange(len(self.columns)))
        added = len(self.columns) + np.arange(4 * columns.size)
        self._merged = numbered.with_entries(
            self._rows.repeat(8), columns.repeat(4, axis=1).ravel(), added
        )
        self.indptr = self._merged.indptr
        self.columns = self._merged.columns

    def __call__(self, state: Floats) -> Evaluated:
        """Their values and Jacobian at this state.

        A power s at the voltage u brings s v / u into the balance of a node at the voltage v.
        """
        value, rows = super().__call__(state)
        _, node, voltage_sign, current_sign = self._across
        voltage = voltage_of(state, self.grid.size)[node]
        power = (state[2 * self._power] + 1j * state[2 * self._power + 1])[:, None]
        relative = voltage / np.sum(voltage_sign * voltage, axis=1, keepdims=True)
        share = (current_sign * relative)[:, :2]
        by_power = (1, 0) - share
        np.add.at(value, self._rows, (power * by_power).view(float))
        # (injections, balances, nodes): by the log of each node's voltage.
        by_log = (power * share)[..., None] * ((voltage_sign * relative)[:, None] - np.eye(2, 3))
        by_voltage = np.stack((1j * by_log, by_log / state[2 * node + 1][:, None]), axis=3)
        slopes = np.dstack((by_power, 1j * by_power, by_voltage.reshape(-1, 2, 6)))
        values = np.append(rows.values, np.stack((slopes.real, slopes.imag), axis=2))
        return Evaluated(value, self._merged._replace(values=values[self._merged.values]))
