"""Columns of a net's tables as arrays, sooner than through a Series."""

from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints
from .pandas_internals import array_at


def column(
    table: pd.DataFrame, name: str, default: Any = np.nan, dtype: type = float
) -> np.ndarray:
    """Return a copy of a column, with the default for a missing column or value."""
    labels = table.columns.tolist()  # sooner than pandas builds its lookup
    if name not in labels:
        return np.full(len(table.index), default, dtype)
    values = array_at(table, labels.index(name))
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        # Only NaN differs from itself.
        if values.dtype.kind == "f" and default == default:
            return np.where(values == values, values, default).astype(dtype, copy=False)
        return values.astype(dtype)
    values = np.asarray(values, object)
    return np.where(pd.isna(values), default, values).astype(dtype)


def in_service(table: pd.DataFrame) -> Bools:
    """Return the column of that name, true where it says nothing."""
    return column(table, "in_service", default=True, dtype=bool)


def positions(index: pd.Index, labels: Ints) -> Ints:
    """Return where labels stand in an index, or -1.

    Most count from 0, and pandas is slow to see that.
    """
    values = index.values
    if values.dtype.kind in "iu" and len(values) and labels.size:
        guess = labels % len(values)
        if not np.count_nonzero(values[guess] != labels):
            return guess
    return index.get_indexer(labels)
