"""The loads, generators and other elements that inject power, with their ratings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..assumptions.customers import BUSINESS_SIZE, GENERATION_SHARE, IDLE_SHARE, INVERTER_Q_RANGE
from ..errors import InputError, listing
from ..grid.network import Elements
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..prior.ratings import (
    GENERATION,
    IDLE_CATEGORY,
    LOAD,
    MACHINE,
    SLACK,
    TWO_WAY,
)
from .columns import column, in_service, positions
from .net import Net, user_options
from .pandas_internals import array_at


class Injecting(NamedTuple):
    """A table of elements that draw or feed power."""

    role: int
    sign: int  # that makes its powers positive where they feed in


INJECTING = {
    "load": Injecting(LOAD, -1),
    "asymmetric_load": Injecting(LOAD, -1),
    "motor": Injecting(LOAD, -1),
    "sgen": Injecting(GENERATION, 1),
    "asymmetric_sgen": Injecting(GENERATION, 1),
    "storage": Injecting(TWO_WAY, -1),
    "ward": Injecting(TWO_WAY, -1),
    "xward": Injecting(TWO_WAY, -1),
    "gen": Injecting(MACHINE, 1),
    "ext_grid": Injecting(SLACK, 1),
}
_MOST_TYPES = 8  # in one table; the smallest beyond that share a class
CATEGORIES = 2 * _MOST_TYPES
_WITH_INVERTERS = ("sgen", "asymmetric_sgen", "storage")


def bus_positions(net: Net, table: str, name: str = "bus") -> Ints:
    """Return the positions in net.bus of the buses that this column of a table names."""
    position = positions(net["bus"].index, column(net[table], name, -1, np.int64))
    if np.count_nonzero(position < 0):
        rows = listing(net[table].index[position < 0])
        raise InputError(f"net.{table}, rows {rows}: column {name!r} names no bus of net.bus")
    return position


def _rating(name: str, table: pd.DataFrame) -> Complexes:
    """Return each row's P + jQ, with the table's own sign."""
    if name == "motor":
        loading = column(table, "loading_percent", 100.0) / column(
            table, "efficiency_percent", 100.0
        )
        tangent = np.tan(np.arccos(column(table, "cos_phi", 1.0)))
        return column(table, "pn_mech_mw", 0.0) * loading * (1 + 1j * tangent)

    def power(part: str) -> Complexes:
        return column(table, f"p{part}_mw", 0.0) + 1j * column(table, f"q{part}_mvar", 0.0)

    if name.startswith("asymmetric"):
        return power("_a") + power("_b") + power("_c")
    return power("s" if name.endswith("ward") else "")


def _categories(table: pd.DataFrame, size: Floats) -> Ints:
    """Number the values of the column `type`, from that with the largest total size down."""
    labels = table.columns.tolist()
    types = array_at(table, labels.index("type")) if "type" in labels else size[:0]
    if len(set(types.tolist())) <= 1:
        return np.zeros(len(size), np.int64)
    code, names = pd.factorize(types, use_na_sentinel=False)
    total = np.bincount(code, size).tolist()
    ranking = sorted(range(len(names)), key=lambda i: (-round(total[i], 9), str(names[i])))
    return np.minimum(np.argsort(ranking), _MOST_TYPES - 1)[code]


def _businesses(size: Floats, kilovolts: Floats) -> Bools:
    """Mark the low-voltage loads that are much larger than households, and so keep other hours."""
    low = (kilovolts <= 1) & (size > 0)
    return low & (size > BUSINESS_SIZE * np.median(size[low])) if np.count_nonzero(low) else low


def _inverter_mvar(table: pd.DataFrame, rated_mva: Floats) -> Floats:
    """Return the wider of each row's reactive limits; without any, a share of its size."""
    limit = np.fmax(np.abs(column(table, "min_q_mvar")), np.abs(column(table, "max_q_mvar")))
    size = column(table, "sn_mva", 0.0)
    size = np.where((size > 0) & (size < np.inf), size, rated_mva)
    return np.where(np.isfinite(limit), np.minimum(limit, size), INVERTER_Q_RANGE * size)


def _fill_ratings(elements: Elements, rows: slice, table: pd.DataFrame, name: str) -> None:
    rating = _rating(name, table)
    scaling = column(table, "scaling", 1.0)
    is_infinite = ~np.isfinite(rating * scaling)
    if np.count_nonzero(is_infinite):
        raise InputError(
            f"net.{name}, rows {listing(table.index[is_infinite])}: the rated power is infinite"
        )
    if name == "sgen":  # an inverter's size is known even where its P is 0
        size = column(table, "sn_mva", 0.0)
        is_off = (rating.real == 0) & (size > 0) & (size < np.inf)
        rating = np.where(is_off, size, rating)
        scaling[is_off] = 0
    is_idle = (scaling == 0) & (rating != 0)
    scaling[is_idle] = 1
    rating = rating * scaling
    running = GENERATION_SHARE if INJECTING[name].role == GENERATION else 1
    elements.expected[rows] = rating * np.where(is_idle, IDLE_SHARE, running) * INJECTING[name].sign
    elements.nominal[rows] = np.abs(rating)
    elements.category[rows][is_idle] = IDLE_CATEGORY
    if name in _WITH_INVERTERS:
        elements.inverter_mvar[rows] = _inverter_mvar(table, elements.nominal[rows])


def _fill(elements: Elements, rows: slice, net: Net, name: str, use_ratings: bool) -> None:
    """Put one table into these rows."""
    table = net[name]
    role = INJECTING[name].role
    bus = bus_positions(net, name)
    elements.bus[rows] = bus
    elements.in_service[rows] = in_service(table)
    elements.role[rows] = role
    if use_ratings and role != SLACK:
        _fill_ratings(elements, rows, table, name)
    if role in (LOAD, GENERATION):
        elements.category[rows] += 2 * _categories(table, elements.nominal[rows])
    if role == LOAD:
        kilovolts = column(net["bus"], "vn_kv")[bus]
        elements.category[rows][_businesses(elements.nominal[rows], kilovolts)] += 1
    if role in (MACHINE, SLACK):
        elements.vm_pu[rows] = column(table, "vm_pu")
        elements.va_degree[rows] = column(table, "va_degree", 0.0)
    if name == "gen":
        elements.role[rows][column(table, "slack", default=False, dtype=bool)] = SLACK
        if user_options(net).get("enforce_q_lims", True):
            elements.mvar_limits[rows, 0] = column(table, "min_q_mvar", -np.inf)
            elements.mvar_limits[rows, 1] = column(table, "max_q_mvar", np.inf)


def read_elements(net: Net, use_ratings: bool) -> Elements:
    """Return the rows of all tables in `INJECTING`.

    Without `use_ratings`, all are of unknown size.
    """
    first = {}
    count = 0
    for name in INJECTING:
        if length := len(net[name].index):
            first[name] = count
            count += length
    if not count:
        raise no_slack()
    elements = Elements(
        first=first,
        bus=np.zeros(count, np.int64),
        in_service=np.zeros(count, bool),
        role=np.zeros(count, np.int64),
        category=np.zeros(count, np.int64),
        expected=np.zeros(count, complex),
        nominal=np.zeros(count),
        inverter_mvar=np.zeros(count),
        vm_pu=np.full(count, np.nan),
        va_degree=np.zeros(count),
        mvar_limits=np.full((count, 2), (-np.inf, np.inf)),
    )
    for name, start in first.items():
        _fill(elements, slice(start, start + len(net[name].index)), net, name, use_ratings)
    return elements


def no_slack() -> InputError:
    """Return the error for a net that nothing feeds."""
    return InputError(
        "the net has no slack: it needs an ext_grid, or a gen with slack=True, "
        "that is in service at a bus in service"
    )
