"""All calls of pandapower's private functions, which build its bus and branch arrays.

No public function gives those arrays, so there is no fallback. A trial on a small net, at import
and after any failure, tells a pandapower that works differently from a fault of the user's net.
"""

import inspect
from typing import Any, NamedTuple

import numpy as np
import pandapower
import pandas as pd

from ..linalg.arrays import Complexes, Floats, side_by_side
from .columns import column, in_service, positions
from .impossible_data import make_idle_rows_harmless
from .net import Net, user_options
from .stand_ins import Table, WorkingNet
from .vector_groups import without_clock_numbers

try:
    from pandapower import auxiliary, build_branch, build_bus, pd2ppc, pd2ppc_zero
    from pandapower.pypower.makeYbus import branch_vectors
except ImportError:  # the trial then fails
    pass

# What net.user_pf_options may say about the grid itself.
_GRID_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
)


class CaseOptions(NamedTuple):
    """The options that pandapower's case depends on, beside the net."""

    angles: bool  # whether transformers shift the phase
    metered_switches: frozenset[int]  # couplers among them get a branch of their own


class Built(NamedTuple):
    """The arrays that pandapower has built for one net."""

    work: Net  # a shallow copy of the net, with pandapower's lookups
    ppc: dict[str, Any]


def _has_idle_taps(trafo: pd.DataFrame) -> bool:
    """Tell whether the tap changers change nothing. pandapower spends 4 ms on them all the same."""
    off_neutral = np.abs(column(trafo, "tap_pos") - column(trafo, "tap_neutral")) > 0
    return not (
        off_neutral | column(trafo, "tap_dependency_table", default=False, dtype=bool)
    ).any()


class _InService(dict[str, Any]):
    """A stand-in for pandapower's `_is_elements`, whose own code takes 0.2 s to compile.

    Each entry is computed when it is asked for.
    """

    def __init__(self, net: Net) -> None:
        self._net = net
        self._buses = column(net["bus"], "in_service", default=True, dtype=bool)

    def __missing__(self, key: str) -> np.ndarray:
        """Return a mask for a table's name, or the labels for that name with "_is_idx"."""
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
    """Put in stand-ins for the tables of which pandapower reads only whole columns
    or single cells.
    """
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
    """Return the switches with 0 for a blank z_ohm.

    A metered coupler gets an impedance too small to show in any voltage.
    """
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
    """Return a copy for pandapower, which writes scratch data into the net and fills
    gaps in net.shunt.
    """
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


def build(net: Net, options: CaseOptions, sequence: int | None, light: bool) -> Built:
    """Return the steps of pandapower's `_pd2ppc` that concern buses and branches."""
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
        build_branches = build_branch._build_branch_ppc
        is_negative = sequence == 2 and "sequence" in inspect.signature(build_branches).parameters
        build_branches(work, ppc, **({"sequence": 2} if is_negative else {}))
    build_bus._calc_shunts_and_add_on_ppc(work, ppc)
    if len(net["switch"].index):
        build_branch._switch_branches(work, ppc)
    build_branch._branches_with_oos_buses(work, ppc)
    return Built(work, ppc)


def two_ports_of(branch: Floats) -> Complexes:
    """Return the (branches, 2, 2) admittances in per unit, from the array ppc["branch"]."""
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return side_by_side(from_from, from_to, to_from, to_to).reshape(-1, 2, 2)


def _trial(sequence: int | None) -> str:
    """Build a line of 3 + 4j per unit, and return a description of any failure."""
    try:
        net = pandapower.create_empty_network()
        pandapower.create_buses(net, 2, vn_kv=1.0)
        pandapower.create_ext_grid(net, 0)
        zero_sequence = {"r0_ohm_per_km": 3.0, "x0_ohm_per_km": 4.0, "c0_nf_per_km": 0.0}
        pandapower.create_line_from_parameters(net, 0, 1, 1.0, 3.0, 4.0, 0.0, 1.0, **zero_sequence)
        built = build(net, CaseOptions(True, frozenset()), sequence, light=False)
        impedance = 1 / two_ports_of(built.ppc["branch"].real)[0, 0, 0]
    except Exception as error:
        return repr(error)
    phases = 1 if sequence is None else 3  # `runpp_3ph` counts the power of one phase
    is_right = np.isclose(impedance / phases, 3 + 4j)
    return "" if is_right else f"a line of 3+4j per unit comes out as {impedance:.3g}"


WORKS = not _trial(None)


def require_compatible(sequence: int | None) -> None:
    """Raise a `RuntimeError` unless pandapower builds this sequence, or the balanced case."""
    if fault := _trial(sequence):
        raise RuntimeError(
            f"pandapower-mcse does not work with pandapower {pandapower.__version__}, whose "
            f"private functions have changed: {fault}. The net is not at fault. Update "
            "pandapower-mcse, or install an earlier pandapower"
        )
