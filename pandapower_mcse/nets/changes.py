"""Notices changes to the parts of a net that an estimate depends on."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from ..grid.network import SIDES
from .assumptions import read_assumptions
from .elements import INJECTING
from .net import Net, user_options
from .pandas_internals import array_at, stored_arrays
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
    """Return the net's options that describe the grid, and the curves of old-style tap changers."""
    if not net.get("user_pf_options") and net.get("characteristic") is None:
        return []
    plain = bool | str | Real | np.bool_ | None
    options = [item for item in user_options(net).items() if isinstance(item[1], plain)]
    table = net.get("characteristic")
    curves = () if table is None or not len(table.index) else table["object"].items()
    return options + [(label, type(curve), _points_of(curve)) for label, curve in curves]


def _scalars(net: Net) -> tuple[Any, ...]:
    """Return the net's contents that matter to an estimate, other than its tables."""
    return net.get("sn_mva"), net.get("f_hz"), _settings(net)


def contents_of(arrays: Iterable[Any]) -> list[Any]:
    """Copy of columns' arrays that `==` compares as wholes. Objects count by their address."""
    return [
        values.tobytes()
        if isinstance(values, np.ndarray)
        else values.to_numpy(dtype=object, na_value=None).tolist()
        for values in arrays
    ]


def _stored(net: Net) -> list[Any]:
    return stored_arrays(map(net.get, _TABLES), _DESCRIPTIVE)


def _contents(net: Net) -> list[Any]:
    return [_scalars(net), read_assumptions(net), contents_of(_stored(net))]


class NetWatch:
    """Tells whether a net is as it was. It may take an equal one for changed, which costs time."""

    def __init__(self, net: Net) -> None:
        self._contents = _contents(net)
        # While these objects live, no other can have their addresses.
        self._objects = [values.copy() for values in _stored(net) if values.dtype == object]

    def __getstate__(self) -> dict[str, Any]:
        """Drop the arrays' addresses, which mean nothing in a copy.

        A copy so takes any net as changed.
        """
        return {"_contents": None}

    def is_unchanged(self, net: Net) -> bool:
        """Tell whether all that an estimate depends on is as it was."""
        return _contents(net) == self._contents


def grid_tables(net: Net) -> list[Any]:
    """Return the parts of the net that an estimate depends on,
    in the same form in every process.
    """
    return [
        *_scalars(net),
        *((label, values.tolist()) for label, values in _arrays(net)),
    ]
