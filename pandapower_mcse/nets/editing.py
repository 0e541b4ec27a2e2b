"""Makes changes to a net."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandapower

from ..grid.equipment import Change
from .net import Net


def make_changes(net: Net, changes: Iterable[Change]) -> None:
    """Make the changes in copies of the tables,
    so that a shallow copy's original stays as it is.
    """
    cells: dict[tuple[str, str], dict[Hashable, Any]] = defaultdict(dict)
    for change in changes:
        if change.index is None:
            net[change.table] = net[change.table].copy()
            getattr(pandapower, f"create_{change.table}")(net, **change.value)
        else:
            cells[change.table, change.column][change.index] = change.value
    for (table, name), values in cells.items():
        series = net[table][name].copy()
        rows = series.index.get_indexer(list(values))
        series.iloc[rows] = np.array(list(values.values())).astype(series.dtype.type)
        net[table] = net[table].assign(**{name: series})


def changed(net: Net, changes: Iterable[Change]) -> Net:
    """Return a shallow copy of the net with these changes, except for changes to "measurement"."""
    other = copy.copy(net)
    make_changes(other, (change for change in changes if change.table != "measurement"))
    return other


def empty_net(name: str, hertz: float) -> Net:
    """Return a net with all of pandapower's tables, and no rows."""
    return pandapower.create_empty_network(name, f_hz=hertz)
