"""The power flow of a new connection, solved in its own district of the grid.

Inside the district the AC equations hold. The rest of the grid responds linearly, its loads
included, and is eliminated once for all of the district's sites. So the work for each site hardly
grows with the grid. Vectors are real here, with each node's two parts side by side.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from ..grid.admittances import Grid
from ..grid.current_flow import Outlets
from ..linalg.arrays import Complexes, Floats, Ints, distinct, marked
from .background import Background

_NODES = 192  # of one district


def districts_of(grid: Grid) -> list[Ints]:
    """Split the sites into groups that each hang together, as far as a depth-first walk does."""
    root = grid.sites  # above all slacks
    start, end = np.vstack((grid.ends, [(root, site) for site in grid.slack_sites])).T
    links = scipy.sparse.csr_array((np.ones(len(end)), (start, end)), (root + 1, root + 1))
    order = scipy.sparse.csgraph.depth_first_order(links, root, directed=False)[0][1:]
    return np.array_split(order, -(-grid.sites * grid.phases // _NODES))


def _real(values: Complexes) -> Floats:
    return np.stack((values.real, values.imag), axis=1).reshape(2 * len(values), values.shape[1])


def _complex(values: Floats) -> Complexes:
    return values[::2] + 1j * values[1::2]


def _parts_of(nodes: Ints) -> Ints:
    return (2 * nodes[:, None] + np.arange(2)).ravel()


class LinearisedFlow:
    """A background's nodal currents, linearised in the voltages.

    Attributes:
        of_loads: The injections' currents change by this matrix times the conjugate of the change.
        jacobian: The currents that it takes to change the voltages.
    """

    def __init__(self, background: Background) -> None:
        self.background = background
        flow = background.flow
        outlets = flow.outlets
        slope = -np.conj(background.power / (outlets.voltage @ background.voltage) ** 2)
        self.of_loads = outlets.current @ scipy.sparse.diags_array(slope) @ outlets.voltage
        of_free = scipy.sparse.diags_array(1.0 * flow.is_free.ravel()) @ self.of_loads
        blocks = (
            (flow.matrix.real, [[1, 0], [0, 1]]),
            (flow.matrix.imag, [[0, -1], [1, 0]]),
            (of_free.real, [[-1, 0], [0, 1]]),
            (of_free.imag, [[0, -1], [-1, 0]]),
        )
        parts = [scipy.sparse.kron(part, block, format="csr") for part, block in blocks]
        self.jacobian = scipy.sparse.csr_array(sum(parts))


class District:
    """A part of a grid. Arrays of voltages and currents are (its nodes, cases).

    Attributes:
        nodes: Its nodes, in ascending order.
        border: The positions among them of those that the rest of the grid is connected to.
    """

    def __init__(self, whole: LinearisedFlow, grid: Grid, sites: Ints) -> None:
        background = whole.background
        is_inside = marked(grid.sites, sites)[grid.site]
        self.nodes = np.flatnonzero(is_inside)
        self._outside = np.flatnonzero(~is_inside)
        self._is_free = background.flow.is_free[self.nodes]
        self._voltage = background.voltage[self.nodes, None]
        self._of_loads = whole.of_loads[self.nodes][:, self.nodes]
        present = np.flatnonzero(np.diff(background.flow.outlets.voltage[:, self.nodes].indptr))
        self._outlets = background.flow.outlets.within(self.nodes, present)
        self._power = background.power[present, None]
        self._present = self._outlets.currents(self._power, self._voltage)

        inner = _parts_of(self.nodes)
        outer = _parts_of(self._outside)
        of_inner = whole.jacobian[inner]
        of_outer = whole.jacobian[outer]
        coupling = of_outer[:, inner]
        self.border = distinct(coupling.indices // 2)
        matrix = of_inner[:, inner].toarray()
        self._spreading = -coupling[:, _parts_of(self.border)].toarray()
        if len(self.border):
            rest = scipy.sparse.linalg.splu(of_outer[:, outer].tocsc())
            self._spreading = rest.solve(self._spreading)
            matrix[:, _parts_of(self.border)] += of_inner[:, outer] @ self._spreading
        self._factors = scipy.linalg.lu_factor(matrix)

    def response(self, current: Complexes) -> Complexes:
        """Return the changes of voltage that these further currents cause, to first order."""
        right_side = _real(current * self._is_free)
        return _complex(scipy.linalg.lu_solve(self._factors, right_side, check_finite=False))

    def swept(self, outlets: Outlets, power: Complexes, change: Complexes) -> Complexes:
        """Return a better change of the voltages than this one, with these powers added."""
        voltage = self._voltage + change
        of_loads = self._outlets.currents(self._power, voltage) - self._present
        beyond_linear = of_loads - self._of_loads @ change.conj()
        return self.response(outlets.currents(power, voltage) + beyond_linear)

    def spread(self, change: Complexes, nodes: Ints) -> Complexes:
        """Return the change of these nodes' voltages that a change of the district's
        voltages causes.
        """
        is_inside = np.isin(nodes, self.nodes)
        spread = np.empty((len(nodes), change.shape[1]), complex)
        spread[is_inside] = change[self.nodes.searchsorted(nodes[is_inside])]
        spreading = self._spreading[_parts_of(self._outside.searchsorted(nodes[~is_inside]))]
        spread[~is_inside] = _complex(spreading @ _real(change[self.border]))
        return spread
