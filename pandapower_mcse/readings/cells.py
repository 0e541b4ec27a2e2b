"""Table cells as pandas, Excel and SCADA exports deliver them, turned into codes and numbers."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats, Ints
from ..nets.pandas_internals import array_at

BLANK = -1
UNKNOWN = -2
_MANY = 5000  # cells, from which it pays to look up only the distinct ones
_BLANKS = {"", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "nat", "-"}
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

Cells = Any  # one column: a NumPy array, one of pandas' arrays, or a Series


def text(cell: object) -> str:
    """Lower case without surrounding space; empty for anything that means a missing value."""
    word = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    word = word.replace("\ufeff", "").replace("\u200b", "").strip().lower()
    return "" if word in _BLANKS else word


def spelling(cell: Any) -> str:
    """Return a name or tag as text, whatever type a spreadsheet has given it."""
    if cell is None or (not isinstance(cell, str) and pd.isna(cell)):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    word = " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())
    # Spreadsheets keep text from being a number or a formula as '007 or as ="007".
    return re.sub(r"""^'(?=[-=+@\d])|^="(.*)"$""", lambda match: match[1] or "", word)


def codes(cells: Cells, known: Mapping[Any, int]) -> Ints:
    """Look each cell up in `known`, as it is or else tidied. Other cells are BLANK or UNKNOWN."""
    if len(cells) > _MANY:
        which, distinct = pd.factorize(cells)
        if len(distinct) <= _MANY:
            of_distinct = codes(np.asarray(distinct, object), known)
            return np.append(of_distinct, known.get(None, BLANK))[which]
    items = cells.tolist()
    try:
        return np.array([known[item] for item in items], np.int64)
    except (KeyError, TypeError):
        words = map(text, items)
        return np.array([known.get(word, UNKNOWN) if word else BLANK for word in words], np.int64)


def numbers(cells: Cells) -> tuple[Floats, Bools]:
    """Return the cells as numbers, NaN where there is none,
    and a mask of cells with other contents.
    """
    if cells.dtype.kind in "fiu":
        if not isinstance(cells, np.ndarray):
            cells = cells.to_numpy(dtype=float, na_value=np.nan)
        return cells.astype(float), np.zeros(len(cells), bool)
    if len(cells) > _MANY:
        which, distinct = pd.factorize(cells)
        if len(distinct) <= _MANY:
            values, is_odd = numbers(np.asarray(distinct, object))
            return np.append(values, np.nan)[which], np.append(is_odd, False)[which]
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


def columns_of(table: pd.DataFrame, wanted: tuple[str, ...]) -> dict[str, Cells]:
    """Return the wanted columns that the table has,
    whatever the case and spacing of their names.
    """
    columns: dict[str, Cells] = {}
    for position, label in enumerate(table.columns.tolist()):
        name = label if label in wanted else text(label)
        if name in wanted:
            cells = table.iloc[:, position] if name == "time" else array_at(table, position)
            # None marks a name that stands twice.
            columns[name] = None if name in columns else cells
    return columns
