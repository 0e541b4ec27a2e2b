"""The paper's linear power flow (2d) as dense, labelled matrices, for other completion methods."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg

from ..errors import InputError
from ..grid.network import Network
from ..linalg.arrays import Complexes, Ints
from ..prior.ratings import SLACK

_MOST_BUSES = 5000  # A and C then take 1.2 GB


class LinearPowerFlow(NamedTuple):
    """The power flow linearised at no load, in per unit and with feeding positive.

    Let x be the column P of the matrix M, followed by its column Q. Then the voltages are `w + A @
    x`, their magnitudes are `abs(w) + C @ x`, and the power that the slacks feed in is `s0 + B @
    x`.

    Attributes:
        w: The complex voltages at no load, by row of M.
        A: The complex slopes of the voltages, with columns (quantity, bus).
        C: The real slopes of their magnitudes, with the same columns.
        s0: The complex power of each slack bus at no load.
        B: The complex slopes of those powers, with the same columns.
    """

    w: pd.Series
    A: pd.DataFrame
    C: pd.DataFrame
    s0: pd.Series
    B: pd.DataFrame


def slack_buses(network: Network) -> Ints:
    """Return the positions of the buses at which a live slack stands."""
    elements = network.elements
    return np.unique(elements.bus[network.live_elements & (elements.role == SLACK)])


def rows_of_matrix(network: Network) -> Ints:
    """Return the positions of the buses that are rows of M: the live buses without a slack."""
    return np.setdiff1d(np.flatnonzero(network.bus_node >= 0), slack_buses(network))


def _by_powers(by_conjugate_power: Complexes) -> Complexes:
    """Convert slopes by conj(s) = P - jQ to slopes by P, followed by slopes by Q."""
    return np.hstack((by_conjugate_power, -1j * by_conjugate_power))


def linear_power_flow_of(network: Network) -> LinearPowerFlow:
    """Solve Y_LL (v - w) = conj(s) / conj(w) for a unit of power at each row of M."""
    grid = network.grid
    buses = rows_of_matrix(network)
    if len(buses) > _MOST_BUSES:
        raise InputError(f"the matrices are dense, and so are limited to {_MOST_BUSES} buses")
    if len(grid.sources.node):
        raise InputError("an xward holds an inner voltage, which the model (2d) has no place for")
    _, indptr, node_of_entry, values = grid.terminals
    admittance = scipy.sparse.csr_array((values, node_of_entry, indptr))[: grid.size]
    admittance /= network.base_mva
    node = network.bus_node[buses]
    slack = grid.slack.node
    free = np.setdiff1d(np.arange(grid.size), slack)
    current = np.zeros((grid.size, len(buses)), complex)
    current[node, np.arange(len(buses))] = 1 / grid.no_load[node].conj()
    rise = np.zeros_like(current)
    rise[free] = scipy.sparse.linalg.splu(admittance[free][:, free].tocsc()).solve(current[free])

    w = grid.no_load[node]
    of_voltages = _by_powers(rise[node])
    of_magnitudes = ((w.conj() / np.abs(w))[:, None] * of_voltages).real
    # A bus that is fused with a slack's feeds that slack directly.
    slack_current = _by_powers(admittance[slack] @ rise - current[slack])
    slack_voltage = grid.no_load[slack]
    at_no_load = slack_voltage * (admittance[slack] @ grid.no_load).conj()

    rows = network.bus_labels[buses]
    columns = pd.MultiIndex.from_product((["p_pu", "q_pu"], rows), names=("quantity", "bus"))
    at_slacks = slack_buses(network)
    sites, first = np.unique(network.bus_node[at_slacks], return_index=True)
    slacks = network.bus_labels[at_slacks[first][sites.searchsorted(slack)]]
    return LinearPowerFlow(
        w=pd.Series(w, rows),
        A=pd.DataFrame(of_voltages, rows, columns),
        C=pd.DataFrame(of_magnitudes, rows, columns),
        s0=pd.Series(at_no_load, slacks),
        B=pd.DataFrame(slack_voltage[:, None] * slack_current.conj(), slacks, columns),
    )
