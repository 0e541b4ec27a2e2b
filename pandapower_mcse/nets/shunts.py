"""Shunts, and the impedance parts of wards."""

import numpy as np

from ..grid.admittances import Terminals
from ..grid.network import Shunts
from ..linalg.arrays import Complexes, Floats, Ints
from .columns import column, in_service
from .elements import bus_positions
from .energised import Energised
from .net import Net

SHUNT_LIKE = ("shunt", "ward", "xward")
_NONE = np.zeros(0, np.int64)
_NO_TERMINALS = Terminals(_NONE, np.zeros(1, np.int64), _NONE, np.zeros(0, complex))


def _admittance(net: Net, name: str, kilovolts: Floats) -> Complexes:
    table = net[name]
    if name != "shunt":
        return column(table, "pz_mw", 0.0) - 1j * column(table, "qz_mvar", 0.0)
    step = column(table, "step", 1.0)
    power = (column(table, "p_mw", 0.0) - 1j * column(table, "q_mvar", 0.0)) * step
    for row in np.flatnonzero(column(table, "step_dependency_table", default=False, dtype=bool)):
        steps = net["shunt_characteristic_table"].set_index(["id_characteristic", "step"])
        key = table["id_characteristic_table"].iloc[row], step[row]
        # A step that the table lacks is off, as in the power flow.
        power[row] = steps.p_mw[key] - 1j * steps.q_mvar[key] if key in steps.index else 0
    rated = column(table, "vn_kv")
    return power * (kilovolts / np.where(np.isnan(rated), kilovolts, rated)) ** 2


def read_shunts(
    net: Net, energised: Energised, bus_node: Ints, bus_kv: Floats
) -> tuple[dict[str, Shunts], Terminals]:
    """Return the tables of shunts that have rows, and a terminal for each live row.

    A terminal has two entries: its own node, and an extended ward's inner node.
    """
    case = energised.case
    count = energised.terminal_count
    tables = {}
    nodes = []
    admittances = []
    for name in SHUNT_LIKE:
        if not len(net[name].index):
            continue
        bus = bus_positions(net, name)
        is_live = in_service(net[name]) & (bus_node[bus] >= 0)
        node = bus_node[bus][:, None].repeat(2, axis=1)
        admittance = np.zeros(node.shape, complex)
        if name == "xward":
            node = energised.node[energised.sides(name, case.ends)]
            admittance += case.two_ports[slice(*case.spans[name]), 0]
        admittance[:, 0] += _admittance(net, name, bus_kv[bus])
        terminal = np.where(is_live, count + np.cumsum(is_live) - 1, -1)
        tables[name] = Shunts(net[name].index, bus, terminal)
        count += np.count_nonzero(is_live)
        nodes.append(node[is_live])
        admittances.append(admittance[is_live])
    if not tables:
        return tables, _NO_TERMINALS
    node = np.concatenate(nodes)
    return tables, Terminals(
        at=node[:, 0],
        indptr=2 * np.arange(len(node) + 1),
        node=node.ravel(),
        admittance=np.concatenate(admittances).ravel(),
    )
