"""Names the rows of a net that cannot be modelled, and keeps idle ones from mattering."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.network import SIDES
from ..linalg.arrays import Bools, Ints
from .columns import column, in_service, positions
from .net import Net

_MOST_NAMED = 10
# Data that any version of pandapower can model. No result depends on it.
_HARMLESS: dict[str, dict[str, float | str]] = {
    "line": dict.fromkeys(("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "parallel"), 1),
    "trafo": {
        **dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"), 1),
        **dict.fromkeys(("vkr_percent", "pfe_kw", "i0_percent"), 0),
        "vk_percent": 5,
        "vector_group": "Dd",
    },
    "impedance": {
        **dict.fromkeys(("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu", "sn_mva"), 1),
        **dict.fromkeys(("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"), 0),
    },
}
_POSITIVE = {
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
    "impedance": ("sn_mva",),
}
_SHORT_CIRCUITS = ("", "0", "_hv", "_mv", "_lv")  # what follows vk and vkr in a column's name


def is_working(net: Net, name: str) -> Bools:
    """Mark the branches of a table that are in service, and whose buses are too.

    A line at one such bus still charges from its other end.
    """
    table = net[name]
    bus_is_on = np.append(in_service(net["bus"]), False)
    ends = [
        bus_is_on[positions(net["bus"].index, column(table, f"{side}_bus", -1, np.int64))]
        for side in SIDES[name]
    ]
    return in_service(table) & (np.sum(ends, axis=0) >= (1 if name == "line" else 2))


def with_harmless_rows(net: Net, name: str, rows: Bools) -> pd.DataFrame:
    """Return the table with values in these rows that pandapower can model.

    Their results are not used.
    """
    if not rows.any():
        return net[name]
    table = net[name].copy()
    for label, value in _HARMLESS[name].items():
        cells = table[label].to_numpy(object) if label in table else np.array(np.nan, object)
        table[label] = pd.Series(np.where(rows, value, cells), table.index).infer_objects()
    return table


def make_idle_rows_harmless(work: Net) -> None:
    """Replace tables of this shallow copy. pandapower computes with all rows, also idle ones."""
    for name in _HARMLESS:
        work[name] = with_harmless_rows(work, name, ~is_working(work, name))


class _Fault(NamedTuple):
    rows: Bools
    cause: str


def _known_faults(name: str, table: pd.DataFrame) -> list[_Fault]:
    faults = [
        _Fault(column(table, label) <= 0, f"{label} must be above 0") for label in _POSITIVE[name]
    ]
    for part in _SHORT_CIRCUITS:
        whole = f"vk{part}_percent"
        resistive = f"vkr{part}_percent"
        exceeds = np.abs(column(table, resistive)) > np.abs(column(table, whole))
        faults.append(_Fault(exceeds, f"{resistive} exceeds {whole}, of which it is a part"))
    return faults


def refuse_impossible(net: Net) -> None:
    """Raise an `InputError` with the working rows whose data no equipment can have, if any."""
    problems = [
        f"net.{name}, rows {listing(net[name].index[rows])}: {fault.cause}"
        for name in _POSITIVE
        for fault in _known_faults(name, net[name])
        if (rows := fault.rows & is_working(net, name)).any()
    ]
    if problems:
        raise InputError(*problems)


def _failing(rows: Ints, fails: Callable[[Ints], bool]) -> list[int]:
    """Return the first few of these rows that fail by themselves, by bisection."""
    if not len(rows) or not fails(rows):
        return []
    if len(rows) == 1:
        return rows.tolist()
    first, second = np.array_split(rows, 2)
    failing = _failing(first, fails)
    return failing if len(failing) >= _MOST_NAMED else failing + _failing(second, fails)


def blame_rows(net: Net, can_model: Callable[[Net], bool]) -> InputError:
    """Return the error for a net that pandapower cannot model, when the cause is not known here."""
    tables = (*_POSITIVE, "shunt", "ward", "xward", "switch")
    bare = copy.copy(net)
    for name in tables:
        bare[name] = net[name].iloc[:0]
    problems = []
    for name in tables[:-1] if can_model(bare) else ():

        def fails(rows: Ints, name: str = name) -> bool:
            part = copy.copy(bare)
            part[name] = net[name].iloc[rows]
            return not can_model(part)

        if rows := _failing(np.arange(len(net[name])), fails):
            problems.append(
                f"net.{name}, rows {listing(net[name].index[rows])}: pandapower cannot model this. "
                "A parameter is missing, or impossible beside the others"
            )
    unplaced = (
        "pandapower cannot model net.bus, net.switch or the sources of this net. "
        "pandapower.diagnostic(net) may tell why"
    )
    return InputError(*problems or [unplaced])
