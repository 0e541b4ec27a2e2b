"""Reads a net into a `Network`. All is copied, so a result outlives changes to the net."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.admittances import SetPoints, Terminals, build_grid
from ..grid.network import SIDES, Branches, Elements, Network, Shunts
from ..grid.no_load import components
from ..grid.state import state_of
from ..grid.three_phases import Sequences, by_phase
from ..linalg.arrays import Complexes, Floats, Ints, side_by_side
from ..prior.ratings import MACHINE, SLACK
from .elements import INJECTING, bus_positions, no_slack, read_elements
from .power_flow_case import Case, Net, column, read_case, read_sequences, require_net, user_options
from .switches import read_switches
from .three_phases import require_zero_sequence, source_admittances, with_phases

SHUNT_LIKE = "shunt", "ward", "xward"
_NONE = np.zeros(0, np.int64)
_NO_TERMINALS = Terminals(_NONE, np.zeros(1, np.int64), _NONE, np.zeros(0, complex))


def _rated_ka(name: str, table: Any) -> Floats:
    share = column(table, "df", 1.0) * column(table, "parallel", 1.0)
    if name == "line":
        return (column(table, "max_i_ka") * share)[:, None].repeat(2, axis=1)
    if name == "impedance":
        return np.full((len(table), 2), np.nan)
    power = "sn_mva" if name == "trafo" else "sn_{}_mva"
    ratio = [column(table, power.format(s)) / column(table, f"vn_{s}_kv") for s in SIDES[name]]
    return side_by_side(*ratio) * share[:, None] / np.sqrt(3)


def _shunt_admittance(net: Net, name: str, kilovolts: Floats) -> Complexes:
    table = net[name]
    if name != "shunt":
        return column(table, "pz_mw", 0.0) - 1j * column(table, "qz_mvar", 0.0)
    step = column(table, "step", 1.0)
    power = (column(table, "p_mw", 0.0) - 1j * column(table, "q_mvar", 0.0)) * step
    for row in np.flatnonzero(column(table, "step_dependency_table", False, bool)):
        steps = net["shunt_characteristic_table"].set_index(["id_characteristic", "step"])
        key = table["id_characteristic_table"].iloc[row], step[row]
        # A step that the table lacks is off, as in the power flow.
        power[row] = steps.p_mw[key] - 1j * steps.q_mvar[key] if key in steps.index else 0
    rated = column(table, "vn_kv")
    return power * (kilovolts / np.where(np.isnan(rated), kilovolts, rated)) ** 2


class _Energised:
    """Numbers the nodes and branches of a case that a slack can reach."""

    def __init__(self, case: Case, slack_nodes: Ints) -> None:
        self.case = case
        size = len(case.usable)
        closed = case.closed & case.usable[case.ends[:, 0]] & case.usable[case.ends[:, 1]]
        island = components(case.ends[closed], size)
        fed = np.zeros(size, bool)
        fed[island[slack_nodes]] = True
        self.nodes = fed[island]
        self.branches = closed & self.nodes[case.ends[:, 0]]
        self.node = np.where(self.nodes, self.nodes.cumsum() - 1, -1)
        first = np.count_nonzero(self.nodes) + 2 * (self.branches.cumsum() - 1)
        self.terminal = np.where(self.branches[:, None], first[:, None] + np.arange(2), -1)
        self.terminal_count = np.count_nonzero(self.nodes) + 2 * np.count_nonzero(self.branches)

    def sides(self, name: str, values: Ints) -> Ints:
        """From (branches, 2) to a table's (rows, sides)."""
        part = values[slice(*self.case.spans[name])]
        if name != "trafo3w":
            return part
        high, middle, low = np.split(part, 3)
        return np.stack((high[:, 0], middle[:, 1], low[:, 1]), axis=1)

    def table(
        self, name: str, labels: pd.Index, bus: Ints, rated: Floats, most: Floats
    ) -> Branches:
        ends = self.sides(name, self.case.ends)
        per_mva = 1 / (np.sqrt(3) * self.case.kilovolts[ends])
        terminal = self.sides(name, self.terminal)
        return Branches(labels, bus, self.node[ends], terminal, per_mva, rated, most)


def _shunts(
    net: Net, live: _Energised, bus_node: Ints, bus_kv: Floats
) -> tuple[dict[str, Shunts], Terminals]:
    """Each gets a terminal of two entries: its own node, and an extended ward's inner node."""
    if not (names := [name for name in SHUNT_LIKE if len(net[name].index)]):
        return {}, _NO_TERMINALS
    tables, count = {}, live.terminal_count
    nodes, admittances = [], []
    for name in names:
        bus = bus_positions(net, name)
        on = column(net[name], "in_service", True, bool) & (bus_node[bus] >= 0)
        node = bus_node[bus][:, None].repeat(2, axis=1)
        admittance = np.zeros(node.shape, complex)
        if name == "xward":
            node = live.node[live.sides(name, live.case.ends)]
            admittance += live.case.two_ports[slice(*live.case.spans[name]), 0]
        admittance[:, 0] += _shunt_admittance(net, name, bus_kv[bus])
        tables[name] = Shunts(net[name].index, bus, np.where(on, count + np.cumsum(on) - 1, -1))
        count += np.count_nonzero(on)
        nodes.append(node[on])
        admittances.append(admittance[on])
    node, admittance = np.concatenate(nodes), np.concatenate(admittances)
    return tables, Terminals(
        node[:, 0], 2 * np.arange(len(node) + 1), node.ravel(), admittance.ravel()
    )


def _set_points(elements: Elements, node: Ints, role: int, taken: Ints) -> tuple[SetPoints, Floats]:
    """One for each node that holds live elements of this role and is not `taken`."""
    rows = (elements.role == role).nonzero()[0]
    live = zip(rows.tolist(), node[rows].tolist(), elements.in_service[rows].tolist())
    barred = {-1, *taken.tolist()}
    at = {row: one for row, one, in_service in live if in_service and one not in barred}
    chosen = np.array(list(at), np.int64)
    if np.count_nonzero(elements.vm_pu[chosen] > 0) < len(chosen):
        values = listing(elements.vm_pu[chosen][~(elements.vm_pu[chosen] > 0)])
        raise InputError(f"vm_pu of an ext_grid or gen must be positive, but is {values}")
    first = {one: row for row, one in reversed(at.items())}
    chosen = np.array([first[one] for one in sorted(first)], np.int64)
    return SetPoints(node[chosen], elements.vm_pu[chosen]), np.radians(elements.va_degree[chosen])


def read_network(
    net: Net,
    use_ratings: bool,
    angles: bool,
    metered: frozenset[int],
    three_phase: bool,
    **bus_lists: Any,
) -> Network:
    """`metered` are the switches that are read, which couplers need a branch of their own for."""
    require_net(net)
    buses = net["bus"]
    repeated = [
        name
        for name in ("bus", "shunt", *SIDES, *INJECTING)
        if len(index := net[name].index) > 1 and not index.is_unique
    ]
    if repeated:
        raise InputError(*(f"net.{name} has the same index for several rows" for name in repeated))
    for name, listed in bus_lists.items():
        if isinstance(listed, tuple) and (absent := sorted(set(listed) - set(buses.index))):
            raise InputError(f"{name} lists buses that are not in net.bus: {listing(absent)}")
    elements = read_elements(net, use_ratings)
    bus_on, bus_kv = column(buses, "in_service", True, bool), column(buses, "vn_kv")
    slacks = elements.bus[(elements.role == SLACK) & elements.in_service & bus_on[elements.bus]]
    if not len(slacks):
        raise no_slack()
    end_buses = {
        name: side_by_side(*(bus_positions(net, name, f"{side}_bus") for side in sides))
        for name, sides in SIDES.items()
        if len(net[name].index)
    }
    chosen = user_options(net)
    angles = angles and chosen.get("calculate_voltage_angles") not in (False, np.False_)
    if chosen.get("tdpf"):
        warn(
            "user_pf_options has tdpf=True, but lines do not warm up with their estimated current. "
            "Give net.line.temperature_degree_celsius, and set consider_line_temperature=True"
        )
    case = read_case(net, angles, metered)
    labels = buses.index.values.astype(np.int64, copy=False)
    live = _Energised(case, case.node_of_bus[labels[slacks]])
    bus_node = np.where(bus_on, live.node[case.node_of_bus[labels]], -1)
    branches = {}
    for name, ends in end_buses.items():
        limits = _rated_ka(name, net[name]), column(net[name], "max_loading_percent")
        branches[name] = table = live.table(name, net[name].index, labels[ends], *limits)
        if name.startswith("trafo") and chosen.get("trafo_loading") == "power":
            kilovolts = np.stack([column(net[name], f"vn_{s}_kv") for s in SIDES[name]], axis=1)
            rated = table.rated_ka * np.sqrt(3) * kilovolts * table.ka_per_mva
            branches[name] = table._replace(rated_ka=rated, by_power=True)
    shunts, extra = _shunts(net, live, bus_node, bus_kv)
    slack, angle = _set_points(elements, bus_node[elements.bus], SLACK, _NONE)
    regulated = _set_points(elements, bus_node[elements.bus], MACHINE, slack.node)[0]
    sources = SetPoints(_NONE, np.zeros(0))
    if "xward" in shunts:
        inner = live.node[case.inner_nodes["xward"]]
        sources = SetPoints(inner[inner >= 0], column(net["xward"], "vm_pu")[inner >= 0])
    on, nodes = live.branches, (case.shunt[live.nodes], case.kilovolts[live.nodes])
    edges = live.node[case.ends[on]], case.two_ports[on], case.ratio[on]
    grid = build_grid(*edges, *nodes, slack, angle * angles, regulated, sources, extra)
    if three_phase:
        require_zero_sequence(net)
        two_ports, shunt = read_sequences(net, angles, metered)
        source = source_admittances(net, elements, bus_node[elements.bus], slack.node)
        grid = by_phase(grid, Sequences(two_ports[on], shunt[live.nodes], source), nodes[1])
        elements, shunts = with_phases(net, elements), {}
    return Network(
        grid=grid,
        bus_labels=buses.index,
        bus_node=bus_node,
        bus_kv=bus_kv,
        vm_limits=side_by_side(column(buses, "min_vm_pu"), column(buses, "max_vm_pu")),
        elements=elements,
        element_labels={name: net[name].index for name in elements.first},
        branches=branches,
        shunts=shunts,
        star_node=live.node[case.inner_nodes.get("trafo3w", _NONE)],
        switches=read_switches(
            net, case, (live.node[case.ends], live.terminal), branches, bus_node
        ),
        base_mva=float(net["sn_mva"]),
        enforces_reactive_limits=bool(chosen.get("enforce_q_lims")),
        line_ohm_per_km=case.line_ohm_per_km,
    )


def estimated_voltages(net: Net, network: Network) -> Floats | None:
    """The first part of a state from `res_bus_est`, if that has all live buses."""
    grid, live = network.grid, network.bus_node >= 0
    table = net.get("res_bus_est" if grid.phases == 1 else "res_bus_3ph_est")
    phases = [""] if grid.phases == 1 else ["_a", "_b", "_c"]
    names = [form.format(x) for x in phases for form in ("vm{}_pu", "va{}_degree")]
    if table is None or not set(names) <= set(table.columns):
        return None
    magnitude, degrees = (
        table.reindex(network.bus_labels[live])[names].to_numpy(float).reshape(-1, 2).T
    )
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
    return state_of(voltage * change, 0)
