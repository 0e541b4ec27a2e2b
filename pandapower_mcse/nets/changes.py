"""Notices changes to the parts of a net that an estimate depends on."""

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..grid.network import SIDES
from .columns import array_at
from .elements import INJECTING
from .net import Net, user_options
from .power_flow_case import NOT_MODELLED

_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_TABLES = ("bus", "switch", "shunt", *SIDES, *INJECTING, *NOT_MODELLED, *_CHARACTERISTICS)
_DESCRIPTIVE = {"name", "geo", "std_type", "zone", "subnet", "profile", "substation"}


def _arrays(net: Net) -> Iterator[tuple[Any, Any]]:
    for name in _TABLES:
        table = net.get(name)
        if table is not None and len(table.index):
            yield name, table.index.values
            for position, label in enumerate(table.columns.tolist()):
                if label not in _DESCRIPTIVE:
                    yield label, array_at(table, position)


def _points_of(curve: object) -> list[Any]:
    return [np.asarray(getattr(curve, name, 0)).tolist() for name in ("x_vals", "y_vals", "kwargs")]


def _settings(net: Net) -> list[Any]:
    """Options that say something of the grid, and the curves of old-style tap changers."""
    if not net.get("user_pf_options") and net.get("characteristic") is None:
        return []
    plain = bool | str | Real | np.bool_ | None
    options = [item for item in user_options(net).items() if isinstance(item[1], plain)]
    table = net.get("characteristic")
    curves = () if table is None or not len(table.index) else table["object"].items()
    return options + [(label, type(curve), _points_of(curve)) for label, curve in curves]


def _scalars(net: Net) -> tuple[Any, ...]:
    """All that counts beside the tables."""
    return net.get("sn_mva"), net.get("f_hz"), _settings(net)


class Fingerprint:
    """Equal only for nets with the same tables. It may differ for equal ones: that costs time."""

    def __init__(self, net: Net) -> None:
        self._parts: list[Any] = [*_scalars(net)]
        # Objects compare by address, so they have to stay alive.
        self._objects = []
        for label, values in _arrays(net):
            self._parts += label, values.dtype, contents_of(values)
            if values.dtype == object:
                self._objects.append(values.copy())

    def matches(self, other: "Fingerprint | None") -> bool:
        """Whether the other was taken of an equal net."""
        return other is not None and self._parts == other._parts


def contents_of(values: Any) -> Any:
    """A copy of a column's array that `==` compares as a whole."""
    if isinstance(values, np.ndarray):
        return values.tobytes()
    return values.to_numpy(dtype=object, na_value=None).tolist()


class _TableMemory(NamedTuple):
    """pandas replaces the indices and the tuple of blocks when it changes a table's shape."""

    name: str
    manager: Any = None  # None if the net has no such table
    columns: pd.Index | None = None
    rows: pd.Index | None = None
    blocks: tuple[Any, ...] = ()


class _BlockMemory(NamedTuple):
    block: Any
    values: Any
    read: Callable[[], Any]
    contents: Any  # what `read` returned at first


class Untouched:
    """Tells from the memory of pandas' blocks that nothing has changed, at a tenth of the cost."""

    def __init__(self, net: Net) -> None:
        self._scalars = _scalars(net)
        self._tables: list[_TableMemory] = []
        self._blocks: list[_BlockMemory] = []
        self._objects: list[np.ndarray] = []  # they compare by address, and so have to stay alive
        for name in _TABLES:
            manager = getattr(net.get(name), "_mgr", None)
            if manager is None:
                self._tables.append(_TableMemory(name))
                continue
            columns, rows = manager.axes
            self._tables.append(_TableMemory(name, manager, columns, rows, manager.blocks))
            for block in manager.blocks if len(rows) else ():
                if not _DESCRIPTIVE.issuperset(columns[block.mgr_locs.as_array]):
                    self._remember(block)

    def _remember(self, block: Any) -> None:
        read = getattr(block.values, "tobytes", partial(contents_of, block.values))
        self._blocks.append(_BlockMemory(block, block.values, read, read()))
        if block.is_object:
            self._objects.append(block.values.copy())

    def holds(self, net: Net) -> bool:
        """Whether the net is the same object as then, with the same contents."""
        for name, manager, columns, rows, blocks in self._tables:
            if getattr(net.get(name), "_mgr", None) is not manager:
                return False
            if manager is not None and not (
                manager.blocks is blocks and manager.axes[1] is rows and manager.axes[0] is columns
            ):
                return False
        for block, values, read, contents in self._blocks:
            if block.values is not values or read() != contents:
                return False
        return self._scalars == _scalars(net)


class NetWatch:
    """Tells whether a net is as it was: by its memory if untouched, else by its contents."""

    def __init__(self) -> None:
        self._fingerprint: Fingerprint | None = None
        self._untouched: Untouched | None = None

    def __getstate__(self) -> dict[str, Any]:
        """`Untouched` holds views of the net's arrays, which a copy would cut loose."""
        return self.__dict__ | {"_untouched": None}

    def remember(self, net: Net) -> None:
        """Takes the net as it is now for the one to compare with."""
        self._fingerprint = Fingerprint(net)
        self._untouched = Untouched(net)

    def is_unchanged(self, net: Net) -> bool:
        """Whether all that an estimate depends on is as remembered."""
        if self._untouched and self._untouched.holds(net):
            return True
        if not Fingerprint(net).matches(self._fingerprint):
            return False
        self._untouched = Untouched(net)
        return True


def grid_tables(net: Net) -> list[Any]:
    """All of the net that an estimate depends on, in a form that is equal in every process."""
    return [
        *_scalars(net),
        *((label, values.tolist()) for label, values in _arrays(net)),
    ]
