"""A power flow by injected currents, for many cases at once around one state.

The admittances are factorised once. Each sweep finds the currents that the powers draw at the
present voltages, and then the voltages that those cause. Arrays have a column for each case.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import Complexes, Ints, marked
from .admittances import Grid
from .connections import across
from .three_phases import unbalance_nodes

_MOST_SWEEPS = 40
_TOLERANCE = 1e-6  # p.u.


class Outlets(NamedTuple):
    """Places at which power is fed in."""

    voltage: scipy.sparse.csr_array  # (outlets, nodes): gives the voltage across each
    current: scipy.sparse.csr_array  # (nodes, outlets): where each one's current goes

    @classmethod
    def at(cls, grid: Grid, node: Ints, connection: Ints) -> "Outlets":
        """Build the outlets of the injections that count to these nodes."""
        if grid.phases == 1:
            nodes = node[:, None]
            voltage_sign = current_sign = np.ones(nodes.shape)
        else:
            nodes, voltage_sign, current_sign = across(grid, node, connection)
        cells = np.arange(len(node)).repeat(nodes.shape[1]), nodes.ravel()
        shape = len(node), grid.size
        return cls(
            scipy.sparse.csr_array((voltage_sign.ravel(), cells), shape),
            scipy.sparse.csr_array((current_sign.ravel(), cells), shape).T.tocsr(),
        )

    def within(self, nodes: Ints, which: Ints | slice = slice(None)) -> "Outlets":
        """Return some of them, in the numbering of these nodes, at which they must lie."""
        return Outlets(self.voltage[which][:, nodes], self.current[nodes][:, which])

    def currents(self, power: Complexes, voltage: Complexes) -> Complexes:
        """Return the current that these powers feed into each node, at these voltages."""
        return self.current @ np.conj(power / (self.voltage @ voltage))


class CurrentFlow:
    """The sources keep their voltages, and generators their reactive power.

    Attributes:
        admittance: (terminals, nodes).
        is_free: (nodes, 1): false where a source holds the voltage.
        matrix: The nodes' admittances, with a row of the identity for each that is held.
    """

    def __init__(self, grid: Grid, outlets: Outlets, power: Complexes, voltage: Complexes) -> None:
        """`voltage` is the grid's solution with these powers at these outlets."""
        terminals = grid.terminals
        self.admittance = scipy.sparse.csr_array(
            (terminals.admittance, terminals.node, terminals.indptr),
            (len(terminals.at), grid.size),
            copy=True,
        )
        unbalance = unbalance_nodes(grid.sites, len(grid.slack.node) if grid.phases > 1 else 0)
        held = np.concatenate((grid.slack.node, grid.sources.node, unbalance.ravel()))
        self.is_free = ~marked(grid.size, held)[:, None]
        free = scipy.sparse.diags_array(self.is_free.ravel().astype(float))
        self.matrix = free @ self.admittance[: grid.size] + (
            scipy.sparse.eye_array(grid.size) - free
        )
        self._factors = scipy.sparse.linalg.splu(self.matrix.tocsc())
        self.outlets = outlets
        self._voltage = voltage[:, None]
        self._fed = outlets.currents(power[:, None], self._voltage)

    def response(self, current: Complexes) -> Complexes:
        """Return the voltages that these further currents into the nodes add."""
        return self._factors.solve(current * self.is_free)

    def swept(self, current: Complexes) -> Complexes:
        """Return the voltages that result from these injected currents."""
        return self._voltage + self.response(current - self._fed)

    def solved(self, power: Complexes, start: Complexes | None = None) -> Complexes:
        """Return the voltages at these powers of the outlets;
        NaN for a case that has no solution.
        """
        voltage = self._voltage if start is None else start
        for _ in range(_MOST_SWEEPS):
            before = voltage
            voltage = self.swept(self.outlets.currents(power, voltage))
            step = np.abs(voltage - before).max(axis=0)
            if (step < _TOLERANCE).all():
                break
        return np.where(step < 100 * _TOLERANCE, voltage, np.nan)
