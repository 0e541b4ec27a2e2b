"""Reads an earlier estimate back from a net's result tables."""

import numpy as np

from ..grid.network import Network
from ..grid.state import state_of
from ..linalg.arrays import Floats
from .net import Net


def estimated_voltages(net: Net, network: Network) -> Floats | None:
    """Return the voltage part of a state from `res_bus_est`, if that table has all live buses."""
    grid = network.grid
    live = network.bus_node >= 0
    table = net.get("res_bus_est" if grid.phases == 1 else "res_bus_3ph_est")
    phases = [""] if grid.phases == 1 else ["_a", "_b", "_c"]
    names = [form.format(x) for x in phases for form in ("vm{}_pu", "va{}_degree")]
    if table is None or not set(names) <= set(table.columns):
        return None
    polar = table.reindex(network.bus_labels[live])[names].to_numpy(float)
    magnitude, degrees = polar.reshape(-1, 2)[network.bus_phases[live].ravel()].T
    if not (np.isfinite(degrees) & (magnitude > 0)).all():
        return None
    voltage = grid.start.copy()
    node = network.bus_nodes
    change = np.ones(grid.size, complex)
    change[node] = magnitude * np.exp(1j * np.radians(degrees)) / voltage[node]
    # Inner nodes, such as star points, move with a neighbour.
    ends = grid.nodes_at(grid.ends.T).reshape(2, -1)
    for here, there in ends, ends[::-1]:
        inner = ~np.isin(here, node) & np.isin(there, node)
        change[here[inner]] = change[there[inner]]
    if grid.phases > 1:  # and so do the phases that are not there, and the neutrals
        first = 3 * np.arange(grid.sites) + np.argmax(grid.phases_at(np.arange(grid.sites)), axis=1)
        follows = ~grid.exists[: grid.size] | np.isin(np.arange(grid.size), grid.neutral_node)
        change[follows] = change[first[grid.site[follows]]]
    return state_of(voltage * change, 0)
