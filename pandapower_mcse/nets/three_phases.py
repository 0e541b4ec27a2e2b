"""What three phases need of a net: zero-sequence data, and each element's phases."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.network import Elements
from ..grid.state import DELTA, EARTH, WYE, possible_phases
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .columns import column, in_service
from .conductor_cells import is_given, refuse_rows, spelled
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
VOLTAGE_FACTOR = 1.1  # of the short-circuit power, as in runpp_3ph
_PAIRS = {"ab": 0, "bc": 1, "ac": 2}


def _lacking(net: Net, name: str) -> list[str]:
    """Name the zero-sequence data that a table lacks, with its usual values."""
    table = net[name]
    usual = _USUAL[name]
    needed = in_service(table) if name == "ext_grid" else is_working(net, name)
    if name == "trafo":
        needed &= ~windings(table).isin(UNEARTHED).to_numpy()
    blanks = {
        label: needed & table[label].isna().to_numpy() if label in table else needed
        for label in usual
    }
    lacking = [label for label in usual if blanks[label].any()]
    if not lacking:
        return []
    rows = listing(table.index[np.any([blanks[label] for label in lacking], axis=0)], 5)
    values = "; ".join(f"{label} (usually {usual[label]})" for label in lacking)
    return [f"net.{name}, rows {rows}: three phases need {values}"]


def require_zero_sequence(net: Net, sources: bool) -> None:
    """Raise an `InputError` that names all missing zero-sequence data,
    with `sources` also theirs.
    """
    problems = vector_group_problems(net["trafo"], is_working(net, "trafo"))
    if len(net["trafo3w"]):
        rows = listing(net["trafo3w"].index)
        problems.append(f"net.trafo3w, rows {rows}: pandapower has no three-phase model of it")
    for name in _USUAL:
        if sources or name != "ext_grid":
            problems += _lacking(net, name)
    if problems:
        raise InputError(*problems)


def require_source_data(net: Net) -> None:
    """Raise an `InputError` if a source lacks its short-circuit data."""
    if problems := _lacking(net, "ext_grid"):
        raise InputError(*problems)


def without_idle_trafo3w(net: Net) -> Net:
    """Return a shallow copy without idle three-winding transformers,
    which pandapower's zero sequence refuses.
    """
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
    """Return the admittances (slacks, sequences) from short-circuit data, NaN where ideal.

    `site` is by element.
    """
    table = net["ext_grid"]
    is_on = in_service(table)
    r_over_x = column(table, "rx_max")[is_on]
    x = 3 * VOLTAGE_FACTOR / column(table, "s_sc_max_mva")[is_on] / np.hypot(r_over_x, 1)
    zero = x * column(table, "x0x_max")[is_on] * (column(table, "r0x0_max")[is_on] + 1j)
    negative = x * (r_over_x + 1j)
    by_site = np.zeros((site.max() + 2, 3), complex)
    rows = elements.first.get("ext_grid", 0) + np.flatnonzero(is_on)
    np.add.at(by_site, site[rows], np.stack((1 / zero, np.zeros(len(x)), 1 / negative), axis=1))
    return np.where(by_site == 0, np.nan, by_site)[slack_sites]


def _uneven_shares(table: pd.DataFrame, nominal: Floats) -> Complexes:
    """Return each phase's share (rows, 3) of an asymmetric element;
    0 if they are even or unknown.
    """
    phases = [
        column(table, f"p_{x}_mw", 0.0) + 1j * column(table, f"q_{x}_mvar", 0.0) for x in "abc"
    ]
    power = np.stack(phases, axis=1)
    total = power.sum(axis=1, keepdims=True)
    shares = power / np.where(total == 0, np.inf, total)
    is_uneven = (np.abs(shares - 1 / 3) > 1e-6).any(axis=1) & (nominal > 0)
    return np.where(is_uneven[:, None], shares, 0)


def _named_phases(word: str, is_delta: bool) -> list[int]:
    """Return the phases or pairs that a cell of `phases` names; none if the cell is not valid."""
    if not is_delta or sorted(word) == list("abc"):
        is_valid = set(word) <= set("abc") and len(set(word)) == len(word)
        return sorted(map("abc".index, word)) if is_valid else []
    pairs = [_PAIRS.get("".join(sorted(pair)), -1) for pair in word.split()]
    return sorted(set(pairs)) if min(pairs) >= 0 else []


def _declared(name: str, table: pd.DataFrame, connection: Ints) -> Bools:
    """Mark the phases (rows, 3) that the column `phases` puts each element on;
    none if it is blank.
    """
    is_on = np.zeros((len(table), 3), bool)
    given = is_given(table, "phases")
    words = spelled(table, "phases", "")
    for row in np.flatnonzero(given).tolist():
        is_on[row, _named_phases(words[row], connection[row] == DELTA)] = True
    cause = (
        "phases must be some of a, b and c; with the type 'delta', pairs such as 'ab' or 'ab bc'"
    )
    refuse_rows(name, table, given & ~is_on.any(axis=1), cause)
    return is_on


def _connections(name: str, table: pd.DataFrame) -> Ints:
    if not name.endswith(("load", "sgen", "storage")) or "type" not in table:
        return np.full(len(table), WYE)
    # runpp_3ph reads no type of a storage unit, so that counts only beside its phases.
    kind = table["type"].to_numpy(object, na_value="")
    kind = np.where(is_given(table, "phases") | (name != "storage"), kind, "")
    return np.select((kind == "delta", kind == "earth"), (DELTA, EARTH), WYE)


def _report_misplaced(name: str, table: pd.DataFrame, is_unfed: Bools, lacks_one: Bools) -> None:
    """Report elements on missing phases.

    One that lacks all is dead; one that lacks some is an error.
    """
    is_on = in_service(table)
    cause = "its bus lacks one of its phases, or nothing feeds that"
    refuse_rows(name, table, is_on & lacks_one & ~is_unfed, cause)
    if (is_on & is_unfed).any():
        rows = listing(table.index[is_on & is_unfed])
        warn(f"net.{name}, rows {rows}: left out, since their bus has no voltage on their phases")


def _without_earth(
    name: str, table: pd.DataFrame, connection: Ints, shares: Complexes, is_floating: Bools
) -> Ints:
    """Return the connections where no current can return.

    A star on three phases then acts as a delta.
    """
    is_star = is_floating & (connection != DELTA)
    is_uneven = shares.any(axis=1)
    if (is_odd := is_star & is_uneven & in_service(table)).any():
        warn(
            f"net.{name}, rows {listing(table.index[is_odd])}: their current has no way back, "
            "since that part of the grid has no earth. Should their type be 'delta'?"
        )
    return np.where(is_star & ~is_uneven, DELTA, connection)


def with_phases(net: Net, elements: Elements, has_phase: Bools, is_floating: Bools) -> Elements:
    """Return the elements with their shares by phase and their connection, and no reactive limits.

    The last two arguments say which phases each element's bus has, and whether it lacks earth.
    """
    by_phase = np.zeros((len(elements.bus), 3), complex)
    connection = np.zeros(len(elements.bus), np.int64)
    only_phase = np.full(len(elements.bus), -1)
    is_working = elements.in_service.copy()
    for name, first in elements.first.items():
        table = net[name]
        rows = slice(first, first + len(table))
        connection[rows] = _connections(name, table)
        possible = possible_phases(has_phase[rows], connection[rows])
        declared = _declared(name, table, connection[rows])
        is_on = np.where(declared.any(axis=1, keepdims=True), declared, possible)
        count = is_on.sum(axis=1, keepdims=True)
        shares = np.where(count < 3, is_on / np.maximum(count, 1), 0)
        if name.startswith("asymmetric"):
            rated = _uneven_shares(table, elements.nominal[rows])
            shares = np.where(rated.any(axis=1, keepdims=True), rated, shares)
        is_wanted = declared | (shares != 0)
        is_wanted_or_any = is_wanted | ~is_wanted.any(axis=1, keepdims=True)
        is_unfed = ~np.max(is_wanted_or_any & possible, axis=1)
        _report_misplaced(name, table, is_unfed, np.max(is_wanted & ~possible, axis=1))
        is_working[rows] &= ~is_unfed
        by_phase[rows] = shares
        connection[rows] = _without_earth(name, table, connection[rows], shares, is_floating[rows])
        only_phase[rows] = np.where(count[:, 0] == 1, np.argmax(is_on, axis=1), -1)
    return replace(
        elements,
        in_service=is_working,
        by_phase=by_phase,
        connection=connection,
        only_phase=only_phase,
        mvar_limits=np.full(elements.mvar_limits.shape, (-np.inf, np.inf)),
    )
