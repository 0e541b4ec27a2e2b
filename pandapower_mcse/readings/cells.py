"""Table cells as pandas, Excel and SCADA exports deliver them, turned into codes and numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats, Ints

BLANK, UNKNOWN = -1, -2
_MANY = 5000  # cells, from which it pays to look up only the distinct ones
_BLANKS = {"", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "nat", "-"}
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def text(cell: Any) -> str:
    """Lower case without surrounding space; empty for anything that means a missing value."""
    word = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    word = word.replace("\ufeff", "").replace("\u200b", "").strip().lower()
    return "" if word in _BLANKS else word


def codes(cells: Any, known: dict[Any, int]) -> Ints:
    """Look each cell up in `known`, as it is or else tidied. Other cells are BLANK or UNKNOWN."""
    if len(cells) > _MANY:
        code, distinct = pd.factorize(cells)
        if len(distinct) <= _MANY:
            return np.append(codes(np.asarray(distinct, object), known), known.get(None, BLANK))[
                code
            ]
    items = cells.tolist()
    try:
        return np.array([known[item] for item in items], np.int64)
    except (KeyError, TypeError):
        return np.array(
            [known.get(word, UNKNOWN) if (word := text(item)) else BLANK for item in items],
            np.int64,
        )


def numbers(cells: Any) -> tuple[Floats, Bools]:
    """The numbers, NaN where there is none, and which cells hold something else."""
    if cells.dtype.kind in "fiu":
        if not isinstance(cells, np.ndarray):
            cells = cells.to_numpy(dtype=float, na_value=np.nan)
        return cells.astype(float), np.zeros(len(cells), bool)
    if len(cells) > _MANY and len((found := pd.factorize(cells))[1]) <= _MANY:
        values, odd = numbers(np.asarray(found[1], object))
        return np.append(values, np.nan)[found[0]], np.append(odd, False)[found[0]]
    words = [text(cell).replace("\u2212", "-") for cell in cells.tolist()]
    commas = [word for word in words if "," in word and _DECIMAL_COMMA.fullmatch(word)]
    # "1,020" is 1.02 or 1020, unless another cell shows what the comma means.
    if any(not _MAYBE_THOUSANDS.fullmatch(word) for word in commas):
        words = [word.replace(",", ".") for word in words]
    values = np.array([_number(word) for word in words], float)
    return values, np.isnan(values) & np.array([bool(word) for word in words], bool)


def _number(word: str) -> float:
    try:
        return float(word) if "_" not in word else np.nan
    except ValueError:
        return np.nan


def columns_of(table: pd.DataFrame, wanted: tuple[str, ...]) -> dict[str, Any]:
    """The wanted columns that the table has, whatever the case and spacing of their names."""
    found = {}
    for position, label in enumerate(table.columns.tolist()):
        name = label if label in wanted else text(label)
        if name in wanted:
            cells = table.iloc[:, position] if name == "time" else array_at(table, position)
            # None marks a name that stands twice.
            found[name] = None if name in found else cells
    return found


def array_at(table: pd.DataFrame, position: int) -> Any:
    """A column's own array, not to be written. A Series would cost more than most uses of it."""
    return table._mgr.iget_values(position)
