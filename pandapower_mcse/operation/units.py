"""The units that are `controllable`, and the powers that they may have."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..assumptions.customers import IDLE_SHARE
from ..errors import InputError, listing, warn
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..nets.columns import column
from ..nets.conductor_cells import refuse_rows
from ..nets.elements import INJECTING
from ..nets.net import Net
from ..prior.ratings import CONTROLLED_CATEGORY, TWO_WAY

_TABLES = ("load", "asymmetric_load", "sgen", "asymmetric_sgen", "storage")

# A number for all units, or numbers by table or by (table, index).
_Key = str | tuple[str, int]
ByUnit: TypeAlias = (
    float
    | Mapping[str, float]
    | Mapping[tuple[str, int], float]
    | Mapping[_Key, float]
    | pd.Series
    | None
)


class Controlled(NamedTuple):
    """The controllable units. Powers are in MW, with the sign of the unit's table."""

    index: pd.MultiIndex  # of (element_type, element)
    element: Ints  # among the network's
    sign: Floats  # that makes its power positive where it feeds in
    tangent: Floats  # Q over P
    lowest: Floats
    highest: Floats
    weight: Floats
    guaranteed: Floats


def _is_controllable(table: pd.DataFrame) -> np.ndarray:
    return column(table, "controllable", default=False, dtype=bool)


def has_controllable_units(net: Net) -> bool:
    """Tell whether the net has any that could get a range."""
    return any(_is_controllable(net[name]).any() for name in _TABLES)


def require_controllable_units(net: Net) -> None:
    """Raise an `InputError` unless the net has controllable units."""
    if not has_controllable_units(net):
        raise InputError(
            "no unit is controllable. Give loads, sgens or storage units controllable=True, "
            "min_p_mw and max_p_mw"
        )


def _by_unit(name: str, given: ByUnit, index: pd.MultiIndex, default: float) -> Floats:
    """Return an option's value for each unit. A table's name stands for all of its units."""
    values = np.full(len(index), default)
    if isinstance(given, pd.Series):
        given = given.to_dict()
    pairs = (
        given.items() if isinstance(given, Mapping) else [] if given is None else [(None, given)]
    )
    for key, value in sorted(pairs, key=lambda pair: isinstance(pair[0], tuple)):
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"{name} must have finite numbers from 0 up, not {value!r}")
        if isinstance(key, tuple) and key in index:
            values[index.get_loc(key)] = value
        elif key is None or key in index.get_level_values(0):
            values[(index.get_level_values(0) == key) | (key is None)] = value
        else:
            raise InputError(
                f"{name} has the key {key!r}, which is neither a table with controllable units "
                "nor (table, index) of one"
            )
    return values


def _of_table(net: Net, network: Network, name: str) -> pd.DataFrame:
    rows = np.flatnonzero(_is_controllable(net[name]))
    table = net[name].iloc[rows]
    highest = column(table, "max_p_mw")
    lowest = column(table, "min_p_mw", np.nan if name == "storage" else 0.0)
    cause = (
        "a controllable unit needs a finite min_p_mw, and a finite max_p_mw that is not below it"
    )
    refuse_rows(name, table, ~(np.isfinite(highest - lowest) & (highest >= lowest)), cause)
    element = network.elements.first[name] + rows
    parts = ("_a", "_b", "_c") if name.startswith("asymmetric") else ("",)
    p = np.sum([column(table, f"p{part}_mw", 0.0) for part in parts], axis=0)
    q = np.sum([column(table, f"q{part}_mvar", 0.0) for part in parts], axis=0)
    cells = {
        "element": element,
        "sign": float(INJECTING[name].sign),
        "tangent": np.divide(q, p, out=np.zeros(len(p)), where=p != 0),
        "lowest": lowest,
        "highest": highest,
    }
    return pd.DataFrame(cells, table.index)


def read_controlled(net: Net, network: Network, weights: ByUnit, guaranteed: ByUnit) -> Controlled:
    """Read the controllable units of the net that `network` was read from."""
    if (machines := _is_controllable(net["gen"]) & ~column(net["gen"], "slack", False, bool)).any():
        rows = listing(net["gen"].index[machines])
        warn(f"net.gen, rows {rows}: a gen gets no range, and counts at its estimated power")
    require_controllable_units(net)
    names = [name for name in _TABLES if _is_controllable(net[name]).any()]
    tables = [_of_table(net, network, name) for name in names]
    units = pd.concat(tables, keys=names, names=["element_type", "element"])
    weight = _by_unit("weights", weights, units.index, 1.0)
    if not weight.all():
        raise InputError("weights must be above 0")
    return Controlled(
        index=units.index,
        weight=weight,
        guaranteed=_by_unit("guaranteed_mw", guaranteed, units.index, 0.0),
        **{name: units[name].to_numpy() for name in units},
    )


def with_units_apart(network: Network, units: Controlled) -> Network:
    """Return the network in which each unit has an injection of its own, of unknown power.

    So what the units draw now tells nothing of the other customers.
    """
    elements = network.elements
    size = np.maximum(np.maximum(np.abs(units.lowest), np.abs(units.highest)), 1e-6)
    changed = {
        "role": TWO_WAY,
        "category": CONTROLLED_CATEGORY,
        "expected": IDLE_SHARE * units.sign * size * (1 + 1j * units.tangent),
        "nominal": size,
    }
    arrays = {name: getattr(elements, name).copy() for name in changed}
    for name, value in changed.items():
        arrays[name][units.element] = value
    return replace(network, elements=replace(elements, **arrays))
