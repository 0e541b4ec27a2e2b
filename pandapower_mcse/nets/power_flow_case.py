"""pandapower's own bus and branch arrays. The only file that calls its private functions."""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, build_bus, pd2ppc, pd2ppc_zero
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Complexes, Floats, Ints, side_by_side
from .columns import column, in_service, positions
from .impossible_data import blame_rows, make_idle_rows_harmless, refuse_impossible
from .least_impedance import least_ohms
from .net import Net, user_options
from .stand_ins import Table, WorkingNet
from .vector_groups import without_clock_numbers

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


class CaseOptions(NamedTuple):
    """What the case depends on beside the net."""

    angles: bool  # whether transformers shift the phase
    metered_switches: frozenset[int]  # couplers among them get a branch of their own


class _Built(NamedTuple):
    work: Net  # a shallow copy of the net, with pandapower's lookups
    ppc: dict[str, Any]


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


def _refuse_unmodelled(net: Net) -> None:
    problems = [
        f"net.{name}, rows {listing(net[name].index[in_service(net[name])])}: this element cannot "
        "be modelled. Take it out of service, or replace it by a shunt, an impedance or generators"
        for name in NOT_MODELLED
        if name in net and len(net[name].index) and in_service(net[name]).any()
    ]
    if problems:
        raise InputError(*problems)


def _refuse_broken(net: Net, built: _Built, is_broken: Bools) -> None:
    problems = []
    for name, (first, last) in built.work["_pd2ppc_lookups"]["branch"].items():
        rows = np.flatnonzero(is_broken[first:last])
        if name == "switch":
            rows = np.flatnonzero(built.work["_impedance_bb_switches"])[rows]
        else:
            rows = np.unique(rows % len(net[name]))  # a trafo3w has three branches
        if len(rows):
            where = f"net.{name}, rows {listing(net[name].index[rows])}"
            problems.append(f"{where}: the impedance is zero, or a parameter is missing")
    if problems:
        raise InputError(*problems)


def _two_ports(net: Net, built: _Built) -> Complexes:
    """(branches, 2, 2) in MW at 1 p.u. Branches that are off may lack their data."""
    branch = built.ppc["branch"].real
    series = np.abs(branch[:, idx_brch.BR_R]) + np.abs(branch[:, idx_brch.BR_X])
    total = series + branch[:, idx_brch.BR_B] + branch[:, idx_brch.TAP] + branch[:, idx_brch.SHIFT]
    is_broken = ~np.isfinite(total) | (series == 0)
    if np.count_nonzero(is_broken | (branch[:, idx_brch.BR_R] < 0)):
        refuse_impossible(net)
    if np.count_nonzero(is_broken):
        _refuse_broken(net, built, is_broken & (branch[:, idx_brch.BR_STATUS] > 0))
        branch[is_broken, idx_brch.BR_R :] = 0
        branch[is_broken, idx_brch.BR_R] = series[is_broken] = 1
    kilovolts = built.ppc["bus"][branch[:, idx_brch.T_BUS].astype(int), idx_bus.BASE_KV]
    shortfall = least_ohms(kilovolts) * net["sn_mva"] / (series * kilovolts**2)
    if np.count_nonzero(shortfall > 1):
        branch = branch.copy()  # the lines' warm resistances are read from the original
        branch[:, idx_brch.BR_R : idx_brch.BR_X + 1] *= np.fmax(shortfall, 1)[:, None]
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return side_by_side(from_from, from_to, to_from, to_to).reshape(-1, 2, 2) * net["sn_mva"]


def _shunts(built: _Built) -> Complexes:
    bus = built.ppc["bus"]
    return bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]


def _has_idle_taps(trafo: pd.DataFrame) -> bool:
    """pandapower spends 4 ms on tap changers, even on those that change nothing."""
    off_neutral = np.abs(column(trafo, "tap_pos") - column(trafo, "tap_neutral")) > 0
    return not (
        off_neutral | column(trafo, "tap_dependency_table", default=False, dtype=bool)
    ).any()


class _InService(dict[str, Any]):
    """pandapower's `_is_elements`, each when it is asked for. Its own takes 0.2 s to compile."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._buses = column(net["bus"], "in_service", default=True, dtype=bool)

    def __missing__(self, key: str) -> np.ndarray:
        """A table's name gives a mask, and that name with "_is_idx" the labels."""
        name = key.removesuffix("_is_idx")
        table = self._net[name]
        live = in_service(table) if len(table.index) else self._buses[:0]
        if name != key:
            live = table.index.values[live]
        elif len(live):
            live &= self._buses[
                positions(self._net["bus"].index, column(table, "bus", -1, np.int64))
            ]
        self[key] = live
        return live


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


def _switches(net: Net, metered: frozenset[int]) -> pd.DataFrame:
    """A blank z_ohm is 0. A coupler that is read gets one too small to show in any voltage."""
    table = net["switch"]
    if not metered and ("z_ohm" not in table or not np.isnan(column(table, "z_ohm")).any()):
        return table
    ohms = column(table, "z_ohm", 0.0)
    is_read = table.index.isin(metered) & (table["et"] == "b").to_numpy() & ~(ohms > 0)
    ohms[is_read] = (
        np.minimum(net["bus"]["vn_kv"][table["bus"][is_read]].to_numpy(), 20) ** 2 * 1e-7
    )
    return table.assign(z_ohm=ohms)


def _working_copy(net: Net, options: CaseOptions, sequence: int | None) -> Net:
    """pandapower writes its scratch data into the net, and fills gaps in net.shunt."""
    work = WorkingNet(
        net, _pd2ppc_lookups={"bus": None, "branch": None}, _is_elements=_InService(net)
    )
    if len(net["shunt"].index):
        work["shunt"] = net["shunt"].copy()
    auxiliary._init_runse_options(work, "flat", "flat", calculate_voltage_angles=options.angles)
    chosen = user_options(net)
    work["_options"].update({key: chosen[key] for key in _GRID_OPTIONS if key in chosen})
    work["_options"]["numba"] = False  # its compiled code is not cached, and costs a second
    if len(net["switch"].index):
        work["switch"] = _switches(net, options.metered_switches)
    if sequence is not None:
        work["_options"]["mode"] = "pf_3ph"
    return work


def _build(net: Net, options: CaseOptions, sequence: int | None, light: bool) -> _Built:
    """The steps of pandapower's `_pd2ppc` that concern buses and branches."""
    work = _working_copy(net, options, sequence)
    if light:
        _lighten(work)
    else:
        make_idle_rows_harmless(work)
    ppc = pd2ppc._init_ppc(work, mode="se")
    build_bus._build_bus_ppc(work, ppc)
    if sequence == 0:
        work["trafo"] = without_clock_numbers(work["trafo"])
        pd2ppc_zero._build_branch_ppc_zero(work, ppc)
    else:
        negative = {"sequence": 2} if sequence == 2 and _TAKES_SEQUENCE else {}
        build_branch._build_branch_ppc(work, ppc, **negative)
    build_bus._calc_shunts_and_add_on_ppc(work, ppc)
    if len(net["switch"].index):
        build_branch._switch_branches(work, ppc)
    build_branch._branches_with_oos_buses(work, ppc)
    return _Built(work, ppc)


def _can_build(net: Net, options: CaseOptions, sequence: int | None) -> bool:
    try:
        _build(net, options, sequence, light=False)
    except _FAULTS:
        return False
    return True


def _built(net: Net, options: CaseOptions, sequence: int | None) -> _Built:
    """The balanced case, or that of one sequence of `runpp_3ph`."""
    if sequence != 0:
        # Whether the net or a stand-in is at fault, the real tables will tell.
        with suppress(AttributeError, *_FAULTS):
            return _build(net, options, sequence, light=True)
    try:
        return _build(net, options, sequence, light=False)
    except _FAULTS as error:
        refuse_impossible(net)
        raise blame_rows(net, partial(_can_build, options=options, sequence=sequence)) from error


def read_sequences(net: Net, options: CaseOptions) -> tuple[Complexes, Complexes]:
    """Two-ports and shunts, numbered as in `Case`. The last axis is zero, positive, negative."""
    two_ports = []
    shunts = []
    for sequence in range(3):
        built = _built(net, options, sequence)
        two_ports.append(_two_ports(net, built))
        is_broken = ~np.isfinite(two_ports[-1].sum(axis=(1, 2)))
        if is_broken.any():
            refuse_impossible(net)
            _refuse_broken(net, built, is_broken)
        shunts.append(_shunts(built))
    return np.stack(two_ports, axis=-1), np.stack(shunts, axis=-1)


def _warm_resistances(net: Net, built: _Built) -> Floats | None:
    """Each line's ohms per km at its temperature, where the net asks for that."""
    lines = net["line"]
    if not (user_options(net).get("consider_line_temperature") and len(lines)):
        return None
    branch = built.ppc["branch"].real[slice(*built.work["_pd2ppc_lookups"]["branch"]["line"])]
    kilovolts = built.ppc["bus"][branch[:, idx_brch.F_BUS].astype(int), idx_bus.BASE_KV]
    ohms = branch[:, idx_brch.BR_R] * (kilovolts**2 / net["sn_mva"])
    return ohms * column(lines, "parallel") / column(lines, "length_km")


def read_case(net: Net, options: CaseOptions) -> Case:
    """The net's balanced buses and branches, as pandapower's power flow models them."""
    _refuse_unmodelled(net)
    built = _built(net, options, None)
    two_ports = _two_ports(net, built)
    lookups = built.work["_pd2ppc_lookups"]
    bus = built.ppc["bus"]
    branch = built.ppc["branch"].real
    tap = np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP])
    return Case(
        node_of_bus=lookups["bus"],
        inner_nodes={name: lookups["bus"][buses] for name, buses in lookups["aux"].items()},
        usable=bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE,
        kilovolts=bus[:, idx_bus.BASE_KV],
        shunt=_shunts(built),
        spans=lookups["branch"],
        ends=branch[:, idx_brch.F_BUS : idx_brch.T_BUS + 1].astype(np.int64),
        closed=branch[:, idx_brch.BR_STATUS] > 0,
        two_ports=two_ports,
        ratio=tap * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT])),
        impedance_switches=built.work["_impedance_bb_switches"].nonzero()[0],
        line_ohm_per_km=_warm_resistances(net, built),
    )
