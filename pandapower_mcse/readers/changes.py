"""Notices changes to the parts of a net that an estimate depends on, and to its sensors."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..grid.network import SIDES
from .cells import array_at, text
from .elements import INJECTING
from .measurements import Measurements, read_table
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


class Fingerprint:
    """Equal only for nets with the same tables. It may differ for equal ones: that costs time."""

    def __init__(self, net: Net) -> None:
        self._parts: list[Any] = [net.get("sn_mva"), net.get("f_hz"), _settings(net)]
        # Objects compare by address, so they have to stay alive.
        self._objects = []
        for label, values in _arrays(net):
            self._parts += label, values.dtype, _contents(values)
            if values.dtype == object:
                self._objects.append(values.copy())

    def matches(self, other: "Fingerprint | None") -> bool:
        return other is not None and self._parts == other._parts


def _contents(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.tobytes()
    return values.to_numpy(dtype=object, na_value=None).tolist()


class Untouched:
    """Tells from the memory of pandas' blocks that nothing has changed, at a tenth of the cost."""

    def __init__(self, net: Net) -> None:
        self._scalars = net.get("sn_mva"), net.get("f_hz"), _settings(net)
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
                    self._blocks.append((block, block.values, _contents(block.values)))
                    self._objects.append(block.values.copy() if block.is_object else None)

    def holds(self, net: Net) -> bool:
        for name, manager, columns, index, blocks in self._tables:
            if getattr(net.get(name), "_mgr", None) is not manager:
                return False
            if manager is not None and not (
                manager.blocks is blocks and manager.axes[1] is index and manager.axes[0] is columns
            ):
                return False
        for block, values, contents in self._blocks:
            if block.values is not values or _contents(values) != contents:
                return False
        return self._scalars == (net.get("sn_mva"), net.get("f_hz"), _settings(net))


class Tables:
    """`read_table` for one table after another, most of which have the sensors of the last."""

    def __init__(self) -> None:
        self._last: Measurements | None = None

    def read(self, table: Any) -> Measurements:
        if self._last is not None and (read := self._as_the_last(table, self._last)):
            return read
        read, self._last = read_table(table), None
        if read.present.all() and not read.problems:
            self._last, self._labels = read, table.columns.tolist()
            names = [text(label) for label in self._labels]
            self._positions = [(name, names.index(name)) for name in read.cells]
            self._sensors = self._of_sensors(read.cells)
        return read

    @staticmethod
    def _of_sensors(cells: dict[str, Any]) -> list[Any]:
        return [
            own.tolist() if own.dtype == object else (own.dtype, _contents(own))
            for name, own in cells.items()
            if name != "value" and name != "std_dev"
        ]

    def _as_the_last(self, table: Any, last: Measurements) -> Measurements | None:
        if not isinstance(table, pd.DataFrame) or table.columns.tolist() != self._labels:
            return None
        cells = {name: array_at(table, position) for name, position in self._positions}
        value, std_dev = cells["value"], cells["std_dev"]
        try:
            if (
                not value.dtype == std_dev.dtype == float
                or self._of_sensors(cells) != self._sensors
            ):
                return None
        except (TypeError, ValueError):  # cells such as pandas.NA are neither equal nor unequal
            return None
        if not (std_dev.min() >= 0 and np.isfinite(value + std_dev).all()):
            return None
        return last.with_values(table.index, cells, value.copy(), std_dev.copy())


def grid_tables(net: Net) -> list[Any]:
    """The same parts in a form that is equal from process to process."""
    return [
        net.get("sn_mva"),
        net.get("f_hz"),
        _settings(net),
        *((label, values.tolist()) for label, values in _arrays(net)),
    ]
