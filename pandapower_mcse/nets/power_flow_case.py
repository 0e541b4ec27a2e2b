"""pandapower's own bus and branch arrays. The only file that calls its private functions."""

import inspect
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, build_bus, pd2ppc, pd2ppc_zero
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Complexes, Floats, Ints, side_by_side
from ..readings.cells import array_at
from .stand_ins import Table, WorkingNet

Net = Any  # a pandapowerNet, which has no useful static type

NOT_MODELLED = "dcline", "line_dc", "ssc", "svc", "tcsc", "vsc", "vsc_bipolar", "vsc_stacked"
# What net.user_pf_options may say about the grid itself.
_GRID_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
)
_FAULTS = UserWarning, FloatingPointError, LookupError, NotImplementedError, TypeError, ValueError
_TAKES_SEQUENCE = "sequence" in inspect.signature(build_branch._build_branch_ppc).parameters


class Case(NamedTuple):
    """Nodes are buses after fusing, with star points, inner ward nodes and open line ends."""

    node_of_bus: Ints  # by bus index
    inner_nodes: dict[str, Ints]  # by table
    usable: Bools
    kilovolts: Floats
    shunt: Complexes  # MW at 1 p.u.
    spans: dict[str, tuple[int, int]]  # each table's branches
    ends: Ints
    closed: Bools
    two_ports: Complexes
    ratio: Complexes
    impedance_switches: Ints  # positions in net.switch
    line_ohm_per_km: Floats | None


def require_net(net: Any) -> None:
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"expected a pandapower net, got {type(net).__name__}")


def user_options(net: Net) -> dict[str, Any]:
    return net.get("user_pf_options") or {}


def column(table: Any, name: str, default: Any = np.nan, dtype: type = float) -> Any:
    """A copy of a column, with the default for a missing column or value."""
    labels = table.columns.tolist()  # sooner than pandas builds its lookup
    if name not in labels:
        return np.full(len(table.index), default, dtype)
    values = array_at(table, labels.index(name))
    if isinstance(values, np.ndarray) and (kind := values.dtype.kind) != "O":
        if kind == "f" and default == default:
            return np.where(values == values, values, default).astype(dtype, copy=False)
        return values.astype(dtype)
    values = np.asarray(values, object)
    return np.where(pd.isna(values), default, values).astype(dtype)


def positions(index: Any, labels: Ints) -> Ints:
    """Of labels in an index, or -1. Most indices count from 0, and pandas is slow to see that."""
    values = index.values
    if values.dtype.kind in "iu" and len(values) and labels.size:
        guess = labels % len(values)
        if not np.count_nonzero(values[guess] != labels):
            return guess
    return index.get_indexer(labels)


def _refuse_unmodelled(net: Net) -> None:
    problems = [
        f"net.{name}, rows {listing(net[name].index[live])}: this element cannot be modelled. "
        "Take it out of service, or replace it by a shunt, an impedance or generators"
        for name in NOT_MODELLED
        if name in net
        and len(net[name].index)
        and (live := column(net[name], "in_service", True, bool)).any()
    ]
    if problems:
        raise InputError(*problems)


def _two_ports(net: Net, branch: Floats, spans: dict[str, tuple[int, int]], switches: Ints) -> Any:
    series = np.abs(branch[:, idx_brch.BR_R]) + np.abs(branch[:, idx_brch.BR_X])
    total = series + branch[:, idx_brch.BR_B] + branch[:, idx_brch.TAP] + branch[:, idx_brch.SHIFT]
    broken = ~np.isfinite(total) | (series == 0)
    problems = []
    if np.count_nonzero(broken):
        for name, (first, last) in spans.items():
            rows = np.flatnonzero((broken & (branch[:, idx_brch.BR_STATUS] > 0))[first:last])
            rows = switches[rows] if name == "switch" else np.unique(rows % len(net[name]))
            if len(rows):
                where = f"net.{name}, rows {listing(net[name].index[rows])}"
                problems.append(f"{where}: the impedance is zero, or a parameter is missing")
        branch[broken, idx_brch.BR_R :] = 0
        branch[broken, idx_brch.BR_R] = 1
    if problems:
        raise InputError(*problems)
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return side_by_side(from_from, from_to, to_from, to_to).reshape(-1, 2, 2) * net["sn_mva"]


def _has_idle_taps(trafo: Any) -> bool:
    """pandapower spends 4 ms on tap changers, even on those that change nothing."""
    off_neutral = np.abs(column(trafo, "tap_pos") - column(trafo, "tap_neutral")) > 0
    return not (off_neutral | column(trafo, "tap_dependency_table", False, bool)).any()


class _InService(dict[str, Any]):
    """pandapower's `_is_elements`, each when it is asked for. Its own takes 0.2 s to compile."""

    def __init__(self, net: Net) -> None:
        self._net, self._buses = net, column(net["bus"], "in_service", True, bool)

    def __missing__(self, key: str) -> Any:
        table = self._net[name := key.removesuffix("_is_idx")]
        on = column(table, "in_service", True, bool) if len(table.index) else self._buses[:0]
        if name != key:
            on = table.index.values[on]
        elif len(on):
            on &= self._buses[positions(self._net["bus"].index, column(table, "bus", -1, np.int64))]
        self[key] = on
        return on


def _lighten(work: Net) -> None:
    """Stand-ins for the tables of which pandapower reads only whole columns, or single cells."""
    unused = ("max_loading_percent",)
    at_couplers = ("load", "sgen", "motor") if len(work["switch"].index) else ()
    for name in "bus", "switch", "ext_grid", "gen", *at_couplers:
        work[name] = Table(work[name])
    if not work["_options"]["consider_line_temperature"]:
        work["line"] = Table(work["line"], unused)
    trafo = work["trafo"]
    if len(trafo.index) and "tap_dependent_impedance" not in trafo and _has_idle_taps(trafo):
        work["trafo"] = Table(trafo, (*unused, "tap_pos"))


def _switches(net: Net, metered: frozenset[int]) -> Any:
    """A blank z_ohm is 0. A coupler that is read gets one too small to show in any voltage."""
    table = net["switch"]
    if not metered and ("z_ohm" not in table or not np.isnan(column(table, "z_ohm")).any()):
        return table
    ohms = column(table, "z_ohm", 0.0)
    read = table.index.isin(metered) & (table["et"] == "b").to_numpy() & ~(ohms > 0)
    ohms[read] = np.minimum(net["bus"]["vn_kv"][table["bus"][read]].to_numpy(), 20) ** 2 * 1e-7
    return table.assign(z_ohm=ohms)


def _build(
    net: Net, angles: bool, metered: frozenset[int], sequence: int | None, light: bool
) -> tuple[Net, Any]:
    # pandapower writes its scratch data into the net, and fills gaps in net.shunt.
    work = WorkingNet(
        net, _pd2ppc_lookups={"bus": None, "branch": None}, _is_elements=_InService(net)
    )
    if len(net["shunt"].index):
        work["shunt"] = net["shunt"].copy()
    auxiliary._init_runse_options(work, "flat", "flat", calculate_voltage_angles=angles)
    chosen = user_options(net)
    work["_options"].update({key: chosen[key] for key in _GRID_OPTIONS if key in chosen})
    work["_options"]["numba"] = False  # its compiled code is not cached, and costs a second
    if len(net["switch"].index):
        work["switch"] = _switches(net, metered)
    if sequence is not None:
        work["_options"]["mode"] = "pf_3ph"
    if light:
        _lighten(work)
    case = pd2ppc._init_ppc(work, mode="se")
    build_bus._build_bus_ppc(work, case)
    if sequence == 0:
        work["trafo"] = work["trafo"].copy()
        pd2ppc_zero._build_branch_ppc_zero(work, case)
    else:
        build_branch._build_branch_ppc(work, case, *[2] * (sequence == 2 and _TAKES_SEQUENCE))
        build_bus._calc_shunts_and_add_on_ppc(work, case)
    if len(net["switch"].index):
        build_branch._switch_branches(work, case)
    build_branch._branches_with_oos_buses(work, case)
    return work, case


def _built(
    net: Net, angles: bool, metered: frozenset[int], sequence: int | None
) -> tuple[Net, Any]:
    """A working copy of the net, and its case: the balanced one, or one sequence of `runpp_3ph`."""
    if sequence != 0:
        # Whether the net or a stand-in is at fault, the real tables will tell.
        with suppress(AttributeError, *_FAULTS):
            return _build(net, angles, metered, sequence, light=True)
    try:
        return _build(net, angles, metered, sequence, light=False)
    except _FAULTS as error:
        raise InputError(f"pandapower cannot model this net: {error!r}") from error


def read_sequences(net: Net, angles: bool, metered: frozenset[int]) -> tuple[Complexes, Complexes]:
    """Two-ports and shunts, numbered as in `Case`. The last axis is zero, positive, negative."""
    two_ports, shunts = [], []
    for sequence in range(3):
        work, case = _built(net, angles, metered, sequence)
        switches = np.flatnonzero(work["_impedance_bb_switches"])
        two_ports.append(
            _two_ports(net, case["branch"].real, work["_pd2ppc_lookups"]["branch"], switches)
        )
        shunts.append(case["bus"][:, idx_bus.GS] + 1j * case["bus"][:, idx_bus.BS])
    return np.stack(two_ports, axis=-1), np.stack(shunts, axis=-1)


def read_case(net: Net, angles: bool, metered: frozenset[int]) -> Case:
    _refuse_unmodelled(net)
    (work, case), chosen = _built(net, angles, metered, None), user_options(net)
    lookups, bus, branch = work["_pd2ppc_lookups"], case["bus"], case["branch"].real
    switches = work["_impedance_bb_switches"].nonzero()[0]
    two_ports = _two_ports(net, branch, lookups["branch"], switches)
    tap = np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP])
    ohm_per_km = None
    if chosen.get("consider_line_temperature") and len(line := net["line"]):
        own = branch[slice(*lookups["branch"]["line"])]
        base = bus[own[:, idx_brch.F_BUS].astype(int), idx_bus.BASE_KV] ** 2 / net["sn_mva"]
        ohm_per_km = (
            own[:, idx_brch.BR_R] * base * column(line, "parallel") / column(line, "length_km")
        )
    return Case(
        node_of_bus=lookups["bus"],
        inner_nodes={name: lookups["bus"][buses] for name, buses in lookups["aux"].items()},
        usable=bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE,
        kilovolts=bus[:, idx_bus.BASE_KV],
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        spans=lookups["branch"],
        ends=branch[:, idx_brch.F_BUS : idx_brch.T_BUS + 1].astype(np.int64),
        closed=branch[:, idx_brch.BR_STATUS] > 0,
        two_ports=two_ports,
        ratio=tap * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT])),
        impedance_switches=switches,
        line_ohm_per_km=ohm_per_km,
    )
