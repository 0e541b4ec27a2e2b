"""The loads, generators and other elements that inject power, with their ratings."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.network import Elements
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..prior.ratings import GENERATION, IDLE_CATEGORY, IDLE_SHARE, LOAD, MACHINE, SLACK, TWO_WAY
from ..readings.cells import array_at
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
    if np.count_nonzero(position < 0):
        rows = listing(net[table].index[position < 0])
        raise InputError(f"net.{table}, rows {rows}: column {name!r} names no bus of net.bus")
    return position


def _rating(name: str, table: Any) -> Complexes:
    def total(pattern: str, parts: Any = ("",)) -> Floats:
        return reduce(np.add, [column(table, pattern.format(part), 0.0) for part in parts])

    if name == "motor":
        loading = column(table, "loading_percent", 100.0) / column(
            table, "efficiency_percent", 100.0
        )
        tangent = np.tan(np.arccos(column(table, "cos_phi", 1.0)))
        return total("pn_mech_mw") * loading * (1 + 1j * tangent)
    parts = ("_a", "_b", "_c") if name.startswith("asym") else ("s",) if "ward" in name else ("",)
    return total("p{}_mw", parts) + 1j * total("q{}_mvar", parts)


def _categories(table: Any, size: Floats) -> Ints:
    labels = table.columns.tolist()
    types = array_at(table, labels.index("type")) if "type" in labels else size[:0]
    if len(set(types.tolist())) <= 1:
        return np.zeros(len(size), np.int64)
    code, names = pd.factorize(types, use_na_sentinel=False)
    total = np.bincount(code, size).tolist()
    ranking = sorted(range(len(names)), key=lambda i: (-round(total[i], 9), str(names[i])))
    return np.minimum(np.argsort(ranking), _MOST_TYPES - 1)[code]


def _businesses(size: Floats, kilovolts: Floats) -> Bools:
    """Most low-voltage loads are households. Much larger ones are businesses, with other hours."""
    low = (kilovolts <= 1) & (size > 0)
    return low & (size > 2.001 * np.median(size[low])) if np.count_nonzero(low) else low


def _ratings(name: str, table: Any) -> tuple[Complexes, Floats, Bools]:
    """What each element is expected to inject, its size, and whether it is switched off."""
    rating, scaling = _rating(name, table), column(table, "scaling", 1.0)
    if np.count_nonzero(infinite := ~np.isfinite(rating * scaling)):
        raise InputError(
            f"net.{name}, rows {listing(table.index[infinite])}: the rated power is infinite"
        )
    if name == "sgen":  # an inverter's size is known even where its P is 0
        size = column(table, "sn_mva", 0.0)
        off = (rating.real == 0) & (size > 0) & (size < np.inf)
        rating, scaling = np.where(off, size, rating), scaling * ~off
    idle = (scaling == 0) & (rating != 0)
    rating = rating * (scaling + idle)
    return (
        rating * np.where(idle, IDLE_SHARE, 1) * (1 if INJECTING[name][1] else -1),
        np.abs(rating),
        idle,
    )


def _fill(elements: Elements, rows: slice, net: Net, name: str, use_ratings: bool) -> None:
    table, role = net[name], INJECTING[name][0]
    elements.bus[rows] = bus = bus_positions(net, name)
    elements.in_service[rows], elements.role[rows] = column(table, "in_service", True, bool), role
    if use_ratings and role != SLACK:
        elements.expected[rows], elements.nominal[rows], idle = _ratings(name, table)
        elements.category[rows] = IDLE_CATEGORY * idle
    if role <= GENERATION:
        elements.category[rows] += 2 * _categories(table, elements.nominal[rows])
    if role == LOAD:
        elements.category[rows] += _businesses(
            elements.nominal[rows], column(net["bus"], "vn_kv")[bus]
        )
    if role >= MACHINE:
        elements.vm_pu[rows], elements.va_degree[rows] = (
            column(table, "vm_pu"),
            column(table, "va_degree", 0.0),
        )
    if name == "gen":
        elements.role[rows][column(table, "slack", False, bool)] = SLACK
        if user_options(net).get("enforce_q_lims", True):
            elements.mvar_limits[rows, 0] = column(table, "min_q_mvar", -np.inf)
            elements.mvar_limits[rows, 1] = column(table, "max_q_mvar", np.inf)


def read_elements(net: Net, use_ratings: bool) -> Elements:
    first, count = {}, 0
    for name in INJECTING:
        if length := len(net[name].index):
            first[name], count = count, count + length
    if not count:
        raise no_slack()
    (bus, role, category), (nominal, vm_pu, va_degree) = (
        np.zeros((3, count), np.int64),
        np.zeros((3, count)),
    )
    limits = np.empty((count, 2))
    vm_pu[:], limits[:] = np.nan, (-np.inf, np.inf)
    elements = Elements(
        first, bus, np.zeros(count, bool), role, category, np.zeros(count, complex),
        nominal, vm_pu, va_degree, limits,
    )  # fmt: skip
    for name, start in first.items():
        _fill(elements, slice(start, start + len(net[name].index)), net, name, use_ratings)
    return elements


def no_slack() -> InputError:
    return InputError(
        "the net has no slack: it needs an ext_grid, or a gen with slack=True, "
        "that is in service at a bus in service"
    )
