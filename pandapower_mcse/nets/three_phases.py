"""What three phases need of a net: zero-sequence data, and each element's phases."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, listing
from ..grid.network import Elements
from ..linalg.arrays import Complexes, Ints
from .power_flow_case import Net, column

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
_UNEARTHED = "yy", "yd", "dy", "dd"
_VOLTAGE_FACTOR = 1.1  # of the short-circuit power, as in runpp_3ph


def require_zero_sequence(net: Net) -> None:
    problems = ["net.trafo3w: pandapower has no three-phase model of it"] * bool(
        len(net["trafo3w"])
    )
    for name, usual in _USUAL.items():
        table, needed = net[name], column(net[name], "in_service", True, bool)
        if name == "trafo" and "vector_group" in table:
            needed &= ~table["vector_group"].astype(str).str.lower().isin(_UNEARTHED).to_numpy()
        blank = {c: needed & table[c].isna().to_numpy() if c in table else needed for c in usual}
        if lacking := [c for c in usual if blank[c].any()]:
            rows = listing(table.index[np.any([blank[c] for c in lacking], axis=0)], 5)
            values = "; ".join(f"{c} (usually {usual[c]})" for c in lacking)
            problems.append(f"net.{name}, rows {rows}: three phases need {values}")
    if problems:
        raise InputError(*problems)


def source_admittances(net: Net, elements: Elements, site: Ints, slack_sites: Ints) -> Complexes:
    """(slacks, sequences), from the short-circuit data. `site` has each element's."""
    table, found = net["ext_grid"], np.zeros((site.max() + 2, 3), complex)
    own = elements.first.get("ext_grid", 0) + np.flatnonzero(
        on := column(table, "in_service", True, bool)
    )
    ratio = column(table, "rx_max")[on]
    x = 3 * _VOLTAGE_FACTOR / column(table, "s_sc_max_mva")[on] / np.hypot(ratio, 1)
    zero = x * column(table, "x0x_max")[on] * (column(table, "r0x0_max")[on] + 1j)
    np.add.at(found, site[own], np.stack((1 / zero, 0 * x, 1 / (x * (ratio + 1j))), axis=1))
    return np.where(found == 0, np.nan, found)[slack_sites]


def with_phases(net: Net, elements: Elements) -> Elements:
    by_phase, is_delta = (
        np.zeros((len(elements.bus), 3), complex),
        np.zeros(len(elements.bus), bool),
    )
    for name, first in elements.first.items():
        table, rows = net[name], slice(first, first + len(net[name]))
        if name.endswith(("load", "sgen")) and "type" in table:
            is_delta[rows] = (table["type"] == "delta").to_numpy(bool, na_value=False)
        if name.startswith("asymmetric"):
            power = np.stack(
                [
                    column(table, f"p_{x}_mw", 0.0) + 1j * column(table, f"q_{x}_mvar", 0.0)
                    for x in "abc"
                ],
                axis=1,
            )
            total = power.sum(axis=1, keepdims=True)
            shares = power / np.where(total == 0, np.inf, total)
            uneven = (np.abs(shares - 1 / 3) > 1e-6).any(axis=1) & (elements.nominal[rows] > 0)
            by_phase[rows] = shares * uneven[:, None]
    unlimited = np.full(elements.mvar_limits.shape, (-np.inf, np.inf))
    return replace(elements, by_phase=by_phase, is_delta=is_delta, mvar_limits=unlimited)
