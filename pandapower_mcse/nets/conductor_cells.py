"""The cells that describe an element conductor by conductor: its `phases`, and its matrices."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Floats, Ints

LETTERS = "abcne"  # the phases, the neutral and earth
ABSENT = len(LETTERS)  # fills up a list of conductors


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return not isinstance(cell, list | tuple | np.ndarray) and bool(pd.isna(cell))


def is_given(table: pd.DataFrame, label: str) -> Bools:
    """Mark the rows that have a value in this column."""
    if not len(table.index) or label not in table.columns.tolist():
        return np.zeros(len(table.index), bool)
    return np.array([not _is_blank(cell) for cell in table[label].to_numpy(object)], bool)


def refuse_rows(name: str, table: pd.DataFrame, is_wrong: Bools, cause: str) -> None:
    """Raise an `InputError` that names these rows, if there are any."""
    if is_wrong.any():
        rows = table.index[is_wrong]
        names = table["name"][is_wrong].dropna().tolist() if "name" in table else []
        known_as = f" ({listing(names, 5)})" if names else ""
        raise InputError(f"net.{name}, rows {listing(rows, 5)}{known_as}: {cause}")


def spelled(table: pd.DataFrame, label: str, default: Any) -> np.ndarray:
    """Return a column of letters in lower case, with `default` for blank cells."""
    given = is_given(table, label)
    cells = np.array(np.broadcast_to(default, len(given)), object)
    if given.any():
        cells[given] = [str(cell).strip().lower() for cell in table[label].to_numpy(object)[given]]
    return cells


def conductors_of(name: str, table: pd.DataFrame, label: str, default: Any = "abc") -> Ints:
    """Return each row's conductors (rows, 4) as positions in `LETTERS`, padded with `ABSENT`."""
    code, words = pd.factorize(spelled(table, label, default))
    is_valid = np.array([len(word) <= 4 and set(word) <= set(LETTERS) for word in words], bool)
    cause = f"{label} must be up to four of the letters a, b, c, n and e, such as 'abcn' or 'b'"
    refuse_rows(name, table, ~is_valid[code], cause)
    places = [[*map(LETTERS.index, word), *[ABSENT] * (4 - len(word))] for word in words]
    return np.array(places, np.int64).reshape(-1, 4)[code]


def _square(numbers: Any) -> Floats | None:
    """Build a square matrix from its rows or its lower triangle. Return None if it is neither."""
    try:
        rows = [np.atleast_1d(np.asarray(row, float)) for row in numbers]
    except (TypeError, ValueError):
        return None
    size = len(rows)
    if [row.shape for row in rows] == [(length + 1,) for length in range(size)]:
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = np.concatenate([np.zeros(0), *rows])
        return lower + np.tril(lower, -1).T
    return np.array(rows) if all(row.shape == (size,) for row in rows) else None


@lru_cache(2**14)
def _from_text(text: str) -> Floats | None:
    try:
        return _square(json.loads(text))
    except (ValueError, RecursionError):
        return None


def matrices_of(name: str, table: pd.DataFrame, label: str, size: Ints, room: int = 4) -> Floats:
    """Read a column of matrices into (rows, room, room). Each fills `size`; a blank gives zeros."""
    matrices = np.zeros((len(table), room, room))
    is_wrong = np.zeros(len(table), bool)
    cells = table[label].to_numpy(object) if label in table else ()
    for row in np.flatnonzero(is_given(table, label)).tolist():
        cell = cells[row]
        matrix = _from_text(cell) if isinstance(cell, str) else _square(cell)
        if matrix is None or len(matrix) != size[row]:
            is_wrong[row] = True
        else:
            matrices[row, : len(matrix), : len(matrix)] = matrix
    is_wrong |= ~np.isfinite(matrices).all(axis=(1, 2))
    cause = f"{label} must be a square matrix of numbers, with a row for each letter of its phases"
    refuse_rows(name, table, is_wrong, cause)
    return matrices


def as_cell(matrix: Floats) -> str:
    """Write a matrix as text, which all of pandapower's formats keep to the last digit."""
    return json.dumps((matrix + 0.0).tolist(), separators=(",", ":"))
