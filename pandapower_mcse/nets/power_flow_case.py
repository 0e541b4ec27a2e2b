"""A net's buses and branches, read from the arrays of pandapower's own power flow."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from pandapower.pypower import idx_brch, idx_bus

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .columns import column, in_service
from .impossible_data import blame_rows, refuse_impossible
from .least_impedance import least_ohms
from .net import Net, user_options
from .pandapower_internals import WORKS, Built, CaseOptions, build, require_compatible, two_ports_of

NOT_MODELLED = "dcline", "line_dc", "ssc", "svc", "tcsc", "vsc", "vsc_bipolar", "vsc_stacked"
_FAULTS = UserWarning, FloatingPointError, LookupError, NotImplementedError, TypeError, ValueError


class Case(NamedTuple):
    """The net as nodes and branches.

    Nodes are buses after fusing, star points, inner ward nodes and open line ends.
    """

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


def _refuse_broken(net: Net, built: Built, is_broken: Bools) -> None:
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


def _two_ports(net: Net, built: Built) -> Complexes:
    """Return the two-ports (branches, 2, 2) in MW at 1 p.u. Branches that are off may lack data."""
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
    return two_ports_of(branch) * net["sn_mva"]


def _shunts(built: Built) -> Complexes:
    bus = built.ppc["bus"]
    return bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]


def _can_build(net: Net, options: CaseOptions, sequence: int | None) -> bool:
    try:
        build(net, options, sequence, light=False)
    except _FAULTS:
        return False
    return True


def _built(net: Net, options: CaseOptions, sequence: int | None) -> Built:
    """Return the balanced case, or the case of one sequence of `runpp_3ph`."""
    if not WORKS:
        require_compatible(None)
    if sequence != 0:
        # Whether the net or a stand-in is at fault, the real tables will tell.
        with suppress(AttributeError, *_FAULTS):
            return build(net, options, sequence, light=True)
    try:
        return build(net, options, sequence, light=False)
    except AttributeError:
        require_compatible(sequence)
        raise
    except _FAULTS as error:
        require_compatible(sequence)
        refuse_impossible(net)
        raise blame_rows(net, partial(_can_build, options=options, sequence=sequence)) from error


def read_sequences(net: Net, options: CaseOptions) -> tuple[Complexes, Complexes]:
    """Return two-ports and shunts, numbered as in `Case`,
    with a last axis for the three sequences.
    """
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


def _warm_resistances(net: Net, built: Built) -> Floats | None:
    """Return each line's ohms per km at its temperature, where the net asks for that."""
    lines = net["line"]
    if not (user_options(net).get("consider_line_temperature") and len(lines)):
        return None
    branch = built.ppc["branch"].real[slice(*built.work["_pd2ppc_lookups"]["branch"]["line"])]
    kilovolts = built.ppc["bus"][branch[:, idx_brch.F_BUS].astype(int), idx_bus.BASE_KV]
    ohms = branch[:, idx_brch.BR_R] * (kilovolts**2 / net["sn_mva"])
    return ohms * column(lines, "parallel") / column(lines, "length_km")


def read_case(net: Net, options: CaseOptions) -> Case:
    """Return the net's balanced buses and branches, as pandapower's power flow models them."""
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
