"""Where the flow through each switch is found."""

from collections import defaultdict

import numpy as np

from ..grid.network import Branches, BranchRatings, Coupler, Couplers, Switches
from ..linalg.arrays import Bools, Ints, marked, side_by_side
from .columns import column, positions
from .energised import Energised
from .net import Net

_TABLE_OF_TYPE = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def _leaves_first(switches: Ints, ends: Ints) -> list[Coupler]:
    """Order the couplers leaves first.

    Couplers in a ring are left out, since their shares of a flow are unknown.
    """
    ends_of = dict(zip(switches.tolist(), ends.tolist()))
    at_bus = defaultdict(set)
    for switch, buses in ends_of.items():
        for bus in buses:
            at_bus[bus].add(switch)
    order = []
    for leaf in list(at_bus):
        while len(at_bus[leaf]) == 1:
            switch = at_bus[leaf].pop()
            side = ends_of[switch].index(leaf)
            next_bus = ends_of[switch][1 - side]
            order.append(Coupler(switch, leaf, next_bus, side))
            at_bus[next_bus].discard(switch)
            leaf = next_bus
    return order


def _couplers(
    net: Net, fused: Ints, flows: Branches, has_impedance: Bools, branches: dict[str, Branches]
) -> Couplers:
    """Describe the closed couplers without an impedance, whose positions are `fused`."""
    if not len(fused):
        return Couplers([], fused, fused)
    labels = net["bus"].index
    tables = branches.values()
    bus = np.concatenate(
        [flows.bus[has_impedance].ravel(), *(table.bus.ravel() for table in tables)]
    )
    terminal = np.concatenate(
        [flows.terminal[has_impedance].ravel(), *(table.terminal.ravel() for table in tables)]
    )
    ends = positions(labels, flows.bus[fused].ravel()).reshape(-1, 2)
    return Couplers(_leaves_first(fused, ends), positions(labels, bus), terminal)


def read_switches(
    net: Net, energised: Energised, branches: dict[str, Branches], bus_node: Ints
) -> Switches | None:
    """Return the net's switches, or None if it has none."""
    table = net["switch"]
    if not len(table):
        return None
    kind = np.asarray(table["et"].values)
    element = column(table, "element", -1, np.int64)
    closed = column(table, "closed", default=True, dtype=bool)
    bus = column(table, "bus", -1, np.int64)
    bus = side_by_side(bus, np.where(kind == "b", element, bus))
    position = positions(net["bus"].index, bus.ravel()).reshape(-1, 2)
    node = bus_node[position]

    # A switch at a branch carries what that end of the branch does.
    terminal = np.full(bus.shape, -1)
    place = {name: np.full(len(table), -1) for name in _TABLE_OF_TYPE.values()}
    for code, name in _TABLE_OF_TYPE.items():
        if name in branches and len(rows := (kind == code).nonzero()[0]):
            branch = positions(branches[name].labels, element[rows])
            rows = rows[branch >= 0]
            branch = branch[branch >= 0]
            side = np.argmax(branches[name].bus[branch] == bus[rows, :1], axis=1)
            place[name][rows] = branch if name == "line" else 2 * branch + side
            at_branch = branches[name].terminal[branch, side]
            terminal[rows] = np.where(closed[rows], at_branch, -1)[:, None]

    # One with an impedance is a branch itself.
    has_impedance = marked(len(table), energised.case.impedance_switches)
    if np.count_nonzero(has_impedance):
        node[has_impedance] = energised.node[energised.sides("switch", energised.case.ends)]
        terminal[has_impedance] = energised.sides("switch", energised.terminal)

    flows = Branches(
        labels=table.index,
        bus=bus,
        node=node,
        terminal=terminal,
        ka_per_mva=1 / (np.sqrt(3) * column(net["bus"], "vn_kv")[position]),
        ratings=BranchRatings(np.zeros((0, 2)), np.zeros(0), neutral_ka=None),
    )
    fused = ((kind == "b") & closed & ~has_impedance & (node >= 0).all(axis=1)).nonzero()[0]
    return Switches(
        labels=table.index,
        closed=closed,
        rated_ka=column(table, "in_ka"),
        line=place["line"],
        trafo_side=place["trafo"],
        branches=flows,
        has_impedance=has_impedance,
        couplers=_couplers(net, fused, flows, has_impedance, branches),
    )
