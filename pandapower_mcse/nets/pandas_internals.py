"""All that uses private parts of pandas, whose public ones take longer than a small estimate.

Each function has a public way too. That takes over if a trial at import shows that the private
parts are missing, or work differently.
"""

import logging
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Floats

logger = logging.getLogger(__name__)

_NO_ROWS = np.zeros(0)

try:
    from pandas._libs.internals import BlockPlacement
    from pandas.core.arrays.masked import BaseMaskedArray
    from pandas.core.internals.blocks import NumpyBlock
    from pandas.core.internals.managers import BlockManager
except ImportError:  # the trial then fails
    pass


def _private_frame(values: Floats, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    block = NumpyBlock(values.T, BlockPlacement(slice(0, values.shape[1])), 2)
    manager = BlockManager((block,), [columns._view(), index._view()], verify_integrity=False)
    return pd.DataFrame._from_mgr(manager, manager.axes)


def _private_arrays(tables: Iterable[pd.DataFrame | None], ignored: Container[object]) -> list[Any]:
    arrays: list[Any] = []
    for table in tables:
        if table is None or not len((manager := table._mgr).axes[1]._values):
            arrays.append(_NO_ROWS)
            continue
        labels, index = manager.axes
        arrays += labels._values, index._values, manager.blknos, manager.blklocs
        for block in manager.blocks:
            values = block.values
            if type(values) is np.ndarray:
                arrays.append(values)
            elif isinstance(values, BaseMaskedArray):
                arrays += values._data, values._mask
            elif any(label not in ignored for label in labels._values[block.mgr_locs.indexer]):
                arrays.append(values)
    return arrays


def _private_parts_work() -> bool:
    values = np.array([[1.0, 2.0], [3.0, 4.0]])
    try:
        expected = pd.DataFrame(values, [7, 8], ["a", "b"])
        table = _private_frame(values, expected.index, expected.columns)
        table["c"] = pd.array([5, 6], "Int64")
        stored = [array.tolist() for array in _private_arrays([table], ())]
        return (
            table[["a", "b"]].equals(expected)
            and table._mgr.iget_values(1).tolist() == [2.0, 4.0]
            and values.T.tolist() in stored
            and all(cells in stored for cells in ([5, 6], [7, 8], ["a", "b", "c"]))
        )
    except Exception:
        logger.debug("pandas %s lacks the private parts", pd.__version__, exc_info=True)
        return False


USES_PRIVATE_PARTS = _private_parts_work()


def frame(values: Floats, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """Return a frame around these floats, with views of the labels."""
    if USES_PRIVATE_PARTS:
        return _private_frame(values, index, columns)
    return pd.DataFrame(values, index.view(), columns.view(), copy=False)


def array_at(table: pd.DataFrame, position: int) -> Any:
    """Return a column's own array, not to be written."""
    if USES_PRIVATE_PARTS:
        return table._mgr.iget_values(position)
    column = table.iloc[:, position]
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    return column.to_numpy() if is_plain else column.array


def stored_arrays(tables: Iterable[pd.DataFrame | None], ignored: Container[object]) -> list[Any]:
    """Return the arrays that hold the tables' labels and cells, perhaps without `ignored` columns.

    A table without rows has an empty one.
    """
    if USES_PRIVATE_PARTS:
        return _private_arrays(tables, ignored)
    arrays: list[Any] = []
    for table in tables:
        if table is None or not len(table.index):
            arrays.append(_NO_ROWS)
            continue
        arrays += table.columns.values, table.index.values
        arrays += [array_at(table, i) for i, label in enumerate(table) if label not in ignored]
    return arrays
