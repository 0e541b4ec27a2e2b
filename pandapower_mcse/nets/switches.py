"""Where the flow through each switch is found."""

from collections import defaultdict

import numpy as np

from ..grid.network import Branches, Couplers, Switches
from ..linalg.arrays import Ints
from .power_flow_case import Case, Net, column, positions

_ON = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def _leaves_first(switch: Ints, ends: Ints) -> list[tuple[int, int, int, int]]:
    """Couplers in a ring are left out, since nothing tells how they share a flow."""
    at = defaultdict(set)
    links = dict(zip(switch.tolist(), ends.tolist()))
    for one, pair in links.items():
        for bus in pair:
            at[bus].add(one)
    order = []
    for leaf in list(at):
        while len(at[leaf]) == 1:
            side = links[one := at[leaf].pop()].index(leaf)
            order.append((one, leaf, other := links[one][1 - side], side))
            at[leaf := other].discard(one)
    return order


def read_switches(
    net: Net, case: Case, numbers: tuple[Ints, Ints], branches: dict[str, Branches], bus_node: Ints
) -> Switches | None:
    """`numbers` are the nodes and the terminals at both ends of the case's branches."""
    table, labels = net["switch"], net["bus"].index
    if not len(table):
        return None
    kind, element = np.asarray(table["et"].values), column(table, "element", -1, np.int64)
    closed, own = column(table, "closed", True, bool), case.impedance_switches
    bus = column(table, "bus", -1, np.int64)
    bus = np.stack((bus, np.where(kind == "b", element, bus)), axis=1)
    position = positions(labels, bus.ravel()).reshape(-1, 2)
    node, terminal = bus_node[position], np.full(bus.shape, -1)
    found = {name: np.full(len(table), -1) for name in _ON.values()}
    for code, name in _ON.items():
        if name in branches and len(rows := (kind == code).nonzero()[0]):
            branch = positions(branches[name].labels, element[rows])
            rows, branch = rows[branch >= 0], branch[branch >= 0]
            side = np.argmax(branches[name].bus[branch] == bus[rows, :1], axis=1)
            found[name][rows] = branch if name == "line" else 2 * branch + side
            terminal[rows] = np.where(closed[rows], branches[name].terminal[branch, side], -1)[
                :, None
            ]
    has_impedance = np.zeros(len(table), bool)
    if len(own):
        has_impedance[own] = True
        node[own], terminal[own] = (part[slice(*case.spans["switch"])] for part in numbers)
    per_mva = 1 / (np.sqrt(3) * column(net["bus"], "vn_kv")[position])
    flows = Branches(table.index, bus, node, terminal, per_mva, per_mva[:0], per_mva[:0, 0])
    fused = ((kind == "b") & closed & ~has_impedance & (node >= 0).all(axis=1)).nonzero()[0]
    couplers = Couplers([], fused, fused)
    if len(fused):
        at = np.concatenate([bus[own].ravel(), *(one.bus.ravel() for one in branches.values())])
        into = np.concatenate(
            [terminal[own].ravel(), *(one.terminal.ravel() for one in branches.values())]
        )
        couplers = Couplers(_leaves_first(fused, position[fused]), positions(labels, at), into)
    on = found["line"], found["trafo"]
    return Switches(
        table.index, closed, column(table, "in_ka"), *on, flows, has_impedance, couplers
    )
