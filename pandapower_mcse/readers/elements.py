"""The loads, generators and other elements that inject power, with their ratings."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.network import Elements
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..prior.ratings import GENERATION, IDLE_CATEGORY, IDLE_SHARE, LOAD, MACHINE, SLACK, TWO_WAY
from .cells import array_at
from .power_flow_case import Net, column, positions, user_options

# The role of each table, and whether its powers count generation as positive.
INJECTING = {
    "load": (LOAD, False),
    "asymmetric_load": (LOAD, False),
    "motor": (LOAD, False),
    "sgen": (GENERATION, True),
    "asymmetric_sgen": (GENERATION, True),
    "storage": (TWO_WAY, False),
    "ward": (TWO_WAY, False),
    "xward": (TWO_WAY, False),
    "gen": (MACHINE, True),
    "ext_grid": (SLACK, True),
}
_MOST_TYPES = 8  # in one table; the smallest beyond that share a class
CATEGORIES = 2 * _MOST_TYPES


def bus_positions(net: Net, table: str, name: str = "bus") -> Ints:
    position = positions(net["bus"].index, column(net[table], name, -1, np.int64))
    if (position < 0).any():
        rows = listing(net[table].index[position < 0])
        raise InputError(f"net.{table}, rows {rows}: column {name!r} names no bus of net.bus")
    return position


def _rating(name: str, table: Any) -> Complexes:
    def total(pattern: str, parts: Any = ("",)) -> Floats:
        return np.add.reduce([column(table, pattern.format(part), 0.0) for part in parts])

    if name == "motor":
        loading = column(table, "loading_percent", 100.0) / column(
            table, "efficiency_percent", 100.0
        )
        tangent = np.tan(np.arccos(column(table, "cos_phi", 1.0)))
        return total("pn_mech_mw") * loading * (1 + 1j * tangent)
    parts = ("_a", "_b", "_c") if name.startswith("asym") else ("s",) if "ward" in name else ("",)
    return total("p{}_mw", parts) + 1j * total("q{}_mvar", parts)


def _categories(table: Any, size: Floats) -> Ints:
    if "type" not in table:
        return np.zeros(len(table), np.int64)
    types = array_at(table, table.columns.get_loc("type"))
    if len(set(types.tolist())) == 1:
        return np.zeros(len(table), np.int64)
    code, names = pd.factorize(types, use_na_sentinel=False)
    total = np.bincount(code, size).tolist()
    ranking = sorted(range(len(names)), key=lambda i: (-round(total[i], 9), str(names[i])))
    return np.minimum(np.argsort(ranking), _MOST_TYPES - 1)[code]


def _businesses(size: Floats, kilovolts: Floats) -> Bools:
    """Most low-voltage loads are households. Much larger ones are businesses, with other hours."""
    low = (kilovolts <= 1) & (size > 0)
    return low & (size > 2.001 * np.median(size[low])) if low.any() else low


def _read_table(net: Net, name: str, use_ratings: bool) -> tuple[Any, ...]:
    table, (role, generates) = net[name], INJECTING[name]
    count = len(table)
    rating = _rating(name, table) if use_ratings and role != SLACK else np.zeros(count, complex)
    scaling = column(table, "scaling", 1.0)
    if not np.isfinite(rating * scaling).all():
        rows = listing(table.index[~np.isfinite(rating * scaling)])
        raise InputError(f"net.{name}, rows {rows}: the rated power is infinite")
    if name == "sgen" and use_ratings:  # an inverter's size is known even where its P is 0
        size = column(table, "sn_mva", 0.0)
        off = (rating.real == 0) & (size > 0) & (size < np.inf)
        rating, scaling = np.where(off, size, rating), scaling * ~off
    idle = (scaling == 0) & (rating != 0)
    nominal = np.abs(rating * np.where(idle, 1, scaling))
    limits = np.full((count, 2), (-np.inf, np.inf))
    if name == "gen" and user_options(net).get("enforce_q_lims", True):
        limits[:, 0] = column(table, "min_q_mvar", -np.inf)
        limits[:, 1] = column(table, "max_q_mvar", np.inf)
    roles = np.full(count, role)
    if name == "gen":
        roles[column(table, "slack", False, bool)] = SLACK
    bus = bus_positions(net, name)
    category = 2 * _categories(table, nominal) if role <= GENERATION else np.zeros(count, np.int64)
    if role == LOAD:
        category += _businesses(nominal, column(net["bus"], "vn_kv")[bus])
    return (
        bus,
        column(table, "in_service", True, bool),
        roles,
        category + IDLE_CATEGORY * idle,
        rating * np.where(idle, IDLE_SHARE, scaling) * (1 if generates else -1),
        nominal,
        column(table, "vm_pu") if role >= MACHINE else np.full(count, np.nan),
        column(table, "va_degree", 0.0),
        limits,
    )


def read_elements(net: Net, use_ratings: bool) -> Elements:
    names = [name for name in INJECTING if len(net[name])]
    fields = [np.concatenate(f) for f in zip(*(_read_table(net, n, use_ratings) for n in names))]
    starts = np.cumsum([0] + [len(net[name]) for name in names]).tolist()
    if not names:
        raise no_slack()
    return Elements(dict(zip(names, starts)), *fields)


def no_slack() -> InputError:
    return InputError(
        "the net has no slack: it needs an ext_grid, or a gen with slack=True, "
        "that is in service at a bus in service"
    )
