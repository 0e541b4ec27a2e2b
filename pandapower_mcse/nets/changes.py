"""Notices changes to the parts of a net that an estimate depends on."""

from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..grid.network import SIDES
from ..readings.cells import array_at
from .elements import INJECTING
from .power_flow_case import NOT_MODELLED, Net, user_options

_TABLES = (
    "bus", "switch", "shunt", *SIDES, *INJECTING, *NOT_MODELLED,
    "trafo_characteristic_table", "shunt_characteristic_table",
)  # fmt: skip
_DESCRIPTIVE = {"name", "geo", "std_type", "zone", "subnet", "profile", "substation"}


def _arrays(net: Net) -> Iterator[tuple[Any, Any]]:
    for name in _TABLES:
        table = net.get(name)
        if table is not None and len(table.index):
            yield name, table.index.values
            for position, label in enumerate(table.columns.tolist()):
                if label not in _DESCRIPTIVE:
                    yield label, array_at(table, position)


def _settings(net: Net) -> list[Any]:
    """Options that say something of the grid, and the curves of old-style tap changers."""
    if not net.get("user_pf_options") and net.get("characteristic") is None:
        return []
    plain = bool | str | Real | np.bool_ | None
    options = [item for item in user_options(net).items() if isinstance(item[1], plain)]
    table = net.get("characteristic")
    curves = () if table is None or not len(table.index) else table["object"].items()
    return options + [
        (
            label,
            type(curve),
            [np.asarray(getattr(curve, n, 0)).tolist() for n in ("x_vals", "y_vals", "kwargs")],
        )
        for label, curve in curves
    ]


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
        return other is not None and self._parts == other._parts


def contents_of(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.tobytes()
    return values.to_numpy(dtype=object, na_value=None).tolist()


class Untouched:
    """Tells from the memory of pandas' blocks that nothing has changed, at a tenth of the cost."""

    def __init__(self, net: Net) -> None:
        self._scalars = _scalars(net)
        self._tables: list[tuple] = []
        self._blocks, self._objects = [], []
        for name in _TABLES:
            manager = getattr(net.get(name), "_mgr", None)
            if manager is None:
                self._tables.append((name, None, None, None, None))
                continue
            # pandas replaces the indices and the tuple of blocks when it changes a table's shape.
            self._tables.append((name, manager, *manager.axes, manager.blocks))
            for block in manager.blocks if len(manager.axes[1]) else ():
                if not _DESCRIPTIVE.issuperset(manager.axes[0][block.mgr_locs.as_array]):
                    read = getattr(block.values, "tobytes", partial(contents_of, block.values))
                    self._blocks.append((block, block.values, read, read()))
                    self._objects.append(block.values.copy() if block.is_object else None)

    def holds(self, net: Net) -> bool:
        for name, manager, columns, index, blocks in self._tables:
            if getattr(net.get(name), "_mgr", None) is not manager:
                return False
            if manager is not None and not (
                manager.blocks is blocks and manager.axes[1] is index and manager.axes[0] is columns
            ):
                return False
        for block, values, read, contents in self._blocks:
            if block.values is not values or read() != contents:
                return False
        return self._scalars == _scalars(net)


def grid_tables(net: Net) -> list[Any]:
    """The same parts in a form that is equal from process to process."""
    return [
        *_scalars(net),
        *((label, values.tolist()) for label, values in _arrays(net)),
    ]
