"""Light stand-ins for a net and its tables, to hand to pandapower's builders.

Those ask for dozens of columns, and pandas would make a Series of each. On a small grid that would
be a third of an estimate's time.
"""

from typing import Any

import numpy as np

from .pandas_internals import array_at


class WorkingNet(dict[str, Any]):
    """A shallow copy of a net, which takes pandapower's scratch data."""

    __setattr__ = dict.__setitem__

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class _Column:
    """A stand-in for a Series, which has its values at hand and leaves all else to the Series."""

    def __init__(self, table: Any, name: str, values: Any) -> None:
        self._table = table
        self._name = name
        self.values = values

    def to_numpy(self, *given: Any, **named: Any) -> Any:
        """Return the values, like `Series.to_numpy`."""
        if given or named or not isinstance(self.values, np.ndarray):
            return self._table[self._name].to_numpy(*given, **named)
        return self.values

    def __getattr__(self, name: str) -> Any:
        return getattr(self._table[self._name], name)


class Table:
    """A stand-in for a DataFrame, which gives its columns quickly and leaves all else to it.

    The `hidden` columns are left out.
    """

    def __init__(self, table: Any, hidden: tuple[str, ...] = ()) -> None:
        self._table = table
        self.index = table.index
        self._positions = {
            name: i for i, name in enumerate(table.columns.tolist()) if name not in hidden
        }
        self.columns = self._positions.keys()

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self._positions:
            return _Column(self._table, key, array_at(self._table, self._positions[key]))
        return self._table[key]

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in self._positions else getattr(self._table, name)
