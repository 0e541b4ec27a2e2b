"""Injections that do not lie between a phase and the neutral.

As in pandapower, a delta's a, b and c stand for ab, bc and ca.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints, side_by_side
from ..linalg.sparse import SparseRows
from .admittances import Grid
from .quantities import Evaluated, MeasurementFunctions, Quantities
from .state import DELTA, EARTH, WYE, Injections, voltage_of


class Across(NamedTuple):
    """The nodes that injections lie between: each has the voltage sum(sign * v[node]).

    Arrays are (injections, 3).
    """

    node: Ints  # the first is the one that it counts to
    voltage_sign: Floats
    current_sign: Floats  # with which its current enters these nodes' balances


def across(grid: Grid, node: Ints, connection: Ints) -> Across:
    """Return the nodes between which the injections at these nodes of a three-phase grid lie."""
    phases = grid.nodes_at(grid.site[node])
    following = phases[:, 0] + (node + 1) % 3
    first = phases[:, 0] + np.argmax(grid.exists[phases], axis=1)
    # The neutral's voltage is its own node's less the first phase's. See `conductors.py`.
    of_neutral = grid.neutral_node[grid.site[node]]
    is_delta = connection == DELTA
    is_to_earth = (connection == EARTH) & (of_neutral >= 0)
    nodes = node[:, None].repeat(3, axis=1)
    voltage_sign = np.tile([1.0, 0, 0], (len(node), 1))
    nodes[is_delta, 1] = following[is_delta]
    voltage_sign[is_delta] = 1, -1, 0
    nodes[is_to_earth, 1:] = side_by_side(of_neutral, first)[is_to_earth]
    voltage_sign[is_to_earth] = 1, 1, -1
    # One whose conductors are not there feeds nothing.
    is_there = grid.exists[nodes].min(axis=1, keepdims=True)
    current_sign = voltage_sign * (1, 1, 0) * is_there
    return Across(nodes, np.where(is_there, voltage_sign, (1, 0, 0)), current_sign)


class WithConnections(MeasurementFunctions):
    """Corrects the nodes' balances, which are its first rows, from wye to the true connection."""

    def __init__(
        self, grid: Grid, quantities: Quantities, width: int, injections: Injections
    ) -> None:
        super().__init__(grid, quantities, width)
        connection = injections.connection
        chosen = np.flatnonzero(connection != WYE)
        self._across = across(grid, injections.node[chosen], connection[chosen])
        node = self._across.node
        self._power = grid.size + chosen
        # An injection enters two balances. Each depends on four pairs of the state.
        pairs = np.column_stack((self._power, node))
        columns = (2 * pairs[..., None] + np.arange(2)).reshape(-1, 1, 8)
        self._rows = (2 * node[:, :2, None] + np.arange(2)).reshape(-1, 4)
        # Its values say where each slope is found: among the wye's, or among the added ones.
        numbered = SparseRows(self.indptr, self.columns, np.arange(len(self.columns)))
        added = len(self.columns) + np.arange(4 * columns.size)
        self._merged = numbered.with_entries(
            self._rows.repeat(8), columns.repeat(4, axis=1).ravel(), added
        )
        self.indptr = self._merged.indptr
        self.columns = self._merged.columns

    def __call__(self, state: Floats) -> Evaluated:
        """Return the quantities' values and Jacobian at this state.

        A power s at the voltage u brings s v / u into the balance of a node at the voltage v.
        """
        value, rows = super().__call__(state)
        node, voltage_sign, current_sign = self._across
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
