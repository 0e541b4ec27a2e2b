"""What three phases need of a net: zero-sequence data, and each element's phases."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.network import Elements
from ..linalg.arrays import Complexes, Floats, Ints
from .columns import column, in_service
from .impossible_data import is_working
from .net import Net
from .vector_groups import UNEARTHED, vector_group_problems, windings

_USUAL = {
    "line": {
        "r0_ohm_per_km": "4 * r_ohm_per_km for a four-wire cable",
        "x0_ohm_per_km": "4 * x_ohm_per_km",
        "c0_nf_per_km": "0.5 * c_nf_per_km",
    },
    "trafo": {
        "vector_group": "'Dyn'",
        "vk0_percent": "vk_percent",
        "vkr0_percent": "vkr_percent",
        "mag0_percent": "100",
        "mag0_rx": "0",
        "si0_hv_partial": "0.9",
    },
    "ext_grid": {
        "s_sc_max_mva": "200 at 20 kV",
        "rx_max": "0.1",
        "r0x0_max": "0.1",
        "x0x_max": "1",
    },
    "impedance": {
        name.replace("_", "0_"): name for name in ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu")
    },
}
_VOLTAGE_FACTOR = 1.1  # of the short-circuit power, as in runpp_3ph


def require_zero_sequence(net: Net) -> None:
    """Raises an `InputError` that names all missing data, with its usual values."""
    problems = vector_group_problems(net["trafo"], is_working(net, "trafo"))
    if len(net["trafo3w"]):
        rows = listing(net["trafo3w"].index)
        problems.append(f"net.trafo3w, rows {rows}: pandapower has no three-phase model of it")
    for name, usual in _USUAL.items():
        table = net[name]
        needed = in_service(table) if name == "ext_grid" else is_working(net, name)
        if name == "trafo":
            needed &= ~windings(table).isin(UNEARTHED).to_numpy()
        blanks = {
            label: needed & table[label].isna().to_numpy() if label in table else needed
            for label in usual
        }
        if lacking := [label for label in usual if blanks[label].any()]:
            rows = listing(table.index[np.any([blanks[label] for label in lacking], axis=0)], 5)
            values = "; ".join(f"{label} (usually {usual[label]})" for label in lacking)
            problems.append(f"net.{name}, rows {rows}: three phases need {values}")
    if problems:
        raise InputError(*problems)


def without_idle_trafo3w(net: Net) -> Net:
    """A shallow copy, since pandapower's zero sequence refuses even those out of service."""
    is_kept = is_working(net, "trafo3w")
    if is_kept.all():
        return net
    copied = copy.copy(net)
    copied["trafo3w"] = net["trafo3w"][is_kept]
    switches = net["switch"]
    at_idle = (switches["et"] == "t3") & ~switches["element"].isin(copied["trafo3w"].index)
    copied["switch"] = switches[~at_idle]
    return copied


def source_admittances(net: Net, elements: Elements, site: Ints, slack_sites: Ints) -> Complexes:
    """(slacks, sequences) from the short-circuit data, NaN where ideal. `site` is by element."""
    table = net["ext_grid"]
    is_on = in_service(table)
    r_over_x = column(table, "rx_max")[is_on]
    x = 3 * _VOLTAGE_FACTOR / column(table, "s_sc_max_mva")[is_on] / np.hypot(r_over_x, 1)
    zero = x * column(table, "x0x_max")[is_on] * (column(table, "r0x0_max")[is_on] + 1j)
    negative = x * (r_over_x + 1j)
    by_site = np.zeros((site.max() + 2, 3), complex)
    rows = elements.first.get("ext_grid", 0) + np.flatnonzero(is_on)
    np.add.at(by_site, site[rows], np.stack((1 / zero, np.zeros(len(x)), 1 / negative), axis=1))
    return np.where(by_site == 0, np.nan, by_site)[slack_sites]


def _uneven_shares(table: pd.DataFrame, nominal: Floats) -> Complexes:
    """(rows, 3): each phase's share of an asymmetric element; 0 where they are even or unknown."""
    phases = [
        column(table, f"p_{x}_mw", 0.0) + 1j * column(table, f"q_{x}_mvar", 0.0) for x in "abc"
    ]
    power = np.stack(phases, axis=1)
    total = power.sum(axis=1, keepdims=True)
    shares = power / np.where(total == 0, np.inf, total)
    is_uneven = (np.abs(shares - 1 / 3) > 1e-6).any(axis=1) & (nominal > 0)
    return np.where(is_uneven[:, None], shares, 0)


def with_phases(net: Net, elements: Elements) -> Elements:
    """The elements with their shares by phase and their connection, and no reactive limits."""
    by_phase = np.zeros((len(elements.bus), 3), complex)
    is_delta = np.zeros(len(elements.bus), bool)
    for name, first in elements.first.items():
        table = net[name]
        rows = slice(first, first + len(table))
        if name.endswith(("load", "sgen")) and "type" in table:
            is_delta[rows] = (table["type"] == "delta").to_numpy(bool, na_value=False)
        if name.startswith("asymmetric"):
            by_phase[rows] = _uneven_shares(table, elements.nominal[rows])
    unlimited = np.full(elements.mvar_limits.shape, (-np.inf, np.inf))
    return replace(elements, by_phase=by_phase, is_delta=is_delta, mvar_limits=unlimited)
