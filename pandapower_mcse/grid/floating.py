"""Newton steps and variances in a part of the grid that has no earth.

Only a faint admittance holds its voltages against earth. In the slopes of a balance of powers, the
mismatch of an unfinished iteration would swamp that. A balance of currents has no such term, and
the two agree at a solution.
"""

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import SparseRows
from .admittances import Grid
from .quantities import ANGLE, MAGNITUDE, Quantities


def entries_at_own_node(jacobian: SparseRows, nodes: Ints, size: int) -> Ints:
    """Return the entries (nodes, 4) of each node's P and Q, by its own angle and magnitude."""
    row = jacobian.row_of_entry[: jacobian.indptr[2 * size]]
    column = jacobian.columns[: len(row)]
    entry = np.flatnonzero(row >> 1 == column >> 1)
    entries = np.full(4 * size, -1)
    entries[2 * row[entry] + (column[entry] & 1)] = entry
    entries = entries.reshape(-1, 4)[nodes]
    return entries[entries.min(axis=1) >= 0]  # an extended ward's inner node has no balance of Q


def balance_currents(entries: Ints, state: Floats, value: Floats, jacobian: SparseRows) -> None:
    """Replace these nodes' slopes by the slopes of their current balance, times their voltage."""
    node = jacobian.columns[entries[:, 0]] >> 1
    p = value[2 * node]
    q = value[2 * node + 1]
    magnitude = state[2 * node + 1]
    jacobian.values[entries] -= np.stack((-q, p / magnitude, p, q / magnitude), axis=1)


def is_read_against_earth(grid: Grid, readings: Quantities) -> bool:
    """Tell whether a voltage to earth is read in a part that has no earth.

    The multiplier of the part's current into earth then has a variance near 1e18, which swamps
    every other entry of the inverse that is computed from it.
    """
    if not len(grid.floating):
        return False
    node = grid.terminals.at[readings.terminal]
    is_floating = (readings.terminal >= 0) & np.isin(node, grid.floating)
    is_voltage = (readings.kind == MAGNITUDE) | (readings.kind == ANGLE)
    return bool(np.any(is_floating & is_voltage))
