"""Flags that say whether a value is good."""

import re

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools
from ..readings.cells import spelling
from .columns import role_of
from .sheets import Notes, Sheet

_GOOD = re.compile(
    r"|good.*|ok|valid|true|yes|actual|measured|normal|gut|gültig|wahr|w|a|g|19[2-9]|2[01]\d|220"
)
_BAD = re.compile(
    r"(bad|uncertain|invalid|question|suspect|estimat|substitut|interpol|error|fail|missing|"
    r"stale|not |no data"
    r"|timeout|offline|comm|ungültig|schlecht|ersatz|gestört|fehl|vorläufig).*|false|no|nok|e|"
    r"s|f|b|67"
)


def flagged_as_bad(sheet: Sheet, column: int, good: frozenset[str] | None, notes: Notes) -> Bools:
    """Mark the rows whose flag is neither blank nor good.

    An unknown flag is an error, unless the user says which flags are `good`.
    """
    which, cells = pd.factorize(sheet.cells[column])
    words = [spelling(cell).casefold() for cell in cells]
    if good is not None:
        return np.array([*(word not in good for word in words), False])[which]
    # Beside OPC's 192, its lower codes are bad. Alone, 0 and 1 may mean either.
    has_opc = "192" in words

    def is_known_as_bad(word: str) -> bool:
        is_second_header = role_of(word) == "quality"
        return bool(_BAD.fullmatch(word)) or (has_opc and word.isdigit()) or is_second_header

    is_bad = np.array([*(not _GOOD.fullmatch(word) for word in words), False])
    is_unknown = is_bad & ~np.array([*map(is_known_as_bad, words), True])
    complaint = "an unknown flag. Pass good=[...] with those that mark a good value"
    notes.fault(sheet, is_unknown[which], column, complaint)
    return is_bad[which]
