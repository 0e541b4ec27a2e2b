"""What a learned prior keeps of the net: its elements in order, and the span behind each meter."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse.csgraph

from ..grid.admittances import Grid
from ..grid.network import SIDES, Network
from ..grid.tree import Tree
from ..linalg.arrays import Complexes, Floats, Ints
from ..nets.elements import INJECTING
from ..prior.ratings import LOAD, SLACK
from ..readings.measurements import SIDE_NAMES, TABLES

UNRATED = 1e-6  # MVA, the size of an element that has none


class Layout(NamedTuple):
    elements: Ints  # (elements, 3): table, index and bus. A bus without any stands for itself
    sizes: Floats
    meters: Ints  # (meters, 4): table, index, side or -1, and the bus there
    spans: Ints  # (meters, 2); empty where it covers no definite elements
    sign: Floats  # that makes its reading the power drawn by the span
    no_load: Complexes  # what the span's branches draw without load
    impedance: Complexes  # and with load, for each MVA squared


def identities(network: Network) -> Ints:
    """Of all elements and then all buses, as in `Layout.elements`."""
    buses, labels = np.asarray(network.bus_labels, np.int64), network.element_labels
    names = list(network.elements.first)
    table = np.repeat([TABLES.index(name) for name in names], [len(labels[n]) for n in names])
    index = np.concatenate([np.asarray(labels[name], np.int64) for name in names])
    own = np.column_stack((table, index, buses[network.elements.bus]))
    return np.vstack((own, np.column_stack((0 * buses, buses, buses))))


def find(rows: Ints, among: Ints) -> Ints:
    """Each row's position there, or -1."""
    return pd.MultiIndex.from_arrays(among.T).get_indexer(pd.MultiIndex.from_arrays(rows.T))


def names_of(elements: Ints) -> list[str]:
    return [f"{TABLES[table]} {index}" for table, index, _ in elements.tolist()]


def _subtrees(grid: Grid, tree: Tree) -> tuple[Ints, Ints, np.ndarray]:
    """By site: its rank in depth-first order, the rank after its subtree, if that hangs free."""
    parent, every = np.array(tree.parent[:-1]), np.arange(grid.sites)
    links = scipy.sparse.csr_array((np.ones(grid.sites), (parent, every)), (grid.sites + 1,) * 2)
    order = scipy.sparse.csgraph.depth_first_order(links, tree.root, return_predecessors=False)
    rank = np.argsort(order)
    low, high, end = rank.copy(), rank.copy(), rank + 1
    for one, other in grid.ends[tree.chords].tolist():
        low[[one, other]] = np.minimum(low[[one, other]], rank[[other, one]])
        high[[one, other]] = np.maximum(high[[one, other]], rank[[other, one]])
    for site in order[:0:-1].tolist():
        up = tree.parent[site]
        low[up], high[up], end[up] = (
            min(low[up], low[site]),
            max(high[up], high[site]),
            max(end[up], end[site]),
        )
    return rank, end, (low >= rank) & (high < end)


def read_layout(network: Network) -> Layout:
    grid, elements, tree = network.grid, network.elements, Tree(network.grid)
    rank, end, is_free = _subtrees(grid, tree)
    buses, live = len(network.bus_labels), network.live_elements
    bus, is_slack = np.append(elements.bus, np.arange(buses)), elements.role == SLACK
    bare = (network.bus_node >= 0) & ~np.isin(np.arange(buses), elements.bus[live])
    bare &= not (elements.role == LOAD).any()
    own = np.flatnonzero(np.append(live & ~is_slack, bare))
    at_slack = np.isin(np.arange(buses), elements.bus[live & is_slack])
    place = np.where(
        network.bus_node < 0,
        -1,
        (2 * rank[network.bus_node] + ~at_slack) * buses + np.arange(buses),
    )
    own = own[np.argsort(place[bus[own]], kind="stable")]
    order, every = place[bus[own]], identities(network)
    sizes = np.maximum(np.append(elements.nominal, np.zeros(buses))[own], UNRATED)

    # Losses, were a span's load spread as its ratings are.
    first, last = (np.searchsorted(order, 2 * buses * ranks) for ranks in (rank, end))
    behind = np.append(0, np.cumsum(sizes))
    behind, above = behind[last] - behind[first], np.array(tree.above)
    terminals = grid.terminals
    matrix = scipy.sparse.csr_array(
        (terminals.admittance, terminals.node, terminals.indptr), (len(terminals.at), grid.size)
    )
    idle = grid.no_load[terminals.at] * np.conj(matrix @ grid.no_load)
    ohms, fed = np.zeros(grid.sites + 1, complex), np.flatnonzero(above >= 0)
    if len(fed):
        ohms[fed] = 1 / matrix[grid.size + 2 * above[fed] + tree.child_side[above[fed]], fed]
    running = np.append(0, np.cumsum((ohms * behind**2)[np.argsort(rank)]))
    below = (running[end] - running[rank + 1]) / np.maximum(behind, UNRATED) ** 2

    # By element, then by bus. A slack's meter is the head of its island.
    position = np.full(len(every), -1)
    position[own] = np.arange(len(own))
    spans = np.column_stack((position, position + 1)) * (position >= 0)[:, None]
    spans[-buses:] = np.column_stack(
        [np.searchsorted(order, place, side) for side in ("left", "right")]
    )
    sign = np.array([1.0 - 2 * INJECTING.get(name, (0, False))[1] for name in TABLES])[every[:, 0]]
    no_load, impedance = np.zeros((2, len(every)), complex)
    for row in np.flatnonzero(live & is_slack):
        site, both = network.bus_node[bus[row]], [row, len(live) + bus[row]]
        alone = (
            is_free[site]
            and np.sum(live & is_slack & (network.bus_node[elements.bus] == site)) == 1
        )
        spans[both] = alone * np.array([[first[site], last[site]], [spans[both[1], 1], last[site]]])
        sign[both], no_load[both], impedance[both] = (1, -1), idle[site], below[site]
    parts = [(np.insert(every, 2, -1, axis=1), spans, sign, no_load, impedance)]

    for name, table in network.branches.items():
        for side, word in enumerate(SIDES[name]):
            terminal = table.terminal[:, side]
            branch, own_end = np.divmod(np.maximum(terminal - grid.size, 0), 2)
            if not len(grid.ends):
                continue
            site, at_child = (
                grid.ends[branch, tree.child_side[branch]],
                own_end == tree.child_side[branch],
            )
            covers = (terminal >= 0) & (above[site] == branch) & is_free[site]
            sign = np.where(at_child, -1.0, 1.0)
            keys = np.broadcast_arrays(
                TABLES.index(name),
                np.asarray(table.labels, np.int64),
                SIDE_NAMES.index(word),
                table.bus[:, side],
            )
            spans = np.column_stack((first[site], last[site])) * covers[:, None]
            parts.append(
                (
                    np.column_stack(keys),
                    spans,
                    sign,
                    sign * idle[terminal],
                    below[site] + ~at_child * ohms[site],
                )
            )
    return Layout(every[own], sizes, *(np.concatenate(field) for field in zip(*parts)))
