"""Where buses lie: along the feeder, and on a map."""

import json
from typing import Any

import networkx
import numpy as np
from pandapower.topology import create_nxgraph

from ..errors import InputError, listing
from ..grid.network import SIDES
from ..linalg.arrays import Floats, Ints
from .columns import column, in_service
from .net import Net


def feeding_tree(net: Net) -> tuple[Floats, Ints]:
    """Return each bus's distance in km from the nearest slack, and the bus before it, or -1."""
    graph = create_nxgraph(net)
    root = "all slacks"
    machines = net.gen[column(net.gen, "slack", default=False, dtype=bool)]
    for table in net.ext_grid, machines:
        buses = table.bus[in_service(table)]
        graph.add_edges_from(((root, bus) for bus in buses if bus in graph), weight=0.0)
    before, reached = networkx.dijkstra_predecessor_and_distance(graph, root)
    position = {bus: i for i, bus in enumerate(net.bus.index)}
    distance = np.array([reached.get(bus, np.nan) for bus in position], float)
    return distance, np.array([position.get(before.get(bus, [root])[0], -1) for bus in position])


def _point(cell: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(cell) if isinstance(cell, str) else cell)["coordinates"][:2]
        return float(x), float(y)
    except (KeyError, TypeError, ValueError):
        return np.nan, np.nan


def _tree_layout(parent: Ints) -> Floats:
    """Lay out a tree with depth to the right.

    Each leaf has its own row, and a bus that of its first leaf.
    """
    tree = networkx.DiGraph(zip(parent.tolist(), range(len(parent))))
    place = np.zeros((len(parent) + 1, 2))
    row = 0
    for bus in list(networkx.dfs_preorder_nodes(tree, -1))[1:]:
        place[bus] = place[parent[bus], 0] + 1, -row
        if tree.out_degree(bus) == 0:
            row += 1
    return place[:-1]


def bus_coordinates(net: Net, parent: Ints | None = None) -> tuple[Floats, bool]:
    """Return the geodata if all buses have it, or else a tree layout; and whether it is geodata.

    `parent` is the `feeding_tree`'s, if that is at hand.
    """
    if "geo" in net.bus:
        place = np.array([_point(cell) for cell in net.bus["geo"]])
        if np.isfinite(place).all() and np.ptp(place, axis=0).any():
            return place, True
    return _tree_layout(feeding_tree(net)[1] if parent is None else parent), False


def end_buses(net: Net, name: str, rows: Any) -> Ints:
    """Return the positions in net.bus (pieces, 2) between which these elements are drawn."""
    if absent := [row for row in rows if row not in net[name].index]:
        raise InputError(f"this is another net: it has no {name} {listing(absent)}")
    table = net[name].loc[rows]
    if name in SIDES:
        first, *others = (table[f"{side}_bus"] for side in SIDES[name])
        pairs = [(first, other) for other in others]
    elif name == "switch":
        pairs = [(table.bus, table.element.where(table.et == "b", table.bus))]
    else:
        bus = table.index if name == "bus" else table.bus
        pairs = [(bus, bus)]
    return np.concatenate(
        [np.stack([net.bus.index.get_indexer(end) for end in pair], axis=1) for pair in pairs]
    )
