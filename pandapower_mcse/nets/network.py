"""Reads a net into a `Network`. All is copied, so a result outlives changes to the net."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..estimation.options import BUS_LISTS, Options
from ..grid.admittances import SetPoints, VoltageControl, build_grid
from ..grid.conductors import Balanced, Conductors, Unloaded, as_balanced
from ..grid.network import (
    LINE_TO_LINE_COLUMNS,
    NEUTRAL_COLUMN,
    SIDES,
    Branches,
    BranchRatings,
    Elements,
    Network,
)
from ..grid.three_phases import by_phase
from ..grid.uncertain_branches import with_model_errors
from ..linalg.arrays import Floats, Ints, side_by_side
from ..prior.ratings import MACHINE, SLACK
from .assumptions import read_assumptions
from .columns import column, in_service
from .elements import INJECTING, bus_positions, no_slack, read_elements
from .energised import Energised
from .net import Net, require_net, user_options
from .pandapower_internals import CaseOptions
from .power_flow_case import read_case
from .primitives import has_conductors
from .shunts import read_shunts
from .switches import read_switches
from .three_phases import (
    require_source_data,
    source_admittances,
    with_phases,
    without_idle_trafo3w,
)
from .wiring import Wiring, checked_no_load, read_wiring, symmetrical_conductors, wired_conductors

NetworkReader = Callable[[Net], Network]  # `read_network` with its other arguments given

_NONE = np.zeros(0, np.int64)


def _derating(table: pd.DataFrame) -> Floats:
    return column(table, "df", 1.0) * column(table, "parallel", 1.0)


def _rated_ka(name: str, table: pd.DataFrame) -> Floats:
    share = _derating(table)
    if name == "line":
        return (column(table, "max_i_ka") * share)[:, None].repeat(2, axis=1)
    if name == "impedance":
        return np.full((len(table), 2), np.nan)
    power = "sn_mva" if name == "trafo" else "sn_{}_mva"
    ratio = [column(table, power.format(s)) / column(table, f"vn_{s}_kv") for s in SIDES[name]]
    return side_by_side(*ratio) * share[:, None] / np.sqrt(3)


def read_branch_ratings(net: Net, name: str) -> BranchRatings:
    """Read one table's ratings.

    A line's neutral is rated like its phases, unless it has its own.
    """
    table = net[name]
    nameplate_ka = _rated_ka(name, table)
    neutral_ka = None
    if name == "line":
        neutral_ka = column(table, "max_i_n_ka") * _derating(table)
        neutral_ka = np.where(np.isnan(neutral_ka), nameplate_ka[:, 0], neutral_ka)
    return BranchRatings(nameplate_ka, column(table, "max_loading_percent"), neutral_ka)


def _branches(
    net: Net, name: str, bus: Ints, energised: Energised, shares: Floats | None
) -> Branches:
    """Return one table of branches. `bus` has the labels at its ends.

    `shares` are those of `Branches.share` by end of the grid's branches, unless they are all 1.
    """
    table = net[name]
    ends = energised.sides(name, energised.case.ends)
    terminal = energised.sides(name, energised.terminal)
    ka_per_mva = 1 / (np.sqrt(3) * energised.case.kilovolts[ends])
    rating_factor: Floats | float = 1.0
    by_power = name.startswith("trafo") and user_options(net).get("trafo_loading") == "power"
    if by_power:
        kilovolts = side_by_side(*(column(table, f"vn_{side}_kv") for side in SIDES[name]))
        rating_factor = np.sqrt(3) * kilovolts * ka_per_mva
    share = None
    if shares is not None:
        end = np.where(terminal >= 0, terminal - np.count_nonzero(energised.nodes), -1)
        share = np.append(shares, 1)[end]
        if name == "trafo":
            rating_factor = rating_factor / share
    return Branches(
        labels=table.index,
        bus=bus,
        node=energised.node[ends],
        terminal=terminal,
        ka_per_mva=ka_per_mva,
        ratings=read_branch_ratings(net, name),
        rating_factor=rating_factor,
        by_power=by_power,
        share=share,
    )


def _holders(elements: Elements, node: Ints, role: int, taken: Ints) -> Ints:
    """Return the first live element of this role at each node that has one and is not `taken`."""
    rows = ((elements.role == role) & elements.in_service).nonzero()[0]
    barred = {-1, *taken.tolist()}
    # In plain Python, which is quicker for the few that there are.
    node_of = {row: at for row, at in zip(rows.tolist(), node[rows].tolist()) if at not in barred}
    vm_pu = elements.vm_pu[np.array(list(node_of), np.int64)]
    if np.count_nonzero(vm_pu > 0) < len(vm_pu):
        values = listing(vm_pu[~(vm_pu > 0)])
        raise InputError(f"vm_pu of an ext_grid or gen must be positive, but is {values}")
    first = {at: row for row, at in reversed(node_of.items())}
    return np.array([first[at] for at in sorted(first)], np.int64)


def _voltage_control(
    net: Net, elements: Elements, node: Ints, energised: Energised, angles: bool
) -> VoltageControl:
    """Find the slacks, generators and wards that hold a voltage. `node` is by element."""
    slacks = _holders(elements, node, SLACK, _NONE)
    machines = _holders(elements, node, MACHINE, node[slacks])
    wards = SetPoints(_NONE, np.zeros(0))
    if len(net["xward"].index):
        inner = energised.node[energised.case.inner_nodes["xward"]]
        wards = SetPoints(inner[inner >= 0], column(net["xward"], "vm_pu")[inner >= 0])
    return VoltageControl(
        slack=SetPoints(node[slacks], elements.vm_pu[slacks]),
        slack_angle=np.radians(elements.va_degree[slacks]) if angles else np.zeros(len(slacks)),
        regulated=SetPoints(node[machines], elements.vm_pu[machines]),
        sources=wards,
    )


def _check_indices(net: Net, options: Options) -> None:
    repeated = [
        name
        for name in ("bus", "shunt", *SIDES, *INJECTING)
        if len(index := net[name].index) > 1 and not index.is_unique
    ]
    if repeated:
        raise InputError(*(f"net.{name} has the same index for several rows" for name in repeated))
    for name in BUS_LISTS:
        listed = getattr(options, name)
        if isinstance(listed, tuple) and (absent := sorted(set(listed) - set(net["bus"].index))):
            raise InputError(f"{name} lists buses that are not in net.bus: {listing(absent)}")


def _case_options(net: Net, options: Options, metered_switches: frozenset[int]) -> CaseOptions:
    chosen = user_options(net)
    if chosen.get("tdpf"):
        warn(
            "user_pf_options has tdpf=True, but lines do not warm up with their estimated current. "
            "Give net.line.temperature_degree_celsius, and set consider_line_temperature=True"
        )
    net_allows_angles = chosen.get("calculate_voltage_angles") not in (False, np.False_)
    return CaseOptions(options.calculate_voltage_angles and net_allows_angles, metered_switches)


class _Wired(NamedTuple):
    """The grid of a net that describes elements conductor by conductor."""

    conductors: Conductors
    unloaded: Unloaded
    balanced: Balanced


def _wired(
    net: Net,
    wiring: Wiring,
    energised: Energised,
    bus_node: Ints,
    control: VoltageControl,
    case_options: CaseOptions,
) -> _Wired:
    conductors = wired_conductors(net, wiring, energised, bus_node, case_options)
    slack_voltage = control.slack.magnitude * np.exp(1j * control.slack_angle)
    unloaded = checked_no_load(net, conductors, bus_node, control.slack.node, slack_voltage)
    balanced = as_balanced(conductors, unloaded.voltage, wiring.is_winding[energised.branches])
    return _Wired(conductors, unloaded, balanced)


def _in_three_phases(
    net: Net,
    balanced: Network,
    conductors: Conductors,
    kilovolts: Floats,
    unloaded: Unloaded | None,
) -> Network:
    require_source_data(net)
    elements = balanced.elements
    site = balanced.bus_node[elements.bus]
    source = source_admittances(net, elements, site, balanced.grid.slack.node)
    grid = by_phase(balanced.grid, conductors, source, kilovolts, unloaded)
    is_floating = np.isin(3 * site, grid.floating)
    elements = with_phases(net, elements, grid.phases_at(site), is_floating)
    network = replace(balanced, grid=grid, elements=elements, shunts={})
    further = (NEUTRAL_COLUMN,) if grid.has_neutrals else ()
    between_lines = LINE_TO_LINE_COLUMNS if network.is_delta.any() else ()
    return replace(network, further_voltages=(*further, *between_lines))


def _in_each_conductor(network: Network) -> Network:
    """Return the balanced network, with currents scaled to the conductors that each branch has."""
    branches = {
        name: table._replace(ka_per_mva=table.ka_per_mva / table.share)
        for name, table in network.branches.items()
    }
    return replace(network, branches=branches)


def read_network(net: Net, options: Options, metered_switches: frozenset[int]) -> Network:
    """Read the net as it stands now. Couplers that are metered get a branch of their own.

    Raises:
        InputError: If the net cannot be modelled.
    """
    require_net(net)
    _check_indices(net, options)
    if options.three_phase:
        net = without_idle_trafo3w(net)
    buses = net["bus"]
    elements = read_elements(net, use_ratings=options.prior is not None)
    bus_is_on = in_service(buses)
    slacks = elements.bus[(elements.role == SLACK) & elements.in_service & bus_is_on[elements.bus]]
    if not len(slacks):
        raise no_slack()
    labels = buses.index.values.astype(np.int64, copy=False)
    end_buses = {
        name: labels[side_by_side(*(bus_positions(net, name, f"{side}_bus") for side in sides))]
        for name, sides in SIDES.items()
        if len(net[name].index)
    }

    case_options = _case_options(net, options, metered_switches)
    case = read_case(net, case_options)
    slack_nodes = case.node_of_bus[labels[slacks]]
    wiring = read_wiring(net, case, slack_nodes) if has_conductors(net) else None
    energised = Energised(wiring.case if wiring else case, slack_nodes)
    bus_node = np.where(bus_is_on, energised.node[case.node_of_bus[labels]], -1)
    bus_kv = column(buses, "vn_kv")
    kilovolts = case.kilovolts[energised.nodes]
    control = _voltage_control(
        net, elements, bus_node[elements.bus], energised, case_options.angles
    )
    if wiring:
        wired = _wired(net, wiring, energised, bus_node, control, case_options)
        models, shunt, shares = wired.balanced
    else:
        models = energised.branch_models()
        shunt = case.shunt[energised.nodes]
        shares = None
    branches = {
        name: _branches(net, name, bus, energised, shares) for name, bus in end_buses.items()
    }
    shunts, shunt_terminals = read_shunts(net, energised, bus_node, bus_kv)
    grid = build_grid(models, shunt, kilovolts, control, extra=shunt_terminals)
    network = Network(
        grid=grid,
        bus_labels=buses.index,
        bus_node=bus_node,
        bus_kv=bus_kv,
        vm_limits=side_by_side(column(buses, "min_vm_pu"), column(buses, "max_vm_pu")),
        elements=elements,
        element_labels={name: net[name].index for name in elements.first},
        branches=branches,
        shunts=shunts,
        star_node=energised.node[case.inner_nodes.get("trafo3w", _NONE)],
        switches=read_switches(net, energised, branches, bus_node),
        base_mva=float(net["sn_mva"]),
        enforces_reactive_limits=bool(user_options(net).get("enforce_q_lims")),
        line_ohm_per_km=case.line_ohm_per_km,
        assumptions=read_assumptions(net),
        has_conductors=wiring is not None,
    )
    if not options.three_phase:
        network = _in_each_conductor(network) if wiring else network
    elif wiring:
        network = _in_three_phases(net, network, wired.conductors, kilovolts, wired.unloaded)
    else:
        conductors = symmetrical_conductors(net, energised, case_options)
        network = _in_three_phases(net, network, conductors, kilovolts, None)
    return with_model_errors(network) if options.allows_model_errors else network


def network_reader(options: Options, metered_switches: frozenset[int]) -> NetworkReader:
    """Return a function that reads changed copies of a net with these options."""
    return partial(read_network, options=options, metered_switches=metered_switches)
