"""What a learned prior keeps of the net: its elements in order, and the span behind each meter."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..estimation.options import Options
from ..grid.admittances import Grid
from ..grid.network import SIDES, Network
from ..grid.tree import SpanningTree
from ..linalg.arrays import Bools, Complexes, Floats, Ints, marked, side_by_side
from ..nets.elements import INJECTING
from ..nets.net import Net
from ..nets.network import read_network
from ..prior.ratings import LOAD, SLACK
from ..readings.identities import identities
from ..readings.measurements import SIDE_CODES, TABLE_CODES, TABLES

UNRATED = 1e-6  # MVA, the size of an element that has none


class HistoryLayout(NamedTuple):
    """The fields from `meters` on are by place that a meter could have. The file has them all."""

    elements: Ints  # (elements, 3): table, index and bus. A bus without any stands for itself
    sizes: Floats
    meters: Ints  # (meters, 4): table, index, side or -1, and the bus there
    spans: Ints  # (meters, 2); empty where it covers no definite elements
    sign: Floats  # that makes its reading the power drawn by the span
    no_load: Complexes  # what the span's branches draw without load
    impedance: Complexes  # and with load, for each MVA squared


class _MeterSpans(NamedTuple):
    """The fields of `HistoryLayout` that describe meters, for some of the meters."""

    places: Ints
    spans: Ints
    sign: Floats
    no_load: Complexes
    impedance: Complexes


class _Subtrees(NamedTuple):
    """The subtree below each site."""

    rank: Ints  # in depth-first order
    end: Ints  # the rank after its subtree
    is_free: Bools  # whether no loop leads out of that


def _subtrees(grid: Grid, tree: SpanningTree) -> _Subtrees:
    parent = np.array(tree.parent[:-1])
    shape = (grid.sites + 1, grid.sites + 1)
    links = scipy.sparse.csr_array((np.ones(grid.sites), (parent, np.arange(grid.sites))), shape)
    order = scipy.sparse.csgraph.depth_first_order(links, tree.root, return_predecessors=False)
    rank = np.argsort(order)
    end = rank + 1
    # The lowest and highest rank that a chord from each subtree reaches.
    low = rank.copy()
    high = rank.copy()
    for ends in grid.ends[tree.chords].tolist():
        low[ends] = np.minimum(low[ends], rank[ends[::-1]])
        high[ends] = np.maximum(high[ends], rank[ends[::-1]])
    for site in order[:0:-1].tolist():
        above = tree.parent[site]
        low[above] = min(low[above], low[site])
        high[above] = max(high[above], high[site])
        end[above] = max(end[above], end[site])
    return _Subtrees(rank, end, (low >= rank) & (high < end))


class _Feeders:
    """Puts the elements in depth-first order, so that all behind any meter are neighbours."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._tree = SpanningTree(network.grid)
        self._subtrees = _subtrees(network.grid, self._tree)
        self._above = np.array(self._tree.above)
        self._slacks = network.live_elements & (network.elements.role == SLACK)
        self._put_in_order()
        self._model_losses()

    def _put_in_order(self) -> None:
        """Sort the elements depth first.

        `members` are positions among the elements and then the buses.
        """
        network = self._network
        elements = network.elements
        live = network.live_elements
        buses = len(network.bus_labels)
        is_bare = (network.bus_node >= 0) & ~marked(buses, elements.bus[live])
        is_bare &= not (elements.role == LOAD).any()  # only then may a bare bus draw power
        members = np.flatnonzero(np.append(live & ~self._slacks, is_bare))
        bus = np.append(elements.bus, np.arange(buses))[members]
        # Among the buses of a site, the slack's comes first.
        after_slack = np.where(marked(buses, elements.bus[self._slacks]), 0, 1)
        key = (2 * self._subtrees.rank[network.bus_node] + after_slack) * buses + np.arange(buses)
        self._key_of_bus = np.where(network.bus_node < 0, -1, key)
        order = np.argsort(self._key_of_bus[bus], kind="stable")
        self.members = members[order]
        self._keys = self._key_of_bus[bus[order]]
        self.sizes = np.maximum(np.append(elements.nominal, np.zeros(buses))[self.members], UNRATED)
        ranks = side_by_side(self._subtrees.rank, self._subtrees.end)
        self._span_of_site = np.searchsorted(self._keys, 2 * buses * ranks)

    def _model_losses(self) -> None:
        """Work out the losses that a span would have if its load were spread like its ratings."""
        grid = self._network.grid
        terminals = grid.terminals
        rank, end, _ = self._subtrees
        first, last = self._span_of_site.T
        running_size = np.append(0, np.cumsum(self.sizes))
        behind = running_size[last] - running_size[first]
        matrix = scipy.sparse.csr_array(
            (terminals.admittance, terminals.node, terminals.indptr), (len(terminals.at), grid.size)
        )
        self._no_load = grid.no_load[terminals.at] * np.conj(matrix @ grid.no_load)  # by terminal
        self._impedance_above = np.zeros(grid.sites + 1, complex)  # by site, and so is the next
        fed = np.flatnonzero(self._above >= 0)
        if len(fed):
            branch = self._above[fed]
            terminal = grid.size + 2 * branch + self._tree.child_side[branch]
            self._impedance_above[fed] = 1 / matrix[terminal, fed]
        running_loss = np.append(
            0, np.cumsum((self._impedance_above * behind**2)[np.argsort(rank)])
        )
        loss_below = running_loss[end] - running_loss[rank + 1]
        self._impedance_below = loss_below / np.maximum(behind, UNRATED) ** 2

    def at_elements_and_buses(self, every: Ints) -> _MeterSpans:
        """Describe the meters at elements and buses, whose identities are `every`."""
        buses = len(self._network.bus_labels)
        spans = np.zeros((len(every), 2), np.int64)
        spans[self.members] = np.arange(len(self.members))[:, None] + np.arange(2)
        spans[-buses:, 0] = np.searchsorted(self._keys, self._key_of_bus, "left")
        spans[-buses:, 1] = np.searchsorted(self._keys, self._key_of_bus, "right")
        sign_of_table = [-INJECTING[name].sign if name in INJECTING else 1 for name in TABLES]
        meters = _MeterSpans(
            places=np.insert(every, 2, -1, axis=1),
            spans=spans,
            sign=np.array(sign_of_table, float)[every[:, 0]],
            no_load=np.zeros(len(every), complex),
            impedance=np.zeros(len(every), complex),
        )
        for slack in np.flatnonzero(self._slacks).tolist():
            self._make_head_of_island(meters, slack)
        return meters

    def _make_head_of_island(self, meters: _MeterSpans, slack: int) -> None:
        """Let a slack's meter cover all that it feeds, and its bus's meter all beyond that bus."""
        network = self._network
        site_of_element = network.bus_node[network.elements.bus]
        site = site_of_element[slack]
        of_bus = len(self._slacks) + network.elements.bus[slack]
        both = [slack, of_bus]
        first, last = self._span_of_site[site]
        is_alone = (
            self._subtrees.is_free[site] and np.sum(self._slacks & (site_of_element == site)) == 1
        )
        meters.spans[both] = [[first, last], [meters.spans[of_bus, 1], last]] if is_alone else 0
        meters.sign[both] = (1, -1)
        meters.no_load[both] = self._no_load[site]
        meters.impedance[both] = self._impedance_below[site]

    def at_branches(self, name: str, side: int) -> _MeterSpans:
        """Describe the meters at one side of one table's branches."""
        grid = self._network.grid
        table = self._network.branches[name]
        terminal = table.terminal[:, side]
        branch, end = np.divmod(np.maximum(terminal - grid.size, 0), 2)
        child = grid.ends[branch, self._tree.child_side[branch]]
        at_child = end == self._tree.child_side[branch]
        covers = (terminal >= 0) & (self._above[child] == branch) & self._subtrees.is_free[child]
        sign = np.where(at_child, -1.0, 1.0)
        places = np.broadcast_arrays(
            TABLE_CODES[name],
            np.asarray(table.labels, np.int64),
            SIDE_CODES[SIDES[name][side]],
            table.bus[:, side],
        )
        return _MeterSpans(
            places=np.column_stack(places),
            spans=np.where(covers[:, None], self._span_of_site[child], 0),
            sign=sign,
            no_load=sign * self._no_load[terminal],
            impedance=self._impedance_below[child]
            + np.where(at_child, 0, self._impedance_above[child]),
        )


def read_layout(net: Net) -> HistoryLayout:
    """Return the layout of a net as it is switched now."""
    network = read_network(net, Options(), frozenset())
    feeders = _Feeders(network)
    every = identities(network)
    parts = [feeders.at_elements_and_buses(every)]
    if len(network.grid.ends):
        parts += [
            feeders.at_branches(name, side)
            for name in network.branches
            for side in range(len(SIDES[name]))
        ]
    meters = _MeterSpans(*map(np.concatenate, zip(*parts)))
    return HistoryLayout(every[feeders.members], feeders.sizes, *meters)
